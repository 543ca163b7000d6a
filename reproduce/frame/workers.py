"""Papers computed in worker processes, which Ctrl-C can end at once, even in the middle of compiling."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

Result = TypeVar("Result")
MOST_WORKERS = 2  # each holds LLVM, SciPy and matplotlib; two stay well under 1 GB


@contextlib.contextmanager
def in_workers(job: Callable[[str], Result], papers: Sequence[str]) -> Iterator[Iterator[tuple[str, Result]]]:
    """Each paper with its `job(paper)`, as they finish. No worker outlives the block."""
    others = set(multiprocessing.active_children())
    count = min(MOST_WORKERS, len(papers), os.cpu_count() or 1)
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # a killed worker cannot remove its own files
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (scratch.name,))
    try:
        with uninterrupted():
            futures = {pool.submit(job, paper): paper for paper in papers}
        yield ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        # Workers write no results, so nothing is lost; and an orderly exit takes each a second.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()
        scratch.cleanup()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block is done. A process started inside never receives it."""
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = getattr(signal, "pthread_sigmask", None)  # Windows has none
    if mask:
        mask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        if mask:
            mask(signal.SIG_UNBLOCK, [signal.SIGINT])
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)


def _start_worker(scratch: str) -> None:
    tempfile.tempdir = scratch
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads spin
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """A pool's workers would wait for ever on a parent that was killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
