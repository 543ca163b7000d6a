"""A bar on standard error, for work that has gone on for a while."""

from __future__ import annotations

import sys
import time
from typing import Any


class Progress:
    """Within `stage`, `done` counts its parts, and `beat` shows that the work goes on."""

    quiet_seconds = 2.0  # before the bar appears; a pickled fit may hold a Progress without its own

    def __init__(self, shown: bool, quiet_seconds: float = 2.0) -> None:
        self.shown, self._due, self.quiet_seconds = shown, float("inf"), quiet_seconds
        self._bar: Any = None
        self.stage("", "", None)

    def stage(self, title: str, unit: str, total: int | None) -> Progress:
        self._title, self._unit, self.total, self.done, self.note = title, unit, total, 0, ""
        return self

    def __enter__(self) -> Progress:
        if self.shown and sys.stderr:
            self._due = time.monotonic() + self.quiet_seconds
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.n, self._bar.total = self.done, self.total and self.done
            self._bar.close()
        self._bar, self._due = None, float("inf")

    def beat(self, runs: int | None = None) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (0.1 if sys.stderr.isatty() else 2.0)  # a log keeps every redrawing
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=self.total, initial=self.done, desc=self._title, unit=f" {self._unit}")
        self._bar.n, self._bar.total = self.done, self.total
        self._bar.set_postfix_str("" if runs is None else f"{self.note}{runs:,} runs")
