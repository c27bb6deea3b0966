"""Making the C library reuse the memory of large temporary arrays."""

import functools

import numpy as np

# Just below the greatest threshold that glibc will choose, 32 MiB.
_BYTES = 2**25 - 2**16


@functools.cache
def reuse_large_blocks() -> None:
    """Allocate and free one large block, whose pages are never touched.

    glibc then serves smaller blocks from its heap, and keeps up to twice as much of that when it is
    free (see M_MMAP_THRESHOLD in mallopt(3)). Otherwise each step returns its matrices to the
    system, and page faults take half the time of a solve with a thousand variables.
    """
    np.empty(_BYTES, np.uint8)
