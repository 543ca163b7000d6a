"""The lookup from the names in a model to its states, parameters and named expressions."""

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


class SbmlRoute(NamedTuple):
    """Where a value goes that the user gives for an SBML id.

    The value is multiplied by `factor`, such as a compartment's size, and stored in the state or parameter `target`.
    `target` is None if the id cannot be given a value.
    """

    target: str | None
    factor: Expr


Route = SbmlRoute  # the name in pickles of earlier releases


def route_target(name: Any, routes: Mapping[str, SbmlRoute]) -> Any:
    """The state or parameter that receives a value given for `name`. Only an SBML id can differ from its target."""
    if not isinstance(name, str) or name not in routes:
        return name
    if routes[name].target is None:
        raise InputError(
            f"the initial value of {quoted(name)} comes from an initial assignment, and other values follow from it. "
            "Set the values that the assignment uses, or write a model file with nsfd convert and edit that."
        )
    return routes[name].target


class Names:
    """The names of one model.

    Attributes:
        states: The names of the states, with every member of a stratified state listed. `y` has their symbols.
        parameters: The names of the parameters, listed likewise. `p` has their symbols.
        signed: The indices of the states that may be negative.
        arrays: The strata of each name that has any.
        indexed: Whether the model has strata or space.
        scope: What each name means in an expression, as the parser takes it.
        blocks: For the kinds "state" and "parameter", the index of the first member of each name.
        lets: The expression of each name under [let] and [series].
        routes: For a model from SBML, where a value given for each id goes.
    """

    def __init__(
        self, states: Sequence[str], parameters: Sequence[str], arrays: Mapping[str, Axes], strata: Collection[Stratum]
    ) -> None:
        self.states, self.parameters = states, parameters
        self.y, self.p = tuple(map(symbol, states)), tuple(map(symbol, parameters))
        self.signed = frozenset(i for i, name in enumerate(states) if type(name) is Signed)
        self.arrays = {plain(name): axes for name, axes in arrays.items()}
        self.indexed = bool(arrays or strata)
        self.scope: dict[str, Any] = {}
        self.blocks: dict[str, dict[str, int]] = {}
        for kind, members in (("state", self.y), ("parameter", self.p)):
            self.blocks[kind] = self.add([member.value for member in members], members)
        self.scope |= {plain(stratum.name): stratum for stratum in strata}
        self.scope |= {"t": TIME, CONSTANTS: frozenset(self.blocks["parameter"])}
        self.lets: dict[str, Expr] = {}
        self.routes: Mapping[str, SbmlRoute] = {}

    def add(self, names: Sequence[str], members: Sequence[Expr]) -> dict[str, int]:
        """Put the names into the scope, each stratified name as one Family.

        Returns the index of each name's first member.
        """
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
        """The index of each state, by its symbol."""
        return {state: i for i, state in enumerate(self.y)}

    @lazy
    def members(self) -> dict[str, dict[str, int]]:
        """For the kinds "state" and "parameter", the index of each member by its full name, such as S[child]."""
        lists = {"state": self.states, "parameter": self.parameters}
        return {kind: {plain(name): k for k, name in enumerate(names)} for kind, names in lists.items()}

    def signed_among(self, places: Iterable[int]) -> frozenset[int]:
        return self.signed and self.signed.intersection(places)

    def kind(self, key: object) -> str | None:
        """The word "state" or "parameter", according to what the key names, or None if it names neither."""
        name = plain(split_key(route_target(key, self.routes))[0])
        return next((kind for kind, firsts in self.blocks.items() if name in firsts), None)

    def locate(self, key: object, kind: str) -> Key:
        """The indices of the states or the parameters (as `kind` says) that a key such as S or S[child] names."""
        name, brackets = split_key(key if str(key) in self.blocks[kind] else route_target(key, self.routes))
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
            raise InputError(f"{quoted(key)} is defined under [let] or [series], so it cannot be set. {remedy}.")
        raise unknown(kind, key, firsts)

    def locate_state(self, key: object) -> Key:
        """As `locate`, for a list of states such as `infected`, where any other name is an unknown state."""
        if not isinstance(key, str) or self.kind(key) != "state":
            raise unknown("state", key, self.blocks["state"])
        return self.locate(key, "state")


def constants_only(scope: Scope, allowed: Iterable[str], reason: str) -> dict[str, Any]:
    """A copy of `scope` in which using any name that is not `allowed` is an error, whose message gives the `reason`."""
    usable = {plain(name) for name in {name.partition("[")[0] for name in allowed}}
    return {
        name: meaning if name in usable or not isinstance(meaning, Expr | Family) else
        f"{quoted(name)} cannot be used here: {reason}"
        for name, meaning in scope.items()
    }  # fmt: skip
