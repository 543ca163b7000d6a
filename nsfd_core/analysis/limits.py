"""A limit on the time that a piece of work may take."""

from __future__ import annotations

import ctypes
import threading
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def within(seconds: float, job: Callable[[], T]) -> T | None:
    """What `job` returns, or None if it needs more processor time than that, or too deep a recursion.

    SymPy cannot be asked to stop, and signals reach only the main thread, so a watcher raises into this one.
    """

    class OutOfTime(BaseException):
        """No `except Exception` catches it, and each call has its own, so limits can be nested."""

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
