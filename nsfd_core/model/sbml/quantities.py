"""What each id of an SBML model is here: a state, a parameter, or something worked out from those.

A species is held as what its id means, unless its compartment changes size or a reaction links it to another
compartment. Then the state is its amount, which is what the reactions conserve, and the id is worked out from that.
A rate rule gives the concentration itself, so with one the amount is needed only where an event changes the size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.calculus import along, derivative
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, fold, minimum, symbol, total, walk, where
from nsfd_core.graphs import reachable
from nsfd_core.model.names import Route
from nsfd_core.model.sbml.contents import Contents, Variable
from nsfd_core.model.sbml.mathml import UNDEFINED, id_in, is_id, rate_of, reapplied, value_of


class Definitions:
    """Puts for each id its definition, and so on, until none is left. Each is asked for when it is first needed."""

    def __init__(self, define: Callable[[Expr], Expr], known: dict[Expr, Expr]) -> None:
        self.define, self.known = define, known

    def __call__(self, root: Expr) -> Expr:
        path: dict[Expr, Expr] = {}
        waiting = self._unknown(root)
        while waiting:
            node = waiting[-1]
            if node in self.known:
                waiting.pop()
            elif node in path:
                self.known[node] = fold([path.pop(node)], reapplied, self.known)[0]
            else:
                path[node] = self.define(node)
                waiting += (needed := self._unknown(path[node]))
                for again in (own for own in needed if own in path):
                    cycle = " needs ".join(map(id_in, [*[*path][[*path].index(again) :][:12], again]))
                    raise InputError(f"its rules form a cycle: {cycle}. Define one of them without the others.")
        return fold([root], reapplied, self.known)[0]

    def _unknown(self, root: Expr) -> list[Expr]:
        return [node for node in walk([root], self.known) if is_id(node)]


class Quantities:
    """`now` gives a formula of the file in t, the states and the parameters; `at_start` in the parameters alone."""

    def __init__(self, contents: Contents, renamed: dict[str, str]) -> None:
        self.contents, self.variables, self.renamed = contents, contents.variables, renamed
        self.parameters: dict[str, float] = {}
        self.starts: dict[str, Expr] = {}  # of the states
        self.routes: dict[str, Route] = {}
        self.holders: dict[str, str] = {}  # by id, the state or the parameter that changes with it
        self.changes: dict[str, list[Expr]] = {}
        for reaction, changes in contents.reactions.items():
            for species, sign, count in changes:
                self.changes.setdefault(species, []).append(sign * count * value_of(reaction))
        self.amounts = self._held_as_amounts()
        self._given: dict[str, Expr] = {}  # the number in the file, or the parameter that stands for it
        self._meanings: dict[str, Expr] = {}
        self.history: dict[str, Expr] = {}  # of the states whose initial assignment depends on the time
        self.now, self._up_to_start = Definitions(self._now, {}), Definitions(self._at_start, {})
        read = self._read_at_start()
        free = {name: own for name, own in self.variables.items() if own.rule is None}
        for name, own in free.items():
            self._give(name, own, name in read)
        for name, own in free.items():
            if self._is_known(own):
                self._place(name, own, name in read)

    def name(self, own: str) -> str:
        return self.renamed.get(own, own)

    def before(self, root: Expr) -> Expr:
        """In t and the parameters, for times up to the start. Initial assignments hold at all of those."""

        def rule(node: Expr, args: list[Expr]) -> Expr:
            return fold(args[:1], reapplied, {TIME: TIME - args[1]})[0] if node.op == "lag" else reapplied(node, args)

        return fold([self._up_to_start(root)], rule)[0]

    def at_start(self, root: Expr) -> Expr:
        return fold([self.before(root)], reapplied, {TIME: ZERO})[0]

    def size(self, name: str) -> Expr:
        """By which the id is multiplied to give what holds it."""
        return value_of(self.variables[name].compartment) if name in self.amounts else ONE

    def lets(self) -> dict[str, Expr]:
        """The ids that are neither states nor parameters. One without a value is undefined, if nothing reads it."""
        found = {}
        for name, own in self.variables.items():
            if self.name(name) not in self.starts and self.name(name) not in self.parameters:
                found[self.name(name)] = self.now(value_of(name)) if self._is_known(own) else UNDEFINED
        return found

    def rate_rules(self) -> dict[str, Expr]:
        """By state."""
        found = {}
        for name, own in self.variables.items():
            if own.rate is not None:
                growth = value_of(name) * rate_of(own.compartment) if name in self.amounts else ZERO
                found[self.holders[name]] = self.now(self.size(name) * own.rate + growth)
        return found

    def _is_known(self, own: Variable) -> bool:
        """Or else must be, because it changes."""
        return any(part is not None for part in (own.value, own.initial, own.rule)) or self._moves(own)

    def _moves(self, own: Variable) -> bool:
        reacts = own.kind == "species" and not (own.boundary or own.constant)
        return reacts or own.assigned or own.rate is not None

    def _moved_by_events(self) -> set[str]:
        """The ids that an event sets, and those that follow from them."""
        assigned = [name for name, own in self.variables.items() if own.assigned]
        readers: dict[str, list[str]] = {}
        for name, own in self.variables.items() if assigned else ():
            read = map(id_in, _ids(own.rule)) if own.rule is not None else [own.compartment] * own.per_size
            for other in read:
                readers.setdefault(other, []).append(name)
        return reachable(assigned, lambda name: readers.get(name, ()))

    def _held_as_amounts(self) -> set[str]:
        found, linked, jumping = set(), dict[str, list[list[str]]](), self._moved_by_events()
        for name, own in self.variables.items():
            if own.per_size and own.rule is None:
                room = self.variables[own.compartment]
                varies = room.rule is not None or room.rate is not None
                if own.rate is None and varies or own.compartment in jumping:
                    found.add(name)
        for changes in self.contents.reactions.values():
            members = [change.species for change in changes]
            for name in members:
                linked.setdefault(name, []).append(members)
            if len({own.per_size and own.compartment for own in map(self.variables.__getitem__, members)}) > 1:
                found.update(members)
        found = reachable(found, lambda name: (other for members in linked.get(name, ()) for other in members))
        return {name for name in found if self.variables[name].per_size}

    def _read_at_start(self) -> set[str]:
        """The ids on whose starts another start, or a constant, depends."""
        roots = [own.initial for own in self.variables.values() if own.initial is not None]
        for name, own in self.variables.items():
            if own.kind == "species" and own.rule is None:
                roots += [self._factor(own), self.size(name)]
        seen: set[Expr] = set()
        while new := [node for node in walk(roots) if is_id(node) and node not in seen]:
            seen.update(new)
            parts = (self.variables[id_in(n)].rule if n is value_of(id_in(n)) else self._rate(id_in(n)) for n in new)
            roots = [part for part in parts if part is not None]
        return {id_in(node) for node in seen}

    def _factor(self, own: Variable) -> Expr:
        """What the id means, for each unit of the number in the file."""
        if own.initial is not None or own.per_size == own.given_per_size:
            return ONE
        return ONE / value_of(own.compartment) if own.per_size else value_of(own.compartment)

    def _give(self, name: str, own: Variable, read: bool) -> None:
        """Make the number in the file a parameter, unless it is only the start of a state."""
        given = own.initial or own.value
        if given is None:
            return
        self._given[name] = given
        stays = own.rate is None and not (own.kind == "species" and self._moves(own))
        fixed = own.kind == "stoichiometry" and given is ONE and not (self._moves(own) or own.initial)
        if given.op != "const" or fixed or not (read or stays):
            return
        if stays and self._factor(own) is ONE and name not in self.amounts and not (read and own.assigned):
            holder = self.name(name)
        else:
            unit = "" if self._factor(own) is ONE else "_amount" if own.per_size else "_concentration"
            holder = self.contents.fresh(f"{name}_start{unit}")
        self.parameters[holder], self._given[name] = float(given.value), symbol(holder)

    def _place(self, name: str, own: Variable, read: bool) -> None:
        given, size, factor = self._given.get(name), self.size(name), self._factor(own)
        if given is None:
            raise _no_value(name, own)
        parameter = given.value if given.op == "symbol" and not is_id(given) else None
        if parameter == self.name(name):
            self.holders[name], self._meanings[name] = parameter, given
            if own.kind != "parameter" or name in self.renamed:
                self.routes[name] = Route(parameter, ONE)
            return
        first = given if factor is ONE / size else value_of(name) * size
        start, before = self.at_start(first), self.before(first)
        timed = TIME in walk([before]) and self.contents.has_delay
        if self._moves(own):
            holder = self.holders[name] = self.contents.fresh(f"{name}_amount") if size is not ONE else self.name(name)
            self.starts[holder], start = start, symbol(holder)
            self.history |= {holder: before} if timed else {}
        elif timed:
            start = fold([before], reapplied, {TIME: minimum(TIME, 0)})[0]
        self._meanings[name] = start / size
        if parameter:
            self.routes[name] = Route(parameter, self.at_start(factor.args[1] if factor.args else ONE / factor))
        elif self._moves(own):
            self.routes[name] = Route(None if read else self.holders[name], self.at_start(size))

    def defer(self, names: Iterable[str]) -> tuple[str, dict[str, str]]:
        """A new parameter as a flag, and one for each of the ids, which means that one while the flag is 1."""
        flag, held = self.contents.fresh("just_set"), {name: self.contents.fresh(f"{name}_new") for name in names}
        self.parameters |= dict.fromkeys([flag, *held.values()], 0.0)
        for name, parameter in held.items():
            self._meanings[name] = where(symbol(flag) > 0, symbol(parameter), self._meanings[name])
        return flag, held

    def _now(self, node: Expr) -> Expr:
        name = id_in(node)
        if node is rate_of(name) and self.contents.has_delay and self.variables[name].rule is None:
            return where(TIME < 0, derivative(self.before(value_of(name)), TIME), self._rate(name))  # no rate acts yet
        if node is rate_of(name):
            return self._rate(name)
        if (meaning := self.variables[name].rule or self._meanings.get(name)) is None:
            raise _no_value(name, self.variables[name])
        return meaning

    def _at_start(self, node: Expr) -> Expr:
        name = id_in(node)
        own = self.variables[name]
        if node is rate_of(name):
            return self._rate(name)
        if own.rule is None and name not in self._given:
            raise _no_value(name, own)
        return own.rule or self._given[name] * self._factor(own)

    def _rate(self, name: str) -> Expr:
        own = self.variables[name]
        if own.rule is not None:
            return along([own.rule], {TIME: ONE} | {node: _rate_of(node) for node in _ids(own.rule)})[0]
        if own.rate is not None:
            return own.rate
        change = own.conversion * total(self.changes.get(name, ()))
        if not own.per_size:
            return change
        return (change - value_of(name) * rate_of(own.compartment)) / value_of(own.compartment)


def _ids(root: Expr) -> Iterable[Expr]:
    return filter(is_id, walk([root]))


def _rate_of(node: Expr) -> Expr:
    if node is rate_of(id_in(node)):
        raise InputError(f"the rate of change of rateOf({id_in(node)}) is not supported. Write it out as a rule.")
    return rate_of(id_in(node))


def _no_value(name: str, own: Variable) -> InputError:
    what = {"compartment": "size", "species": "initial amount or concentration"}.get(own.kind, "value")
    return InputError(f"the {own.kind} {quoted(name)} has no {what}, and the model needs it. Give it one.")
