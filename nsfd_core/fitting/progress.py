"""A bar on standard error, for work that has gone on for a while."""

from __future__ import annotations

import sys
import time
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """Within `stage`, `done` counts its parts, and `beat` shows that the work goes on."""

    def __init__(self, shown: bool) -> None:
        self.shown, self._due = shown, float("inf")
        self._bar: Any = None
        self.stage("", "", None)

    def stage(self, title: str, unit: str, total: int | None) -> Progress:
        self._title, self._unit, self.total, self.done, self.note = title, unit, total, 0, ""
        return self

    def __enter__(self) -> Progress:
        if self.shown and sys.stderr:
            self._due = time.monotonic() + _QUIET_SECONDS
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.n, self._bar.total = self.done, self.total and self.done
            self._bar.close()
        self._bar, self._due = None, float("inf")

    def beat(self, runs: int) -> None:
        if (now := time.monotonic()) < self._due:
            return
        self._due = now + (0.1 if sys.stderr.isatty() else 2.0)  # a log keeps every redrawing
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(total=self.total, initial=self.done, desc=self._title, unit=f" {self._unit}")
        self._bar.n, self._bar.total = self.done, self.total
        self._bar.set_postfix_str(f"{self.note}{runs:,} runs")
