"""What the names of a model mean, and where its states and parameters stand."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsfd_core.errors import InputError, listing, quoted, unknown
from nsfd_core.expr.graph import TIME, Expr, Signed, symbol
from nsfd_core.expr.parser import CONSTANTS, Scope
from nsfd_core.expr.spelling import plain
from nsfd_core.expr.strata import Axes, Family, Stratum, member_names
from nsfd_core.lazy import lazy
from nsfd_core.model.reading.keys import Key, read_key, size_of, split_key


class Route(NamedTuple):
    """Where a value goes that is given for an SBML id, and times what. None if it cannot be given."""

    target: str | None
    factor: Expr


def followed(name: Any, routes: Mapping[str, Route]) -> Any:
    """The state or the parameter that takes a value given for `name`."""
    if not isinstance(name, str) or name not in routes:
        return name
    if routes[name].target is None:
        raise InputError(
            f"the start of {quoted(name)} comes from an initial assignment, and other values follow from it. "
            "Set what that assignment reads, or convert the model and edit it."
        )
    return routes[name].target


class Names:
    """`states` and `parameters` list every member. `arrays` gives the strata of the names that have any."""

    def __init__(
        self, states: Sequence[str], parameters: Sequence[str], arrays: Mapping[str, Axes], strata: Collection[Stratum]
    ) -> None:
        self.states, self.parameters = states, parameters
        self.y, self.p = tuple(map(symbol, states)), tuple(map(symbol, parameters))
        self.signed = frozenset(i for i, name in enumerate(states) if type(name) is Signed)
        self.arrays = {plain(name): axes for name, axes in arrays.items()}
        self.indexed = bool(arrays or strata)
        self.scope: dict[str, Any] = {}
        self.blocks: dict[str, dict[str, int]] = {}  # by kind, where each name begins
        for kind, members in (("state", self.y), ("parameter", self.p)):
            self.blocks[kind] = self.add([member.value for member in members], members)
        self.scope |= {plain(stratum.name): stratum for stratum in strata} | {
            "t": TIME,
            CONSTANTS: frozenset(self.blocks["parameter"]),
        }
        self.lets: dict[str, Expr] = {}
        self.routes: Mapping[str, Route] = {}

    def add(self, names: Sequence[str], members: Sequence[Expr]) -> dict[str, int]:
        """Put them in the scope, the members of each array as one Family."""
        k, firsts = 0, {}
        while k < len(names):
            name = plain(names[k].partition("[")[0])
            axes, firsts[name] = self.arrays.get(name, ()), k
            self.scope[name] = Family.of(name, axes, members[k : k + size_of(axes)]) if axes else members[k]
            k += size_of(axes)
        return firsts

    def define(self, lets: Mapping[str, Expr]) -> None:
        self.lets |= lets
        self.add(list(lets), list(lets.values()))

    def define_array(self, name: str, axes: Axes, members: Sequence[Expr]) -> None:
        if axes:
            self.arrays[plain(name)] = axes
        self.define(dict(zip(member_names(name, axes), members, strict=True)))

    @lazy
    def place(self) -> dict[Expr, int]:
        """Of each state."""
        return {state: i for i, state in enumerate(self.y)}

    @lazy
    def members(self) -> dict[str, dict[str, int]]:
        lists = {"state": self.states, "parameter": self.parameters}
        return {kind: {plain(name): k for k, name in enumerate(names)} for kind, names in lists.items()}

    def signed_among(self, places: Iterable[int]) -> frozenset[int]:
        return self.signed and self.signed.intersection(places)

    def kind(self, key: object) -> str | None:
        """Whether it names a "state", a "parameter", or neither."""
        name = plain(split_key(followed(key, self.routes))[0])
        return next((kind for kind, firsts in self.blocks.items() if name in firsts), None)

    def locate(self, key: object, kind: str) -> Key:
        """The positions of the states, or of the parameters, that a key names."""
        name, brackets = split_key(key if str(key) in self.blocks[kind] else followed(key, self.routes))
        name, firsts = plain(name), self.blocks[kind]
        if name in firsts:
            if brackets and (k := self.members[kind].get(plain(str(key)))) is not None:
                return Key([], np.array(k))
            if not (brackets or name in self.arrays):
                return Key([], np.array(firsts[name]))
            indices, places = read_key(key, self.arrays.get(name, ()))
            return Key(indices, np.asarray(places + firsts[name]))
        if self.kind(key):
            remedy = "parameters" if kind == "state" else "initial"
            raise InputError(f"{quoted(key)} is not a {kind}. Give its value under {remedy}.")
        if name != "t" and isinstance(self.scope.get(name), Expr | Family):
            remedy = f"Set one of: {listing(firsts)}" if firsts else "Change it in the model"
            raise InputError(f"{quoted(key)} is worked out under [let], or is a series. {remedy}.")
        raise unknown(kind, key, firsts)


def constants_only(scope: Scope, allowed: Iterable[str], reason: str) -> dict[str, Any]:
    """`scope` with every name but the `allowed` ones, and their families, refused for that `reason`."""
    kept = {plain(name) for name in {name.partition("[")[0] for name in allowed}}
    return {
        name: meaning if name in kept or not isinstance(meaning, Expr | Family) else
        f"{quoted(name)} cannot be used here: {reason}"
        for name, meaning in scope.items()
    }  # fmt: skip
