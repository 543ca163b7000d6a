"""A limit on the processor time that a computation may take."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def within(seconds: float, job: Callable[[], T]) -> T | None:
    """The result of `job`, or None if it needs more than `seconds` of processor time or recurses too deeply.

    SymPy cannot be asked to stop, and signals reach only the main thread. So a second thread watches the clock and
    raises an exception in the calling thread.
    """

    class OutOfTime(BaseException):
        """`except Exception` does not catch it. Each call has its own class, so that limits can be nested."""

    worker, deadline = ctypes.c_ulong(threading.get_ident()), time.process_time() + seconds
    interrupt = ctypes.pythonapi.PyThreadState_SetAsyncExc
    running, ended = [True], threading.Event()

    def watch() -> None:
        while not ended.wait(0.05):
            if time.process_time() > deadline and running:
                interrupt(worker, ctypes.py_object(OutOfTime))

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            watcher.start()
            return job() if seconds > 0 else None
        finally:
            running.clear()
            ended.set()
            watcher.join()
    except (OutOfTime, RecursionError):
        ended.set()
        return None
