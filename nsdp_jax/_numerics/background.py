"""Compiling on another thread, without holding up the calling thread or the program's exit."""

import atexit
import contextlib
import ctypes
import gc
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

# While a solve is being stepped, a thread that traces works for this many seconds, and then sleeps
# for as long.
_TURN = 0.005
# At exit, the seconds that a thread gets to leave Python code.
_GRACE = 0.2

_running: set[threading.Thread] = set()
_in_python = threading.Lock()
_stepping: list[None] = []  # an entry for each stepped solve in progress


def in_background(function: Callable[[], T]) -> Future[T]:
    """Run a function on a daemon thread. The threads of `concurrent.futures` would delay the
    program's exit."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)
        finally:
            _running.discard(thread)

    thread = threading.Thread(target=run, name="nsdp_jax compiler", daemon=True)
    _running.add(thread)
    thread.start()
    return future


@contextlib.contextmanager
def in_foreground() -> Iterator[None]:
    """Mark a stepped solve as running, so that a thread inside `sharing_python` yields to it."""
    _stepping.append(None)
    try:
        yield
    finally:
        _stepping.pop()


@contextlib.contextmanager
def sharing_python() -> Iterator[None]:
    """A context for long Python work on another thread, such as tracing. One thread at a time may
    enter.

    A stepped solve releases Python's global lock some thirty times in a step, and each time would
    wait 5 ms to get it back. So this thread sleeps for half of the time. It does so in a callback
    of the garbage collector, which runs about every millisecond and costs nothing in between. Full
    collections are put off, since each would stop every thread for 0.1 to 0.3 s.
    """
    thread, since = threading.get_ident(), time.monotonic()

    def pause(*_: Any) -> None:
        nonlocal since
        if threading.get_ident() == thread and _stepping and time.monotonic() - since > _TURN:
            time.sleep(_TURN)
            since = time.monotonic()

    with _in_python:
        thresholds = gc.get_threshold()
        gc.set_threshold(min(thresholds[0], 200), 2**30, 2**30)
        gc.callbacks.append(pause)
        try:
            yield
        finally:
            gc.callbacks.remove(pause)
            if not gc.get_freeze_count():  # the new objects become old ones, without a collection
                gc.freeze()
                gc.unfreeze()
            gc.set_threshold(*thresholds)


def _abandon_native_threads() -> bool:
    """Let the process end while a thread is inside XLA. False if this C library cannot.

    Two things would crash it. C++ destroys XLA's globals after Python has finished, so the process
    leaves through `_exit`, with its own status, just before that. And Python before 3.14 ends a
    daemon thread that returns to it by unwinding its stack, which makes C++ call `terminate`, so
    that is made to suspend the thread.
    """
    try:
        c: Any = ctypes.CDLL(None)
        on_exit, set_terminate = c.on_exit, ctypes.CDLL("libstdc++.so.6")._ZSt13set_terminatePFvvE
    except (OSError, AttributeError, TypeError):
        return False
    set_terminate(c.pause)
    return on_exit(c._exit, None) == 0


@atexit.register
def _stop() -> None:
    """End the threads that are tracing. Those inside XLA cannot be stopped."""
    for thread in list(_running):
        stop = ctypes.py_object(SystemExit)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), stop)
    for thread in list(_running):
        thread.join(_GRACE)
    if _running and not _abandon_native_threads():
        for thread in list(_running):
            thread.join()
