"""Computes papers in worker processes, so that Ctrl-C can end a run at once, even while LLVM is compiling."""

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
MOST_WORKERS = 2  # each worker loads LLVM, SciPy and matplotlib; two of them stay well under 1 GB of memory


@contextlib.contextmanager
def in_workers(job: Callable[[str], Result], papers: Sequence[str]) -> Iterator[Iterator[tuple[str, Result]]]:
    """Give an iterator over the pairs (paper, job(paper)), in the order in which they finish.

    The workers are killed when the `with` block ends. Each has its own pipe and thread, because ProcessPoolExecutor
    waits on several pipes at once, which can hang under Wine.
    """
    context, pending, finished = multiprocessing.get_context("spawn"), iter(papers), queue.SimpleQueue[Any]()
    workers = []
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)  # a killed worker cannot remove its own files
    if os.name == "posix":
        resource_tracker.ensure_running()  # starting the tracker unblocks SIGINT, so do it before SIGINT is blocked
    try:
        with uninterrupted():
            for _ in range(min(MOST_WORKERS, len(papers), os.cpu_count() or 1)):
                parent_end, worker_end = context.Pipe()
                (worker := context.Process(target=_work, args=(job, worker_end, scratch.name))).start()
                workers.append(worker)
                worker_end.close()
                threading.Thread(target=_supply, args=(parent_end, pending, finished), daemon=True).start()
        yield (_next_result(finished) for _ in papers)
    finally:
        # Killing loses nothing, since only the parent writes results. An orderly exit would take a second.
        for worker in workers:
            worker.kill()
            worker.join()
        scratch.cleanup()


def _supply(pipe: Any, pending: Iterator[str], finished: queue.SimpleQueue[Any]) -> None:
    """Give one worker its papers in turn, and pass on each result or error."""
    try:
        for paper in pending:
            pipe.send(paper)
            finished.put((paper, *pipe.recv()))
    except Exception:
        finished.put((None, None, BrokenExecutor()))


def _next_result(finished: queue.SimpleQueue[Any]) -> tuple[str, Any]:
    while True:
        with contextlib.suppress(queue.Empty):
            paper, result, error = finished.get(timeout=0.1)  # on Windows, Ctrl-C cannot interrupt an endless wait
            break
    if error is not None:
        raise error
    return paper, result


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block is done. A process started inside never receives it."""
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = getattr(signal, "pthread_sigmask", None)  # Windows has no signal masks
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
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are tiny, and idle BLAS threads waste CPU time
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, BrokenPipeError):  # the parent has closed the pipe, or has died
        while True:
            paper = pipe.recv()
            try:
                pipe.send((job(paper), None))
            except Exception as error:
                error.add_note(traceback.format_exc())
                pipe.send((None, error))


def _exit_with_parent() -> None:
    """End the worker at once if its parent is killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
