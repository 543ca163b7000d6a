"""Runs jobs one at a time in another process, so that a job that hangs or crashes does not end the whole run."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import warnings
from collections.abc import Callable
from typing import Any

from nsfd_core import InputError


class Worker:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.process: Any = None

    def __call__(self, job: Callable[..., tuple[str, Any]], *arguments: Any) -> tuple[str, Any]:
        """Return the job's (outcome, details).

        If it raises, dies or times out, the outcome says so: "refused", "failed" or "too slow".
        """
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.pipe, other = context.Pipe()
            self.process = context.Process(target=_serve, args=(other,), daemon=True)
            self.process.start()
            other.close()
        self.pipe.send((job, arguments))
        outcome = "too slow", f"over {self.seconds:g} s"
        try:
            if self.pipe.poll(self.seconds):
                return self.pipe.recv()
        except (EOFError, OSError):
            outcome = "failed", "its process ended"
        self.close()
        return outcome

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.process = None


def _serve(pipe: Any) -> None:
    warnings.simplefilter("ignore")
    for stream in (1, 2):  # CVODE prints to stdout and stderr directly, bypassing Python
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    with contextlib.suppress(EOFError):
        while True:
            job, arguments = pipe.recv()
            try:
                pipe.send(job(*arguments))
            except InputError as error:
                pipe.send(("refused", str(error)))
            except Exception as error:
                pipe.send(("failed", f"{type(error).__name__}: {error}"))
