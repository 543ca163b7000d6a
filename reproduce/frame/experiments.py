"""Searches for one setting in which all of a paper's statements about an experiment hold (rule 6)."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from nsfd_core.errors import InputError, unknown
from reproduce.frame.evidence import Outcome
from reproduce.frame.spread import described

Setting = Mapping[str, Any]


class Experiment:
    """Several statements about one experiment of a paper, each tested in every setting that we try.

    Args:
        name: the experiment's place in the paper, such as "Figures 7 to 11".
        settings: the values to try for whatever the paper leaves open, such as the initial values.
        tests: for the id of each claim, a function that says whether the claim holds in a setting.
        varied: the keys of a setting that the paper says it varied.
        margin: a function that says how clearly a setting passes the tests.

    Attributes:
        common: the names of the settings in which every statement holds, from the largest margin to the smallest.
        unvaried: the keys in `varied` that have the same value in all the settings, which breaks rule 6.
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
        """The setting at which to draw the figures: the first of `common`, or else one where most statements hold."""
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
