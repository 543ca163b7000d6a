"""Papers computed in worker processes, which Ctrl-C can end at once, even in the middle of compiling."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import queue
import signal
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from multiprocessing import resource_tracker
from typing import Any, TypeVar

Result = TypeVar("Result")
MOST_WORKERS = 2  # each holds LLVM, SciPy and matplotlib; two stay well under 1 GB


@contextlib.contextmanager
def in_workers(job: Callable[[str], Result], papers: Sequence[str]) -> Iterator[Iterator[tuple[str, Result]]]:
    """Each paper with its `job(paper)`, as they finish. No worker outlives the block.

    Each worker has a pipe and a thread of its own. ProcessPoolExecutor, which waits on several pipes at once, can hang
    under Wine.
    """
    context, waiting, finished = multiprocessing.get_context("spawn"), iter(papers), queue.SimpleQueue[Any]()
    workers = []
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # a killed worker cannot remove its own files
    if os.name == "posix":
        resource_tracker.ensure_running()  # starting it later would let Ctrl-C through to a worker
    try:
        with uninterrupted():
            for _ in range(min(MOST_WORKERS, len(papers), os.cpu_count() or 1)):
                ours, theirs = context.Pipe()
                (worker := context.Process(target=_work, args=(job, theirs, scratch.name))).start()
                workers.append(worker)
                theirs.close()
                threading.Thread(target=_supply, args=(ours, waiting, finished), daemon=True).start()
        yield (_next_result(finished) for _ in papers)
    finally:
        # Workers write no results, so nothing is lost; and an orderly exit takes each a second.
        for worker in workers:
            worker.kill()
            worker.join()
        scratch.cleanup()


def _supply(pipe: Any, waiting: Iterator[str], finished: queue.SimpleQueue[Any]) -> None:
    """Give one worker its papers in turn, and pass on each result or error."""
    try:
        for paper in waiting:
            pipe.send(paper)
            finished.put((paper, *pipe.recv()))
    except Exception:
        finished.put((None, None, BrokenExecutor()))


def _next_result(finished: queue.SimpleQueue[Any]) -> tuple[str, Any]:
    while True:
        with contextlib.suppress(queue.Empty):
            paper, result, error = finished.get(timeout=0.1)  # on Windows, Ctrl-C does not end a wait
            break
    if error is not None:
        raise error
    return paper, result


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


def _work(job: Callable[[str], Any], pipe: Any, scratch: str) -> None:
    tempfile.tempdir = scratch
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle threads spin
    threading.Thread(target=_follow_parent, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):  # no paper is left, or no parent
        while True:
            paper = pipe.recv()
            try:
                pipe.send((job(paper), None))
            except Exception as error:
                error.add_note(traceback.format_exc())
                pipe.send((None, error))


def _follow_parent() -> None:
    """End the worker at once if its parent is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
