"""A progress bar on standard error, which appears only once the work has taken a while."""

from __future__ import annotations

import sys
import time
from typing import Any


class Progress:
    """A progress bar for one stage of work at a time.

    Use it as `with progress.stage(title, unit, total):`. Inside, add to `done` as parts of the work finish, and call
    `refresh` often. `note` is text to show after the bar. Nothing is drawn unless `shown`.
    """

    quiet_seconds = 2.0  # the wait before the bar appears; this default serves fits pickled without one

    def __init__(self, shown: bool, quiet_seconds: float = quiet_seconds) -> None:
        self.shown, self._due, self.quiet_seconds = shown, float("inf"), quiet_seconds
        self._bar: Any = None
        self.stage("", "", None)

    def stage(self, title: str, unit: str, total: int | None) -> Progress:
        self._title, self._unit, self.total, self.done, self.note = title, unit, total, 0, ""
        return self

    def __enter__(self) -> Progress:
        if self.shown and sys.stderr:
            self._began, self._due = time.time(), time.monotonic() + self.quiet_seconds
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._bar is not None:
            # A stage may finish in fewer parts than planned. An interrupted stage must not be shown as 100% done.
            self._bar.n, self._bar.total = self.done, self.total if error else self.total and self.done
            self._bar.close()
        self._bar, self._due = None, float("inf")

    def refresh(self, runs: int | None = None) -> None:
        """Redraw the bar if that is due, with the number of model `runs` so far. Otherwise the call is very cheap."""
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (0.1 if sys.stderr.isatty() else 2.0)  # redraw seldom in a log file, which keeps each one
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._title, unit=f" {self._unit}", delay=1e-9)  # a delay stops it from drawing now
            self._bar.start_t = self._began  # the elapsed time and the rate include the work before the bar appeared
        self._bar.n, self._bar.total = self.done, self.total
        self._bar.set_postfix_str("" if runs is None else f"{self.note}{runs:,} runs")
