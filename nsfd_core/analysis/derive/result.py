"""The function `derive` and its result, which chooses a writer for the scheme and assembles the report."""

from __future__ import annotations

from typing import Any

import numpy as np

from nsfd_core.analysis.derive.derivation import ModelWriter, NsfdWriter, SchemeWriter, breakpoints, delays
from nsfd_core.analysis.derive.fractional import FractionalWriter
from nsfd_core.analysis.derive.indexed import IndexedModelWriter, IndexedNsfdWriter, NsfdRulesWriter
from nsfd_core.analysis.derive.indexed_model import IndexedModel
from nsfd_core.analysis.derive.indexed_stages import IndexedFlows, IndexedStages
from nsfd_core.analysis.derive.indices import NoIndexedForm
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.locally_exact import LocallyExactWriter
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.pesn import PesnWriter
from nsfd_core.analysis.derive.properties import MOST_STATES, Verdict, judge
from nsfd_core.analysis.derive.stages import Stages
from nsfd_core.analysis.derive.standalone import python_source
from nsfd_core.errors import InputError, unknown
from nsfd_core.expr.graph import TIME, H, gc_paused
from nsfd_core.expr.numeric import evaluate
from nsfd_core.expr.routines import written_out
from nsfd_core.lazy import lazy
from nsfd_core.model.files import as_model
from nsfd_core.model.memory.declaration import refuse_memory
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
_CAPUTO_DESCRIPTIONS = {
    "nsfd": "the nonstandard L1 scheme for Caputo derivatives",
    "grunwald-letnikov": "the nonstandard Grunwald-Letnikov scheme for Caputo derivatives",
}


class Derivation:
    """A scheme written out for one model, as `derive` returns it.

    Printing it gives a report: a summary, the difference equations with their derivation, and the results of the
    scheme's checks. `latex` gives the same report for a paper, `python` gives the scheme as code, and
    `as_dict` gives the results as data. The checks run when the report or the results are first asked for.

    Attributes:
        model: The model, with the parameters and initial values that were given to `derive`.
        method: The name of the scheme.
        denominator: The expression that replaces the scheme's denominator, or None.

    Example:
        >>> from nsfd_core import derive
        >>> result = derive("examples/predator_prey.toml")
        >>> stability = result.as_dict()["properties"]["stability"]
        >>> stability["status"], round(stability["h"], 3)
        ('fails', 1.0)
    """

    def __init__(self, model: Model, method: str, denominator: str | None) -> None:
        self.model, self.method, self.denominator = model, method, denominator
        self._given = None if denominator is None else given_denominator(model.system, denominator)
        self._order = SCHEMES[method].order or 1
        if method == "locally-exact":  # Building its step refuses a given denominator or too large a model at once.
            SCHEMES[method].step(model.system.piecewise, denominator)

    def __reduce__(self) -> tuple[Any, ...]:
        return Derivation, (self.model, self.method, self.denominator)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle of release feeadcc. It also holds intermediate results, which are dropped and recomputed."""
        Derivation.__init__(self, state["model"], state["method"], state["denominator"])

    @lazy
    def _q(self) -> float | None:
        """The stability bound q of a pesn scheme, or None for another scheme."""
        table = np.array([self.model.p + self.model.y0])
        return float(spectral_bound(self._order, self.model.system, table)[0]) if "pesn" in self.method else None

    @lazy
    def _verdict(self) -> Verdict:
        return judge(self.model, self.method, self.denominator)

    def __repr__(self) -> str:
        return self._report(Plain)

    def latex(self) -> str:
        """Write the report as LaTeX.

        Returns:
            A fragment to include in a document that loads the package amsmath.

        Example:
            >>> from nsfd_core import derive
            >>> "{align*}" in derive("examples/seir.toml").latex()
            True
        """
        return self._report(Latex) + "\n"

    def python(self) -> str:
        """Write the scheme as a Python module that needs only the standard library.

        Returns:
            The source of a module with `STATES` (the names of the states), `START` (their initial values) and
            `step(t, y, h, **parameters)`, which returns the state after one step.

        Raises:
            InputError: If the model has delays, Caputo derivatives, a time series, or an event that has a trigger or
                sets a parameter.

        Example:
            >>> from nsfd_core import derive
            >>> module = {}
            >>> exec(derive("rsv").python(), module)
            >>> round(sum(module["step"](0.0, module["START"], 0.1)), 6)
            1.0
        """
        refuse_memory(self.model.system, "derive --python", "Use --latex, or text.")
        return python_source(self.model, self.method, self.denominator)

    def as_dict(self) -> dict[str, Any]:
        """Give the results as data, as `nsfd derive --json` prints them.

        Returns:
            A dictionary. `properties` has the `status`, the `summary` and the first failing step size `h` of each
            check, and `advice` says what to do about a failure. `order` is None if a denominator was given. `q` and
            `phi_bound` (1/Q at the initial values) are None except for a pesn scheme. `text` is the report. The keys
            `model`, `method`, `parameters` and `denominator` record the request, and `format` is 1.

        Example:
            >>> from nsfd_core import derive
            >>> round(derive("examples/predator_prey.toml", "pesn1").as_dict()["q"], 3)
            2.4
        """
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
        system, verdict = self.model.system, self._verdict
        with gc_paused():
            writer = self._writer(notation)
            write = writer.write
            summary = {"Scheme": f"{self.method}, {self._description(write)}.", **writer.summary()}
            parts = [write.title(self.model.name, f"The scheme {self.method}"), write.heading("Summary")]
            parts += [write.entry(f"{label}: {text}") for label, text in summary.items() if text]
            parts += [*verdict.summary(write), *writer.sections()]
            parts += delays(system, notation(system)) if system.lags else ()
        return "\n".join([*parts, *breakpoints(system, write), *verdict.details(write, self.model.parameters)])

    def _description(self, write: Plain) -> str:
        close = write.formula(f"{write.math(H)} + O({write.math(H ** (self._order + 1))})")
        order = f"Its order is {self._order}" + f" if the given denominator is {close}" * (self._given is not None)
        if self.model.system.memory.orders:
            return f"{_CAPUTO_DESCRIPTIONS[self.method]}. {order}, but lower near the initial time"
        return f"{_DESCRIPTIONS[self.method]}. {order}"

    def _writer(self, notation: type[Plain]) -> SchemeWriter:
        system, given = self.model.system, self._given
        if system.memory.orders:
            return FractionalWriter(system, notation(system), self.method, given)
        flows, stages = self._with_indices
        indexed = IndexedModelWriter(flows, notation(flows.model.heads)) if flows else None
        if self.method == "nsfd" and indexed:
            return IndexedNsfdWriter(indexed, given, stages) if stages else NsfdRulesWriter(indexed, given)
        common = indexed or ModelWriter(system, notation(system))
        if self.method == "nsfd":
            return NsfdWriter(common, given, Stages(system.piecewise, given))
        if self._q is None:
            return LocallyExactWriter(common)
        given = flows.model.with_indices(given, H) if flows and given else given
        return PesnWriter(common, self._order, self._q, self._initial_Q(self._q), given)

    def _initial_Q(self, q: float) -> float:
        """The bound Q of a pesn scheme, at the model's initial values and t = 0."""
        model = self.model
        values = model.bindings | dict(zip(model.system.y, model.y0, strict=True)) | {TIME: 0.0, TUNED: q}
        return float(evaluate(written_out([pesn.bounds(model.system)[1]]), values)[0])

    @lazy
    def _with_indices(self) -> tuple[IndexedFlows | None, IndexedStages | None]:
        """The model's flows and the equations of nsfd with their indices, each None if it has no indexed form.

        A small model whose scheme has no indexed form gets neither, so that its report lists every member instead.
        """
        system, flows = self.model.system, None
        form, tables = system.indexed_form, self.model.tables
        if form is None and system.arrays and tables:  # A model that release feeadcc pickled has no indexed form.
            form = read_indexed_form(tables, system.naming)
        if form is None:
            return None, None
        try:
            flows = IndexedFlows(IndexedModel(system, form))
            return flows, IndexedStages(flows, self._given) if self.method == "nsfd" else None
        except NoIndexedForm:
            return flows if len(system.y) > MOST_STATES else None, None


