"""Several statements about one experiment, and the search for one setting in which they all hold (rule 6)."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, unknown
from reproduce.frame.evidence import Outcome
from reproduce.frame.spread import described

Setting = Mapping[str, Any]


class Experiment:
    """Each of the `tests`, which are keyed by their claims' ids, tried in each of the `settings`.

    `name` is its place in the paper, such as "Figures 7 to 11". `varied` names what the paper says it varied.
    `margin` says how clearly a setting passes. Of those that bear out every statement, the clearest comes first.
    """

    def __init__(
        self,
        name: str,
        settings: Iterable[Setting],
        tests: Mapping[str, Callable[[Setting], Outcome]],
        varied: Collection[str] = (),
        margin: Callable[[Setting], float] = lambda setting: 0,
    ) -> None:
        self.name, self.settings = name, {described(setting): setting for setting in settings}
        if len(tests) < 2 or not self.settings:
            raise InputError(
                f"the experiment of {name} needs two or more tests, and a setting. "
                "Give a statement that stands alone to report.depends, with its outcomes."
            )
        self._outcomes = {id: {key: test(each) for key, each in self.settings.items()} for id, test in tests.items()}
        self.ids = list(tests)
        self.common = common_settings(list(self._outcomes.values()))
        self.common.sort(key=lambda key: margin(self.settings[key]), reverse=True)
        self.unvaried = [key for key in varied if len({str(each.get(key)) for each in self.settings.values()}) < 2]

    @property
    def best(self) -> Setting:
        """The setting to draw: the clearest in which all statements hold, or else the first in which most do."""
        if self.common:
            return self.settings[self.common[0]]
        held = {key: sum(bool(outcomes[key]) for outcomes in self._outcomes.values()) for key in self.settings}
        return self.settings[max(held, key=held.__getitem__)]

    def outcomes(self, id: str) -> Mapping[str, Outcome]:
        if id not in self._outcomes:
            raise unknown("test of the experiment", id, self._outcomes)
        return self._outcomes[id]

    def summary(self) -> str:
        """The result of the search, for the page."""
        statements, tried = f"{len(self._outcomes)} statements on {self.name}", len(self.settings)
        if not self.common:
            return f"The {statements} hold together in none of the {tried} settings that we tried."
        return (
            f"The {statements} hold together in {len(self.common)} of the {tried} settings that we tried, "
            f"{'for example' if self.common[1:] else 'namely'} with {self.common[0]}."
        )


def common_settings(statements: Sequence[Mapping[str, Outcome]]) -> list[str]:
    """The settings in which every statement holds."""
    return [setting for setting in statements[0] if all(outcomes[setting] for outcomes in statements)]
