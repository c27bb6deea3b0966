"""Compiling on another thread, without holding up the calling thread or the program's exit."""

import atexit
import contextlib
import ctypes
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")

# In seconds. While a solve is being stepped, a thread that traces sleeps for `_PAUSE` after each
# `_TURN` of work, and gives up Python's global lock within `_SWITCH` of a request for it.
_TURN, _PAUSE, _SWITCH = 0.005, 0.005, 0.001
# At exit, the seconds that a thread gets to leave Python code.
_GRACE = 0.2

_running: set[threading.Thread] = set()
_one_job = threading.Lock()
_stepping: list[None] = []  # an entry for each stepped solve in progress
_turns: dict[int, float] = {}  # the CPU time of the tracing thread at its last pause


def in_background(function: Callable[[], T]) -> Future[T]:
    """Run a function on a daemon thread. The threads of `concurrent.futures` would delay the
    program's exit. One function runs at a time, which leaves a core for the calling thread."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            with _one_job:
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


def _pause(*_: Any) -> None:
    thread = threading.get_ident()
    if _stepping and thread in _turns and time.thread_time() - _turns[thread] > _TURN:
        time.sleep(_PAUSE)
        _turns[thread] = time.thread_time()


@contextlib.contextmanager
def sharing_python() -> Iterator[None]:
    """A context for long Python work inside `in_background`, such as tracing.

    A stepped solve releases Python's global lock some thirty times in a step, and by default would
    wait 5 ms each time to get it back. So the wait is shortened, and this thread sleeps at
    intervals. It does so in a callback of the garbage collector, which runs about every millisecond
    and costs nothing in between. Full collections are put off, since each would stop every thread
    for 0.1 to 0.3 s.
    """
    thresholds, interval = gc.get_threshold(), sys.getswitchinterval()
    gc.set_threshold(min(thresholds[0], 200), 2**30, 2**30)
    sys.setswitchinterval(min(interval, _SWITCH))
    _turns[threading.get_ident()] = time.thread_time()
    gc.callbacks.append(_pause)
    try:
        yield
    finally:
        _end_pauses()
        if not gc.get_freeze_count():  # the new objects become old ones, without a collection
            gc.freeze()
            gc.unfreeze()
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)


def _end_pauses() -> None:
    _turns.clear()
    with contextlib.suppress(ValueError):
        gc.callbacks.remove(_pause)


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
    if _turns:  # an exception that is raised inside `_pause` would only be printed
        _end_pauses()
        time.sleep(2 * _PAUSE)
    for thread in list(_running):
        stop = ctypes.py_object(SystemExit)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), stop)
    for thread in list(_running):
        thread.join(_GRACE)
    if _running and not _abandon_native_threads():
        for thread in list(_running):
            thread.join()
