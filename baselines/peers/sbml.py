"""Writes a workload's equations as an SBML document for libRoadRunner, by evaluating them on symbolic values."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

_TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
_DOCUMENT = """\
<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="workload">
<listOfCompartments><compartment id="whole" size="1" constant="true"/></listOfCompartments>
<listOfSpecies>{species}</listOfSpecies>
<listOfParameters>{parameters}</listOfParameters>
<listOfReactions>{reactions}</listOfReactions>
</model></sbml>
"""


@dataclass(frozen=True)
class _Sum:
    """Terms in MathML, each with its coefficient. A product is not multiplied out, so it is computed once."""

    terms: dict[str, float]

    @property
    def text(self) -> str:
        parts = [term if c == 1 else _apply("times", _number(c), term) for term, c in self.terms.items()]
        return parts[0] if len(parts) == 1 else _apply("plus", *parts)

    def __add__(self, other: _Sum | float) -> _Sum:
        more = other.terms if isinstance(other, _Sum) else {_number(other): 1.0}
        return _Sum(self.terms | {term: self.terms.get(term, 0.0) + c for term, c in more.items()})

    def __mul__(self, other: _Sum | float) -> _Sum:
        if isinstance(other, _Sum):
            return _Sum({_apply("times", self.text, other.text): 1.0})
        return _Sum({term: c * float(other) for term, c in self.terms.items()})

    def __neg__(self) -> _Sum:
        return self * -1

    def __sub__(self, other: _Sum | float) -> _Sum:
        return self + -other

    def __rsub__(self, other: float) -> _Sum:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


def document(equations: Callable[[Any], Callable[..., None]], y0: Sequence[float], p: Sequence[float]) -> str:
    """The SBML text. Each distinct term is a reaction, since libRoadRunner takes the Jacobian's sparsity from those."""
    states, values = ([_Sum({f"<ci>{x}{k}</ci>": 1.0}) for k in range(n)] for x, n in (("y", len(y0)), ("p", len(p))))
    dy = [_Sum({})] * len(y0)
    functions = SimpleNamespace(cos=lambda x: _Sum({_apply("cos", x.text): 1.0}))
    equations(functions)(dy, _Sum({_TIME: 1.0}), states, values)
    changes: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for k, rhs in enumerate(dy):
        for rate, c in rhs.terms.items():
            changes[rate][f"y{k}"] = c
    amount = 'compartment="whole" hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"'
    return _DOCUMENT.format(
        species="".join(f'<species id="y{k}" initialAmount="{float(x)!r}" {amount}/>' for k, x in enumerate(y0)),
        parameters="".join(f'<parameter id="p{k}" value="{float(x)!r}" constant="true"/>' for k, x in enumerate(p)),
        reactions="\n".join(_reaction(k, rate, change) for k, (rate, change) in enumerate(changes.items())),
    )


def _reaction(number: int, rate: str, change: dict[str, float]) -> str:
    reference = '<speciesReference species="{}" stoichiometry="{!r}" constant="true"/>'.format
    unchanged = sorted(set(re.findall(r"<ci>(y\d+)</ci>", rate)) - {name for name, c in change.items() if c})
    parts = {
        "Reactants": [reference(name, -c) for name, c in change.items() if c < 0],
        "Products": [reference(name, c) for name, c in change.items() if c > 0],
        "Modifiers": [f'<modifierSpeciesReference species="{name}"/>' for name in unchanged],
    }
    lists = "".join(f"<listOf{kind}>{''.join(items)}</listOf{kind}>" for kind, items in parts.items() if items)
    law = f'<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">{rate}</math></kineticLaw>'
    return f'<reaction id="r{number}" reversible="true">{lists}{law}</reaction>'


def _apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def _number(value: float) -> str:
    return f"<cn>{float(value)!r}</cn>"
