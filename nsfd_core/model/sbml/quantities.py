"""Deciding what each id of an SBML model becomes: a state, a parameter, or a formula in those.

A species is normally stored as what its id means in formulas, a concentration or an amount. But if its compartment
changes size, or a reaction links it to another compartment, the state is its amount, which is what reactions conserve.
The id then becomes the formula amount/size. A rate rule gives the concentration directly, so a species with a rate rule
is stored as an amount only if an event changes the size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.calculus import along, derivative
from nsfd_core.expr.graph import ONE, TIME, ZERO, Expr, fold, minimum, symbol, total, walk, where
from nsfd_core.graphs import reachable
from nsfd_core.model.names import SbmlRoute
from nsfd_core.model.sbml.contents import Contents, Variable
from nsfd_core.model.sbml.mathml import UNDEFINED, id_in, is_id, rate_of, reapplied, value_of


class Definitions:
    """Substitutes definitions for ids, repeatedly, until no id is left.

    `define` is called once for each id that is needed.
    """

    def __init__(self, define: Callable[[Expr], Expr], known: dict[Expr, Expr]) -> None:
        self.define, self.known = define, known

    def __call__(self, root: Expr) -> Expr:
        path: dict[Expr, Expr] = {}
        stack = self._unknown(root)
        while stack:
            node = stack[-1]
            if node in self.known:
                stack.pop()
            elif node in path:
                self.known[node] = fold([path.pop(node)], reapplied, self.known)[0]
            else:
                path[node] = self.define(node)
                stack += (needed := self._unknown(path[node]))
                for again in (other for other in needed if other in path):
                    cycle = " needs ".join(map(id_in, [*[*path][[*path].index(again) :][:12], again]))
                    raise InputError(f"its rules form a cycle: {cycle}. Define one of them without the others.")
        return fold([root], reapplied, self.known)[0]

    def _unknown(self, root: Expr) -> list[Expr]:
        return [node for node in walk([root], self.known) if is_id(node)]


class Quantities:
    """The states and parameters of an SBML model, and the translation of its formulas into them.

    Attributes:
        parameters: The value of each parameter.
        starts: The initial value of each state, as an expression in the parameters.
        routes: For an id, where a value goes that the user gives for it.
        holders: For an id, the state or the parameter that stores it.
        changes: For a species, the terms that the reactions add to the derivative of its amount.
        amounts: The species whose id means a concentration, but which are stored as amounts.
        history: The value before the start time of each state whose initial assignment depends on t, in a delay model.
        now: Translates a formula of the file into t, the states and the parameters.
    """

    def __init__(self, contents: Contents, renamed: dict[str, str]) -> None:
        self.contents, self.variables, self.renamed = contents, contents.variables, renamed
        self.parameters: dict[str, float] = {}
        self.starts: dict[str, Expr] = {}
        self.routes: dict[str, SbmlRoute] = {}
        self.holders: dict[str, str] = {}
        self.changes: dict[str, list[Expr]] = {}
        for reaction, changes in contents.reactions.items():
            for species, sign, count in changes:
                self.changes.setdefault(species, []).append(sign * count * value_of(reaction))
        self.amounts = self._held_as_amounts()
        self._given: dict[str, Expr] = {}  # by id: its initial assignment, its number, or a parameter for that number
        self._meanings: dict[str, Expr] = {}  # by id without a rule: its formula in the states and parameters
        self.history: dict[str, Expr] = {}
        self.now, self._up_to_start = Definitions(self._now, {}), Definitions(self._at_start, {})
        read = self._read_at_start()
        free = {name: var for name, var in self.variables.items() if var.rule is None}
        for name, var in free.items():
            self._record_given(name, var, name in read)
        for name, var in free.items():
            if self._is_known(var):
                self._classify(name, var, name in read)

    def name(self, sbml_id: str) -> str:
        return self.renamed.get(sbml_id, sbml_id)

    def before(self, root: Expr) -> Expr:
        """A formula of the file at times up to the start, in t and the parameters.

        Initial assignments hold at all such times.
        """

        def rule(node: Expr, args: list[Expr]) -> Expr:
            return fold(args[:1], reapplied, {TIME: TIME - args[1]})[0] if node.op == "lag" else reapplied(node, args)

        return fold([self._up_to_start(root)], rule)[0]

    def at_start(self, root: Expr) -> Expr:
        """A formula of the file at t = 0, in the parameters alone."""
        return fold([self.before(root)], reapplied, {TIME: ZERO})[0]

    def size(self, name: str) -> Expr:
        """The stored value divided by the id's value: the compartment's size for one of the `amounts`, or else 1."""
        return value_of(self.variables[name].compartment) if name in self.amounts else ONE

    def lets(self) -> dict[str, Expr]:
        """The formula of each id that is neither a state nor a parameter. An unused id without a value is UNDEFINED."""
        found = {}
        for name, var in self.variables.items():
            if self.name(name) not in self.starts and self.name(name) not in self.parameters:
                found[self.name(name)] = self.now(value_of(name)) if self._is_known(var) else UNDEFINED
        return found

    def rate_rules(self) -> dict[str, Expr]:
        """The derivative of each state that has a rate rule, by the state's name."""
        found = {}
        for name, var in self.variables.items():
            if var.rate is not None:
                growth = value_of(name) * rate_of(var.compartment) if name in self.amounts else ZERO
                found[self.holders[name]] = self.now(self.size(name) * var.rate + growth)
        return found

    def _is_known(self, var: Variable) -> bool:
        """Whether the variable has a value, or changes during a run and therefore must have one."""
        return any(part is not None for part in (var.value, var.initial, var.rule)) or self._varies(var)

    def _varies(self, var: Variable) -> bool:
        reacts = var.kind == "species" and not (var.boundary or var.constant)
        return reacts or var.assigned or var.rate is not None

    def _moved_by_events(self) -> set[str]:
        """The ids that an event sets, and the ids whose values depend on those."""
        assigned = [name for name, var in self.variables.items() if var.assigned]
        readers: dict[str, list[str]] = {}
        for name, var in self.variables.items() if assigned else ():
            read = map(id_in, _ids(var.rule)) if var.rule is not None else [var.compartment] * var.per_size
            for other in read:
                readers.setdefault(other, []).append(name)
        return reachable(assigned, lambda name: readers.get(name, ()))

    def _held_as_amounts(self) -> set[str]:
        """The species that must be stored as amounts, by the rules in this module's docstring."""
        found, jumping = set(), self._moved_by_events()
        for name, var in self.variables.items():
            if var.per_size and var.rule is None:
                compartment = self.variables[var.compartment]
                varies = compartment.rule is not None or compartment.rate is not None
                if var.rate is None and varies or var.compartment in jumping:
                    found.add(name)
        linked: dict[str, list[str]] = {}  # the species of each reaction, and the reactions of each species
        for reaction, changes in self.contents.reactions.items():
            members = linked[reaction] = [change.species for change in changes]
            for name in members:
                linked.setdefault(name, []).append(reaction)
            if len({v.per_size and v.compartment for v in map(self.variables.__getitem__, members)}) > 1:
                found.update(members)
        return {name for name in reachable(found, lambda name: linked.get(name, ())) if self.variables[name].per_size}

    def _read_at_start(self) -> set[str]:
        """The ids whose initial values are used to compute another initial value or a constant."""
        roots = [var.initial for var in self.variables.values() if var.initial is not None]
        for name, var in self.variables.items():
            if var.kind == "species" and var.rule is None:
                roots += [self._factor(var), self.size(name)]
        seen: set[Expr] = set()
        while new := [node for node in walk(roots) if is_id(node) and node not in seen]:
            seen.update(new)
            parts = (self.variables[id_in(n)].rule if n is value_of(id_in(n)) else self._rate(id_in(n)) for n in new)
            roots = [part for part in parts if part is not None]
        return {id_in(node) for node in seen}

    def _factor(self, var: Variable) -> Expr:
        """The factor from the number in the file (an amount or a concentration) to what the id means in formulas."""
        if var.initial is not None or var.per_size == var.given_per_size:
            return ONE
        return ONE / value_of(var.compartment) if var.per_size else value_of(var.compartment)

    def _record_given(self, name: str, var: Variable, read: bool) -> None:
        """Record an id's given value. A number becomes a parameter, unless it serves only as a state's initial value.

        `read` says whether another initial value depends on this id.
        """
        given = var.initial or var.value
        if given is None:
            return
        self._given[name] = given
        stays = var.rate is None and not (var.kind == "species" and self._varies(var))
        fixed = var.kind == "stoichiometry" and given is ONE and not (self._varies(var) or var.initial)
        if given.op != "const" or fixed or not (read or stays):
            return
        if stays and self._factor(var) is ONE and name not in self.amounts and not (read and var.assigned):
            holder = self.name(name)
        else:
            unit = "" if self._factor(var) is ONE else "_amount" if var.per_size else "_concentration"
            holder = self.contents.fresh(f"{name}_start{unit}")
        self.parameters[holder], self._given[name] = float(given.value), symbol(holder)

    def _classify(self, name: str, var: Variable, read: bool) -> None:
        """Make an id a parameter, a state or a constant formula, and record where a user's value for it goes."""
        given, size, factor = self._given.get(name), self.size(name), self._factor(var)
        if given is None:
            raise _no_value(name, var)
        parameter = given.value if given.op == "symbol" and not is_id(given) else None
        if parameter == self.name(name):
            self.holders[name], self._meanings[name] = parameter, given
            if var.kind != "parameter" or name in self.renamed:
                self.routes[name] = SbmlRoute(parameter, ONE)
            return
        first = given if factor is ONE / size else value_of(name) * size
        start, before = self.at_start(first), self.before(first)
        timed = TIME in walk([before]) and self.contents.has_delay
        if self._varies(var):
            holder = self.holders[name] = self.contents.fresh(f"{name}_amount") if size is not ONE else self.name(name)
            self.starts[holder], start = start, symbol(holder)
            self.history |= {holder: before} if timed else {}
        elif timed:
            start = fold([before], reapplied, {TIME: minimum(TIME, 0)})[0]
        self._meanings[name] = start / size
        if parameter:
            self.routes[name] = SbmlRoute(parameter, self.at_start(factor.args[1] if factor.args else ONE / factor))
        elif self._varies(var):
            self.routes[name] = SbmlRoute(None if read else self.holders[name], self.at_start(size))

    def defer(self, names: Iterable[str]) -> tuple[str, dict[str, str]]:
        """Add parameters for an event that takes effect in two steps: a flag, and one for each id in `names`.

        While the flag is 1, each of those ids means its new parameter. Returns the flag's name, and the parameters'
        names by id.
        """
        flag, stored = self.contents.fresh("just_set"), {name: self.contents.fresh(f"{name}_new") for name in names}
        self.parameters |= dict.fromkeys([flag, *stored.values()], 0.0)
        for name, parameter in stored.items():
            self._meanings[name] = where(symbol(flag) > 0, symbol(parameter), self._meanings[name])
        return flag, stored

    def _now(self, node: Expr) -> Expr:
        """The definition of one id, or of its rateOf, during a run."""
        name = id_in(node)
        if node is rate_of(name) and self.contents.has_delay and self.variables[name].rule is None:
            # Before the start, reactions and rate rules do not act, so only the history changes.
            return where(TIME < 0, derivative(self.before(value_of(name)), TIME), self._rate(name))
        if node is rate_of(name):
            return self._rate(name)
        if (meaning := self.variables[name].rule or self._meanings.get(name)) is None:
            raise _no_value(name, self.variables[name])
        return meaning

    def _at_start(self, node: Expr) -> Expr:
        """The definition of one id, or of its rateOf, at times up to the start."""
        name = id_in(node)
        var = self.variables[name]
        if node is rate_of(name):
            return self._rate(name)
        if var.rule is None and name not in self._given:
            raise _no_value(name, var)
        return var.rule or self._given[name] * self._factor(var)

    def _rate(self, name: str) -> Expr:
        """The formula for rateOf(name), in the file's ids."""
        var = self.variables[name]
        if var.rule is not None:
            return along([var.rule], {TIME: ONE} | {node: _rate_of(node) for node in _ids(var.rule)})[0]
        if var.rate is not None:
            return var.rate
        change = var.conversion * total(self.changes.get(name, ()))
        if not var.per_size:
            return change
        return (change - value_of(name) * rate_of(var.compartment)) / value_of(var.compartment)


def _ids(root: Expr) -> Iterable[Expr]:
    return filter(is_id, walk([root]))


def _rate_of(node: Expr) -> Expr:
    if node is rate_of(id_in(node)):
        raise InputError(f"the rate of change of rateOf({id_in(node)}) is not supported. Write it out as a rule.")
    return rate_of(id_in(node))


def _no_value(name: str, var: Variable) -> InputError:
    what = {"compartment": "size", "species": "initial amount or concentration"}.get(var.kind, "value")
    return InputError(f"the {var.kind} {quoted(name)} has no {what}, and the model needs it. Give it one.")
