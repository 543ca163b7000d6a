"""The audit's status for a theorem, and how far a proof reaches."""

from __future__ import annotations

from collections.abc import Iterable

from nsfd_core.errors import InputError, quoted

_STATUSES = ("proved", "no-counterexample", "fails")


class General(str):
    """A status that was reached with every parameter left free. A plain string may be of one set of values."""


def weakest(statuses: Iterable[str]) -> str:
    """The audit's status for a theorem, from those of its parts."""
    parts = list(map(_known, statuses))
    worst = str(max(parts, key=_STATUSES.index))
    return General(worst) if all(isinstance(part, General) for part in parts) else worst


def in_words(status: str) -> str:
    if _known(status) == "proved":
        general = isinstance(status, General)
        return f"Proved symbolically, {'with the parameters left free' if general else 'for one set of parameters'}."
    return "" if status == "fails" else "Not proved: it survived a search for counterexamples."


def _known(status: str) -> str:
    if status not in _STATUSES:
        raise InputError(
            f"the status {quoted(status)} decides no theorem. Give one of {', '.join(_STATUSES)}, "
            "or say in a note why the check does not apply."
        )
    return status
