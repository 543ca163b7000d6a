"""What the library raises and warns with."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do.

    Example:
        >>> from nsfd_core import InputError, solve
        >>> try:
        ...     solve("examples/school.toml", (0, 14), parameters={"gama": 0.4})
        ... except InputError as error:
        ...     print('Did you mean "gamma"?' in str(error))
        True
    """


class SolveError(RuntimeError):
    """A run that could not be continued, as when its solution blows up.

    Attributes:
        reason: Why the run stopped.
        t: The time that it had reached.
        state: The value of each state at that time, by name.

    Example:
        >>> from nsfd_core import Model, SolveError, solve
        >>> try:
        ...     solve(Model(["-> X : X^2"], initial={"X": 1}), (0, 2))
        ... except SolveError as error:
        ...     print(round(error.t, 3))
        1.0
    """

    def __init__(self, reason: str, t: float, state: Mapping[str, float]) -> None:
        super().__init__(reason, t, dict(state))
        self.reason, self.t, self.state = reason, t, dict(state)

    def __str__(self) -> str:
        state = listing(f"{name} = {value:.6g}" for name, value in self.state.items())
        return f"the run stopped at t = {self.t:.10g} with {state}: {self.reason}"


class NsfdWarning(UserWarning):
    """A result was computed, but with a caveat that its reader should know.

    Example:
        >>> import warnings
        >>> from nsfd_core import Model, NsfdWarning, solve
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = solve(Model(["A -> B : 1"], initial={"A": 1, "B": 0}), (0, 2))  # A runs out at t = 1
        >>> caught[0].category is NsfdWarning
        True
    """


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def quoted(text: object, limit: int = 70) -> str:
    """Users' text, cut short and made safe to print inside a message."""
    shown = str(text)
    shown = shown if len(shown) <= limit else shown[: limit - 3] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + '"'


def listing(items: Iterable[str], limit: int = 30) -> str:
    """A comma-separated list that stays short."""
    every = list(items)
    rest = f" and {len(every) - limit} more" if len(every) > limit else ""
    return ", ".join(every[:limit]) + rest


def check_keys(given: Iterable[object], known: Sequence[str]) -> None:
    for key in given:
        if key not in known:
            raise unknown("key", key, known)


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1)
    hint = f" Did you mean {quoted(folded[near[0]])}?" if near else ""
    offer = f" Choose from: {listing(choices)}." if choices else " There are none to choose from."
    return InputError(f"unknown {kind} {quoted(name)}.{hint}{offer}")
