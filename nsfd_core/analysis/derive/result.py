"""`derive`, and its result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from nsfd_core.analysis.derive.derivation import ModelWriter, NsfdWriter, SchemeWriter, breakpoints
from nsfd_core.analysis.derive.indexed import IndexedModelWriter, IndexedNsfdWriter, NsfdRulesWriter
from nsfd_core.analysis.derive.indexed_stages import Balance, IndexedStages
from nsfd_core.analysis.derive.indices import Uneven
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.locally_exact import LocallyExactWriter
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.outline import Outline
from nsfd_core.analysis.derive.pesn import PesnWriter
from nsfd_core.analysis.derive.properties import MOST_STATES, Verdict, judge
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.errors import InputError, unknown
from nsfd_core.expr.graph import TIME, H, building
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.routines import written_out
from nsfd_core.lazy import lazy
from nsfd_core.model.files import as_model
from nsfd_core.model.model import Model, Values, as_ordinary
from nsfd_core.model.reading.indexed_form import read_indexed_form
from nsfd_core.schemes import pesn
from nsfd_core.schemes.spectral_bound import spectral_bound
from nsfd_core.schemes.step import TUNED, given_denominator
from nsfd_core.schemes.table import SCHEMES
from nsfd_core.storage import PathLike

_DESCRIPTIONS = {
    "nsfd": "a nonstandard finite difference scheme built from the model's flows",
    "locally-exact": "the exponential Rosenbrock-Euler method, modified to stay positive",
    "pesn1": "a positive and elementary stable nonstandard form of Euler's method",
    "pesn2": "a positive and elementary stable nonstandard form of Heun's method",
    "pesn3": "a positive and elementary stable nonstandard form of Shu and Osher's method",
}


class Derivation:
    """A scheme written out for a model. It prints as text; `latex()` and `python()` give its other forms."""

    def __init__(self, model: Model, method: str, denominator: str | None) -> None:
        self.model, self.method, self.denominator = model, method, denominator
        self._given = None if denominator is None else given_denominator(model.system, denominator)
        self._order = SCHEMES[method].order or 1
        if method == "locally-exact":  # it refuses a denominator, and a large model
            SCHEMES[method].step(model.system.piecewise, denominator)

    def __reduce__(self) -> tuple[Any, ...]:
        return Derivation, (self.model, self.method, self.denominator)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release feeadcc pickled its working too, which is done again here."""
        Derivation.__init__(self, state["model"], state["method"], state["denominator"])

    @lazy
    def _q(self) -> float | None:
        table = np.array([self.model.p + self.model.y0])
        return float(spectral_bound(self._order, self.model.system, table)[0]) if "pesn" in self.method else None

    @lazy
    def _verdict(self) -> Verdict:
        return judge(self.model, self.method, self.denominator)

    def __repr__(self) -> str:
        return self._report(Plain)

    def latex(self) -> str:
        """A fragment for \\input, which needs amsmath."""
        return self._report(Latex) + "\n"

    def python(self) -> str:
        """A module that needs only the standard library."""
        return python_source(self.model, self.method, self.denominator)

    def as_dict(self) -> dict[str, Any]:
        properties, advice = self._verdict
        bound = None if self._q is None else self._initial_Q(self._q)
        return {
            "format": 1,
            "model": self.model.source or self.model.name or "the model",
            "method": self.method,
            "parameters": self.model.parameters,
            "denominator": self.denominator,
            "order": self._order if self.denominator is None else None,
            "q": self._q,
            "phi_bound": 1 / bound if bound and bound > 1e-300 else None,
            "properties": {name: found._asdict() for name, found in properties.items()},
            "advice": advice,
            "text": repr(self),
        }

    def _report(self, notation: type[Plain]) -> str:
        verdict = self._verdict
        with building():
            writer = self._writer(notation)
            write = writer.write
            summary = {"Scheme": f"{self.method}, {self._description(write)}.", **writer.summary()}
            parts = [write.title(self.model.name, f"The scheme {self.method}"), write.heading("Summary")]
            parts += [write.entry(f"{label}: {text}") for label, text in summary.items() if text]
            parts += [*verdict.summary(write), *writer.sections(), *self._further_sections(notation)]
        return "\n".join([*parts, *breakpoints(self.model.system, write), *verdict.details(write)])

    def _description(self, write: Plain) -> str:
        return f"{_DESCRIPTIONS[self.method]}. {self._order_claim(write)}"

    def _order_claim(self, write: Plain) -> str:
        close = write.formula(f"{write.math(H)} + O({write.math(H ** (self._order + 1))})")
        return f"Its order is {self._order}" + f" if the given denominator is {close}" * (self._given is not None)

    def _writer(self, notation: type[Plain]) -> SchemeWriter:
        system, given, (balance, stages) = self.model.system, self._given, self._with_indices
        indexed = IndexedModelWriter(balance, notation(balance.outline.heads)) if balance else None
        if self.method == "nsfd" and indexed:
            return IndexedNsfdWriter(indexed, given, stages) if stages else NsfdRulesWriter(indexed, given)
        if self.method == "nsfd":
            return NsfdWriter(system, notation(system), given, Stages(system.piecewise, given))
        model = indexed or ModelWriter(system, notation(system))
        if self._q is None:
            return LocallyExactWriter(model)
        given = balance.outline.with_picks(given, H) if balance and given else given
        return PesnWriter(model, self._order, self._q, self._initial_Q(self._q), given)

    def _initial_Q(self, q: float) -> float:
        """The bound Q of a pesn scheme, at the model's initial values and t = 0."""
        model = self.model
        values = model.bindings | dict(zip(model.system.y, model.y0, strict=True)) | {TIME: 0.0, TUNED: q}
        return float(evaluate(written_out([pesn.bounds(model.system)[1]]), values)[0])

    def _further_sections(self, notation: type[Plain]) -> Iterable[str]:
        return ()

    @lazy
    def _with_indices(self) -> tuple[Balance | None, IndexedStages | None]:
        """The model and the scheme nsfd, as far as they can be told with indices; neither, to list every member."""
        system, balance = self.model.system, None
        form, tables = system.indexed_form, self.model.tables
        if form is None and system.arrays and tables:  # a model pickled by release feeadcc
            form = read_indexed_form(tables, system.naming)
        if form is None:
            return None, None
        try:
            balance = Balance(Outline(system, form))
            return balance, IndexedStages(balance, self._given) if self.method == "nsfd" else None
        except Uneven:
            return balance if len(system.y) > MOST_STATES else None, None


def derive(
    model: Model | PathLike,
    method: str = "nsfd",
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
) -> Derivation:
    """The scheme "nsfd", "locally-exact", "pesn1", "pesn2" or "pesn3" for `model`, with what holds of it there.

    The keywords are those of `solve`. Print the result to read it.
    """
    model = as_ordinary(as_model(model).replace(parameters, initial))
    if model.system.memory.orders:
        from nsfd_core.analysis.derive.fractional import FractionalDerivation

        return FractionalDerivation(model, method, denominator)
    if model.system.lags:
        from nsfd_core.analysis.derive.delayed import DelayedDerivation

        return DelayedDerivation(model, method, denominator)
    method = "nsfd" if method == "grunwald-letnikov" else method  # as it is at order 1
    if method not in _DESCRIPTIONS:
        raise InputError(f"{unknown('derived method', method, _DESCRIPTIONS)} To check any other scheme, use audit.")
    return Derivation(model, method, denominator)
