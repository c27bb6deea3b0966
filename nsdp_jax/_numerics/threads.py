"""How many threads NumPy's BLAS may use."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

# BLAS is quicker with threads from about this order of matrix.
_LEAST_ORDER = 600
_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)
_limiting = threading.Lock()


def is_limited() -> bool:
    """Whether `blas_threads` now limits BLAS to one thread."""
    return _limiting.locked()


@contextlib.contextmanager
def blas_threads(order: int) -> Iterator[None]:
    """Limit BLAS to one thread for small matrices, where its idle threads only compete for the
    cores.

    The limit holds for the whole process. So of overlapping calls only the first sets and restores
    it.
    """
    if order >= _LEAST_ORDER or not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