def derive(
    model: Model | PathLike,
    method: str = "nsfd",
    *,
    parameters: Values | None = None,
    initial: Values | None = None,
    denominator: str | None = None,
) -> Derivation:
    """Write out a positive scheme for a model, and check which of the model's properties it preserves.

    The checks are those of `audit`, at the model's parameter values. They are skipped for a model of more than 30
    states.

    Args:
        model: A `Model`, the path of a model file, or a catalog name such as "rsv".
        method: "nsfd", "locally-exact", "pesn1", "pesn2" or "pesn3". A model with delays takes only "nsfd", and a
            model with Caputo derivatives takes "nsfd" or "grunwald-letnikov".
        parameters: Values by name that replace the model's parameters.
        initial: Values by name that replace the model's initial values.
        denominator: An expression in h and the parameters that replaces the scheme's denominator, such as
            "1 - exp(-h)". The scheme's consistency and positivity are then checked too.

    Returns:
        A `Derivation`. Print it to read the report.

    Raises:
        InputError: If the method is not one of these, or does not take this model or a denominator.

    Example:
        >>> from nsfd_core import derive
        >>> report = str(derive("examples/seir.toml"))
        >>> for line in report.splitlines():
        ...     if "Denominator:" in line or "(R_next" in line:
        ...         print(line.strip())
        Denominator: phi = (exp(mu*h) - 1)/mu, where h is the step size.
        (R_next - R)/phi = gamma*I_next - mu*R_next
    """
    model = as_ordinary(as_model(model).replace(parameters, initial))
    system, asked = model.system, f"the derived method {method}"
    if system.memory.orders:
        if system.lags:
            raise InputError('no fixed-step scheme takes both delays and Caputo derivatives. Use solve with "auto".')
        if method not in _CAPUTO_DESCRIPTIONS:
            refuse_memory(system, asked, 'Use "nsfd" or "grunwald-letnikov".')
        return Derivation(model, method, denominator)
    if method != "nsfd":
        refuse_memory(system, asked, 'Use "nsfd".')
    method = "nsfd" if method == "grunwald-letnikov" else method  # They differ only for Caputo derivatives.
    if method not in _DESCRIPTIONS:
        raise InputError(f"{unknown('derived method', method, _DESCRIPTIONS)} To check any other scheme, use audit.")
    return Derivation(model, method, denominator)
