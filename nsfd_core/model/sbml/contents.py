"""The mathematics of a flattened SBML model, checked and copied out of libsbml into plain Python objects."""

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
    """An SBML element that has an id and a value: a compartment, species, parameter, stoichiometry or reaction.

    Attributes:
        kind: Which of those it is, as messages name it.
        value: The size, initial amount, initial concentration or value that the file gives.
        constant: SBML's attribute `constant`.
        initial: Its initial assignment.
        rule: Its assignment rule, or the kinetic law of a reaction.
        rate: Its rate rule.
        assigned: Whether an event assigns to it.
        compartment: For a species, the id of its compartment.
        per_size: For a species, whether its id means a concentration, and not an amount, in formulas.
        given_per_size: For a species, whether `value` is a concentration.
        boundary: For a species, SBML's `boundaryCondition`: reactions do not change it.
        conversion: For a species, its conversion factor.
    """

    kind: str
    value: Expr | None = None
    constant: bool = False
    initial: Expr | None = None
    rule: Expr | None = None
    rate: Expr | None = None
    assigned: bool = False
    compartment: str = ""
    per_size: bool = False
    given_per_size: bool = False
    boundary: bool = False
    conversion: Expr = ONE


class Participant(NamedTuple):
    """A reactant (`sign` -1) or a product (`sign` 1) of a reaction, with its stoichiometry `units`."""

    species: str
    sign: int
    units: Expr


class SbmlEvent(NamedTuple):
    """An SBML event, with its assignments in `sets` by id.

    The other fields are as in `Event`, but `priority` may be None.
    """

    when: Expr
    delay: Expr
    priority: Expr | None
    sets: dict[str, Expr]
    at_start: bool
    persistent: bool
    read_at_trigger: bool


@dataclass
class Contents:
    """One SBML model: its variables and reactions by id, its events and its constraints.

    `taken` has every name in use.
    """

    name: str
    variables: dict[str, Variable] = field(default_factory=dict)
    reactions: dict[str, list[Participant]] = field(default_factory=dict)
    events: list[SbmlEvent] = field(default_factory=list)
    constraints: list[Expr] = field(default_factory=list)
    taken: set[str] = field(default_factory=set)

    @lazy
    def nodes(self) -> list[Expr]:
        """Every subexpression of the formulas of the variables, events and stoichiometries."""
        parts = [part for v in self.variables.values() for part in (v.value, v.initial, v.rule, v.rate)]
        parts += [part for e in self.events for part in (e.when, e.delay, e.priority, *e.sets.values())]
        parts += [change.units for changes in self.reactions.values() for change in changes]
        return walk(filter(None, parts))

    @lazy
    def has_delay(self) -> bool:
        return any(node.op == "lag" for node in self.nodes)

    def fresh(self, name: str) -> str:
        """Reserve and return an unused name: `name`, with underscores appended if it is taken."""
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
    for element in _each(items):
        if found.setdefault(element.getId(), element) is not element:
            raise InputError(f"the {element.getElementName()} id {quoted(element.getId())} is used twice. Keep one.")
    return found


