"""How many threads NumPy's BLAS may use."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import threadpoolctl

# BLAS gains from threads from about this order of matrix.
_WORTH_THREADS = 600
_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def blas_threads(order: int) -> AbstractContextManager[Any]:
    """Idle threads spin. On a busy machine that makes mid-size work several times as slow."""
    if order >= _WORTH_THREADS:
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")
