"""All that a flat SBML model says of its mathematics, copied out of libsbml and checked."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nsfd_core.errors import InputError, located, quoted, unknown
from nsfd_core.expr.graph import ONE, ZERO, Expr, const, walk
from nsfd_core.lazy import lazy
from nsfd_core.model.sbml.document import LOCAL_MARK
from nsfd_core.model.sbml.mathml import FALSE, Scope, Translator, as_condition, as_value, number, value_of


@dataclass
class Variable:
    """A compartment, species, parameter, stoichiometry or reaction: whatever has an id and a value."""

    kind: str
    value: Expr | None = None
    constant: bool = False
    initial: Expr | None = None  # its initial assignment
    rule: Expr | None = None  # its assignment rule, or its kinetic law
    rate: Expr | None = None
    assigned: bool = False  # by an event
    # Of a species:
    compartment: str = ""
    per_size: bool = False  # whether its id means a concentration
    given_per_size: bool = False  # whether its `value` is one
    boundary: bool = False
    conversion: Expr = ONE


class Change(NamedTuple):
    """What a unit of a reaction does to one species. `sign` is -1 for a reactant."""

    species: str
    sign: int
    units: Expr


class Trigger(NamedTuple):
    """An event. Its `priority` is None if it has none."""

    when: Expr
    delay: Expr
    priority: Expr | None
    sets: dict[str, Expr]
    at_start: bool
    persistent: bool
    read_at_trigger: bool


@dataclass
class Contents:
    name: str
    variables: dict[str, Variable] = field(default_factory=dict)
    reactions: dict[str, list[Change]] = field(default_factory=dict)
    events: list[Trigger] = field(default_factory=list)
    constraints: list[Expr] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)

    @lazy
    def nodes(self) -> list[Expr]:
        """Those of all its formulas."""
        parts = [part for own in self.variables.values() for part in (own.value, own.initial, own.rule, own.rate)]
        parts += [part for own in self.events for part in (own.when, own.delay, own.priority, *own.sets.values())]
        parts += [change.units for changes in self.reactions.values() for change in changes]
        return walk(filter(None, parts))

    @lazy
    def has_delay(self) -> bool:
        return any(node.op == "lag" for node in self.nodes)

    def fresh(self, name: str) -> str:
        """That name, or one like it that nothing else has."""
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name


def read_contents(model: Any) -> Contents:
    return _Reader(model).contents


def _each(items: Any) -> list[Any]:
    return [items.get(k) for k in range(items.size())]


def _by_id(items: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for own in _each(items):
        if found.setdefault(own.getId(), own) is not own:
            raise InputError(f"the {own.getElementName()} id {quoted(own.getId())} is used twice. Keep one.")
    return found


class _Reader:
    def __init__(self, model: Any) -> None:
        self.model, self.contents = model, Contents(model.getName() or model.getId())
        self.variables = self.contents.variables
        self.translate = Translator(_by_id(model.getListOfFunctionDefinitions()))
        reactions = _each(model.getListOfReactions())
        self.declare(reactions)
        self.scope = {name: value_of(name) for name in self.variables}
        self.contents.taken.update(self.variables)
        for species in _each(model.getListOfSpecies()):
            with located(f"species {quoted(species.getId())}"):
                self.species(species)
        self.rules()
        for k, event in enumerate(_each(model.getListOfEvents()), 1):
            with located(f"event {quoted(event.getId()) if event.getId() else k}"):
                self.event(event)
        for reaction in reactions:
            with located(f"reaction {quoted(reaction.getId())}"):
                self.reaction(reaction)
        for k, constraint in enumerate(_each(model.getListOfConstraints()), 1):
            with located(f"constraint {k}"):
                if constraint.isSetMath():
                    self.contents.constraints.append(as_condition(self.translate(constraint.getMath(), self.scope)))

    def add(self, name: str, variable: Variable) -> None:
        if name in self.variables or not (name.isascii() and name.isidentifier()):
            raise InputError(f"the {variable.kind} id {quoted(name)} is used twice, or is no valid id. Change it.")
        self.variables[name] = variable

    def declare(self, reactions: list[Any]) -> None:
        for own in _each(self.model.getListOfCompartments()):
            size = number(own.getSize()) if own.isSetSize() else None
            self.add(own.getId(), Variable("compartment", size, own.getConstant()))
        for own in _each(self.model.getListOfSpecies()):
            self.add(own.getId(), Variable("species", None, own.getConstant(), boundary=own.getBoundaryCondition()))
        for own in _each(self.model.getListOfParameters()):
            value = number(own.getValue()) if own.isSetValue() else None
            self.add(own.getId(), Variable("parameter", value, own.getConstant()))
        for reaction in reactions:
            self.add(reaction.getId(), Variable("reaction"))
            for _, own in _references(reaction):
                if own.isSetId() and self.model.getLevel() > 2:  # in Level 2 it is only a label
                    self.add(own.getId(), Variable("stoichiometry", _count(own), own.getConstant()))

    def value(self, holder: Any, scope: Scope | None = None) -> Expr | None:
        """None where there is no math, which Level 3 allows and gives no effect."""
        if holder is None or not holder.isSetMath():
            return None
        return as_value(self.translate(holder.getMath(), self.scope if scope is None else scope))

    def find(self, name: str, *kinds: str) -> Variable:
        if name not in self.variables or self.variables[name].kind not in kinds:
            fitting = [own for own, variable in self.variables.items() if variable.kind in kinds]
            raise unknown(kinds[0] if len(kinds) == 1 else "variable", name, fitting)
        return self.variables[name]

    def target(self, name: str, changed: bool = True) -> Variable:
        variable = self.find(name, "compartment", "species", "parameter", "stoichiometry")
        if changed and variable.constant:
            raise InputError(f'{quoted(name)} is constant, and is changed here. Give it constant="false".')
        if variable.rule is not None:
            raise InputError(f"{quoted(name)} already has an assignment rule. Keep one of the two.")
        return variable

    def species(self, species: Any) -> None:
        own = self.variables[species.getId()]
        own.compartment = species.getCompartment()
        self.find(own.compartment, "compartment")
        point = self.model.getCompartment(own.compartment).getSpatialDimensionsAsDouble() == 0
        sizeless = point and (self.model.getLevel() == 2 or self.variables[own.compartment].value is None)
        own.per_size = not (species.getHasOnlySubstanceUnits() or sizeless)
        own.given_per_size = species.isSetInitialConcentration()
        if own.given_per_size and species.isSetInitialAmount():
            raise InputError("it has an initialAmount and an initialConcentration. Keep one.")
        if own.given_per_size or species.isSetInitialAmount():
            own.value = number(species.getInitialConcentration() if own.given_per_size else species.getInitialAmount())
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            self.find(factor, "parameter")
            own.conversion = value_of(factor)

    def rules(self) -> None:
        for rule in _each(self.model.getListOfRules()):
            if rule.isAlgebraic():
                if rule.isSetMath():
                    raise InputError(
                        f"line {rule.getLine()}: an algebraic rule (algebraicRule) is not supported. "
                        "Solve it for its variable, and write that as an assignment rule."
                    )
                continue
            with located(f"the rule for {quoted(rule.getVariable())}"):
                if (math := self.value(rule)) is not None:
                    variable = self.target(rule.getVariable())
                    if variable.rate is not None:
                        raise InputError("it already has a rate rule. Keep one of the two.")
                    variable.rule, variable.rate = (None, math) if rule.isRate() else (math, None)
        for assignment in _each(self.model.getListOfInitialAssignments()):
            with located(f"the initial assignment to {quoted(assignment.getSymbol())}"):
                if (math := self.value(assignment)) is not None:
                    variable = self.target(assignment.getSymbol(), changed=False)
                    if variable.initial is not None:
                        raise InputError("it has two. Keep one.")
                    variable.initial = math

    def event(self, event: Any) -> None:
        sets = {}
        for assignment in _each(event.getListOfEventAssignments()):
            if (math := self.value(assignment)) is not None:
                if (name := assignment.getVariable()) in sets:
                    raise InputError(f"it assigns to {quoted(name)} twice. Keep one.")
                self.target(name).assigned, sets[name] = True, math
        trigger, old = event.getTrigger(), self.model.getLevel() == 2
        live = trigger is not None and trigger.isSetMath()
        self.contents.events.append(Trigger(
            as_condition(self.translate(trigger.getMath(), self.scope)) if live else FALSE,
            self.value(event.getDelay()) or ZERO, self.value(event.getPriority()), sets,
            at_start=live and not old and not trigger.getInitialValue(),
            persistent=old or not live or trigger.getPersistent(),
            read_at_trigger=event.getUseValuesFromTriggerTime(),
        ))  # fmt: skip

    def reaction(self, reaction: Any) -> None:
        if reaction.isSetFast() and reaction.getFast():
            raise InputError('a fast reaction is not supported. Give it fast="false" and large rate constants.')
        name, law, scope = reaction.getId(), reaction.getKineticLaw(), self.scope
        if law is None or not law.isSetMath():
            raise InputError("it has no kinetic law (kineticLaw), so its rate is not known. Give it one.")
        hidden = {}
        listed = law.getListOfParameters() if self.model.getLevel() == 2 else law.getListOfLocalParameters()
        for own in _by_id(listed).values():
            local = self.contents.fresh(f"{name}_{own.getId().removesuffix(LOCAL_MARK)}")
            self.add(local, Variable("local parameter", number(own.getValue()) if own.isSetValue() else None, True))
            hidden[own.getId()] = value_of(local)
        self.variables[name].rule = self.value(law, ChainMap(hidden, scope) if hidden else scope)
        changes = self.contents.reactions[name] = []
        for sign, own in _references(reaction):
            species = self.find(own.getSpecies(), "species")
            count = self.value(own.getStoichiometryMath())
            if own.isSetId() and self.model.getLevel() > 2:
                count = value_of(own.getId())
            if species.boundary:
                continue
            if species.constant or species.rule is not None or species.rate is not None:
                raise InputError(
                    f"it changes {quoted(own.getSpecies())}, which is constant or has a rule. "
                    'Give that species boundaryCondition="true".'
                )
            if (count := count or _count(own)) is None:
                raise InputError(f"the stoichiometry of {quoted(own.getSpecies())} has no value. Give it one.")
            changes.append(Change(own.getSpecies(), sign, count))


def _references(reaction: Any) -> list[tuple[int, Any]]:
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    return [(sign, own) for sign, side in sides for own in _each(side)]


def _count(reference: Any) -> Expr | None:
    """libsbml turns a Level 2 stoichiometryMath that is one rational number into a count and a denominator."""
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        return None
    return number(reference.getStoichiometry()) / const(reference.getDenominator())
