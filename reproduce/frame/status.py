"""The audit's status for a theorem, and how far a proof reaches."""

from __future__ import annotations

from collections.abc import Iterable

from nsfd_core.errors import InputError, quoted

_STATUSES = ("proved", "no-counterexample", "fails")
_FOR_ALL = "Proved symbolically, with the parameters left free."
_FOR_ONE = "Proved symbolically, for one set of parameters."
_SEARCHED = "Not proved: it survived a search for counterexamples."
LABELS = {_FOR_ALL: "proved", _FOR_ONE: "proved for one set", _SEARCHED: "searched"}  # as a page abbreviates them


class General(str):
    """A status that was reached with every parameter left free. A plain string may be of one set of values."""


def weakest(statuses: Iterable[str]) -> str:
    """The audit's status for a theorem, from those of its parts."""
    parts = list(map(_known, statuses))
    worst = str(max(parts, key=_STATUSES.index))
    return General(worst) if all(isinstance(part, General) for part in parts) else worst


def in_words(status: str) -> str:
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
