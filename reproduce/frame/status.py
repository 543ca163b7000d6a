"""The audit's status for a theorem, and whether a proof covers all parameters or only one set of values."""

from __future__ import annotations

from collections.abc import Iterable

from nsfd_core.errors import InputError, quoted

_STATUSES = ("proved", "no-counterexample", "fails")
_FOR_ALL = "Proved symbolically, with the parameters left free."
_FOR_ONE = "Proved symbolically, for one set of parameters."
_SEARCHED = "Not proved: it survived a search for counterexamples."
LABELS = {_FOR_ALL: "proved", _FOR_ONE: "proved for one set", _SEARCHED: "searched"}  # each sentence's short label


class General(str):
    """A status that holds for all values of the parameters.

    A plain `str` status may hold for only one set of values.
    """


def weakest(statuses: Iterable[str]) -> str:
    """The status of a theorem with several parts: the worst status, which is `General` only if every part's is."""
    parts = list(map(_known, statuses))
    worst = str(max(parts, key=_STATUSES.index))
    return General(worst) if all(isinstance(part, General) for part in parts) else worst


def in_words(status: str) -> str:
    """The sentence by which a claim's note reports the status. It is empty for "fails"."""
    if _known(status) == "proved":
        return _FOR_ALL if isinstance(status, General) else _FOR_ONE
    return "" if status == "fails" else _SEARCHED


def _known(status: str) -> str:
    if status not in _STATUSES:
        raise InputError(
            f"the status {quoted(status)} decides no theorem. Give one of {', '.join(_STATUSES)}, "
            "or say in a note why the check does not apply."
        )
    return status
