"""Dividing a sweep into chunks of members, and running the chunks on threads or on an executor."""

from __future__ import annotations

import contextlib
import functools
import pickle
import queue
import threading
import time
import warnings
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any

import numpy as np

from nsfd_core.ensemble.job import ChunkReport, SweepJob
from nsfd_core.ensemble.members import Members
from nsfd_core.errors import NsfdWarning, quoted
from nsfd_core.expr.numeric import Array

_MIN_CHUNK, _FIRST_CHUNK, _MAX_CHUNK = 16, 64, 16_384  # the number of members in a chunk
_CHUNK_SECONDS = 0.15
_CHUNK_BYTES = 8_000_000  # the most output that one chunk sends back from an executor
_IN_FLIGHT = 32  # the number of chunks that an executor is given at once, unless it has many workers
_POLL_SECONDS = 0.1  # waits are this short, so that the progress bar moves and Ctrl-C is noticed on every system

Finished = tuple[int, int, ChunkReport]  # a finished chunk's first member, its size and its report
Chunks = Generator[Finished | None, None, None]

_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)  # so that a worker compiles a job once, not for each chunk


def on_threads(job: SweepJob, members: Members, out: Array, workers: int) -> Chunks:
    """Run the members on threads. Yield each chunk as it finishes, and None at intervals while waiting.

    Closing the generator stops the threads. Chunks should be large, since only one thread at a time can run the Python
    code between them. A small first chunk measures how many members take _CHUNK_SECONDS, unless the model's previous
    sweep has already measured that for the same task.
    """
    results: queue.SimpleQueue[Finished | BaseException] = queue.SimpleQueue()
    stop, lock, taken = threading.Event(), threading.Lock(), 0

    last_sweep: dict[str, Any] = job.model.system.cached("last sweep", dict)
    task = job.method, job.span, len(job.times)

    def work() -> None:
        nonlocal taken
        share = -(-members.count // workers)
        wanted = last_sweep["members"] if last_sweep.get("task") == task else _FIRST_CHUNK
        try:
            while not stop.is_set():
                with lock:
                    start, size = taken, min(wanted, _MAX_CHUNK, share if share > 0 else wanted, members.count - taken)
                    taken, share = taken + size, share - size
                if not size:
                    return
                began = time.perf_counter()
                report = job.run(members.part(start, size), out[start : start + size], stop)
                wanted = max(_MIN_CHUNK, int(size * _CHUNK_SECONDS / (time.perf_counter() - began + 1e-6)))
                last_sweep.update(task=task, members=wanted)
                results.put((start, size, report))
        except BaseException as error:
            results.put(error)

    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(workers, members.count))]
    finished = 0
    try:
        for thread in threads:
            thread.start()
        while finished < members.count:
            result = _next(results)
            if isinstance(result, BaseException):
                raise result
            finished += result[1] if result else 0
            yield result
    finally:
        stop.set()


def on_executor(executor: Executor, job: SweepJob, members: Members, out: Array, workers: int) -> Chunks:
    """Like `on_threads`, but on an executor.

    Only a limited number of chunks are submitted at once, which bounds the memory. A chunk that the executor loses is
    run in this process.
    """
    window = max(_IN_FLIGHT, 2 * workers)
    size = min(_MAX_CHUNK, max(1, _CHUNK_BYTES // out[0].nbytes), -(-members.count // window))
    starts, payload = iter(range(0, members.count, size)), pickle.dumps(job)
    results: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    pending: dict[Future[Any], int] = {}
    lost, cause = 0, ""

    try:
        while True:
            while len(pending) < window and (start := next(starts, None)) is not None:
                future = _submit(executor, payload, members.part(start, size))
                pending[future] = start
                future.add_done_callback(results.put)
            if not pending:
                break
            if (done := _next(results)) is None:
                yield None
                continue
            start = pending.pop(done)
            chunk = members.part(start, size)
            rows = out[start : start + chunk.count]
            if done.cancelled() or done.exception():
                cause, lost = cause or ("cancelled" if done.cancelled() else repr(done.exception())), lost + chunk.count
                with contextlib.closing(on_threads(job, chunk, rows, 1)) as here:
                    yield from (piece and (start + piece[0], *piece[1:]) for piece in here)
            else:
                rows[...], report = done.result()
                yield start, chunk.count, report
    finally:
        for future in pending:
            future.cancel()
    if lost:
        message = f"the executor lost work for {lost:,} members, so this process ran them."
        warnings.warn(f"{message} The cause: {quoted(cause, 200)}", NsfdWarning, stacklevel=4)


def _submit(executor: Executor, payload: bytes, members: Members) -> Future[Any]:
    try:
        return executor.submit(_run_elsewhere, payload, members)
    except BrokenExecutor as error:
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _run_elsewhere(payload: bytes, members: Members) -> tuple[Array, ChunkReport]:
    job = _unpickled(payload)
    out = np.empty((members.count, job.rows, len(job.times)))
    return out, job.run(members, out)


def _next(results: queue.SimpleQueue[Any]) -> Any:
    try:
        return results.get(timeout=_POLL_SECONDS)
    except queue.Empty:
        return None