class _Reader:
    """Fills `contents` from a libsbml model, with one method for each kind of SBML element."""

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
            raise InputError(f"the {variable.kind} id {quoted(name)} is used twice, or is not a valid id. Change it.")
        self.variables[name] = variable

    def declare(self, reactions: list[Any]) -> None:
        for item in _each(self.model.getListOfCompartments()):
            size = number(item.getSize()) if item.isSetSize() else None
            self.add(item.getId(), Variable("compartment", size, item.getConstant()))
        for item in _each(self.model.getListOfSpecies()):
            self.add(item.getId(), Variable("species", None, item.getConstant(), boundary=item.getBoundaryCondition()))
        for item in _each(self.model.getListOfParameters()):
            value = number(item.getValue()) if item.isSetValue() else None
            self.add(item.getId(), Variable("parameter", value, item.getConstant()))
        for reaction in reactions:
            self.add(reaction.getId(), Variable("reaction"))
            for _, item in _references(reaction):
                if item.isSetId() and self.model.getLevel() > 2:  # in Level 2, formulas cannot use this id
                    self.add(item.getId(), Variable("stoichiometry", _count(item), item.getConstant()))

    def value(self, holder: Any, scope: Scope | None = None) -> Expr | None:
        """The formula of an element, or None if it has no math.

        Level 3 allows that, and the element then has no effect.
        """
        if holder is None or not holder.isSetMath():
            return None
        return as_value(self.translate(holder.getMath(), self.scope if scope is None else scope))

    def find(self, name: str, *kinds: str) -> Variable:
        if name not in self.variables or self.variables[name].kind not in kinds:
            fitting = [other for other, variable in self.variables.items() if variable.kind in kinds]
            raise unknown(kinds[0] if len(kinds) == 1 else "variable", name, fitting)
        return self.variables[name]

    def target(self, name: str, changed: bool = True) -> Variable:
        """The variable that a rule or an assignment sets.

        `changed` is False for an initial assignment, which may set a constant.
        """
        variable = self.find(name, "compartment", "species", "parameter", "stoichiometry")
        if changed and variable.constant:
            raise InputError(f'{quoted(name)} is constant, and is changed here. Give it constant="false".')
        if variable.rule is not None:
            raise InputError(f"{quoted(name)} already has an assignment rule. Keep one of the two.")
        return variable

    def species(self, species: Any) -> None:
        variable = self.variables[species.getId()]
        variable.compartment = species.getCompartment()
        self.find(variable.compartment, "compartment")
        point = self.model.getCompartment(variable.compartment).getSpatialDimensionsAsDouble() == 0
        sizeless = point and (self.model.getLevel() == 2 or self.variables[variable.compartment].value is None)
        variable.per_size = not (species.getHasOnlySubstanceUnits() or sizeless)
        variable.given_per_size = species.isSetInitialConcentration()
        if variable.given_per_size and species.isSetInitialAmount():
            raise InputError("it has an initialAmount and an initialConcentration. Keep one.")
        if variable.given_per_size or species.isSetInitialAmount():
            given = species.getInitialConcentration() if variable.given_per_size else species.getInitialAmount()
            variable.value = number(given)
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            self.find(factor, "parameter")
            variable.conversion = value_of(factor)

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
                        raise InputError("this id has two initial assignments. Keep one.")
                    variable.initial = math

    def event(self, event: Any) -> None:
        sets = {}
        for assignment in _each(event.getListOfEventAssignments()):
            if (math := self.value(assignment)) is not None:
                if (name := assignment.getVariable()) in sets:
                    raise InputError(f"it assigns to {quoted(name)} twice. Keep one.")
                self.target(name).assigned, sets[name] = True, math
        trigger, level_2 = event.getTrigger(), self.model.getLevel() == 2
        has_trigger = trigger is not None and trigger.isSetMath()
        self.contents.events.append(SbmlEvent(
            as_condition(self.translate(trigger.getMath(), self.scope)) if has_trigger else FALSE,
            self.value(event.getDelay()) or ZERO, self.value(event.getPriority()), sets,
            at_start=has_trigger and not level_2 and not trigger.getInitialValue(),
            persistent=level_2 or not has_trigger or trigger.getPersistent(),
            read_at_trigger=event.getUseValuesFromTriggerTime(),
        ))  # fmt: skip

    def reaction(self, reaction: Any) -> None:
        if reaction.isSetFast() and reaction.getFast():
            raise InputError('a fast reaction is not supported. Give it fast="false" and large rate constants.')
        name, law, scope = reaction.getId(), reaction.getKineticLaw(), self.scope
        if law is None or not law.isSetMath():
            raise InputError("it has no kinetic law (kineticLaw), so its rate is not known. Give it one.")
        local_ids = {}
        listed = law.getListOfParameters() if self.model.getLevel() == 2 else law.getListOfLocalParameters()
        for item in _by_id(listed).values():
            local = self.contents.fresh(f"{name}_{item.getId().removesuffix(LOCAL_MARK)}")
            self.add(local, Variable("local parameter", number(item.getValue()) if item.isSetValue() else None, True))
            local_ids[item.getId()] = value_of(local)
        self.variables[name].rule = self.value(law, ChainMap(local_ids, scope) if local_ids else scope)
        changes = self.contents.reactions[name] = []
        for sign, item in _references(reaction):
            species = self.find(item.getSpecies(), "species")
            count = self.value(item.getStoichiometryMath())
            if item.isSetId() and self.model.getLevel() > 2:
                count = value_of(item.getId())
            if species.boundary:
                continue
            if species.constant or species.rule is not None or species.rate is not None:
                raise InputError(
                    f"it changes {quoted(item.getSpecies())}, which is constant or has a rule. "
                    'Give that species boundaryCondition="true".'
                )
            if (count := count or _count(item)) is None:
                raise InputError(f"the stoichiometry of {quoted(item.getSpecies())} has no value. Give it one.")
            changes.append(Participant(item.getSpecies(), sign, count))


def _references(reaction: Any) -> list[tuple[int, Any]]:
    """Pairs (sign, species reference) for a reaction, with the sign -1 for a reactant and 1 for a product."""
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    return [(sign, reference) for sign, side in sides for reference in _each(side)]


def _count(reference: Any) -> Expr | None:
    """The stoichiometry of a species reference, or None if it has none.

    libsbml turns a Level 2 stoichiometryMath that is a single rational number into a stoichiometry and a denominator.
    """
    if reference.getLevel() > 2 and not reference.isSetStoichiometry():
        return None
    return number(reference.getStoichiometry()) / const(reference.getDenominator())
