"""What `analyse --global` and `audit --global` report, as data and as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from nsfd_core.analysis.audit.assumptions import assumed
from nsfd_core.analysis.audit.checks import notes_on_parameters
from nsfd_core.analysis.audit.claims import HAS_SOLUTION
from nsfd_core.analysis.audit.finding import Finding, Witness, replay
from nsfd_core.analysis.audit.region import AuditSpace
from nsfd_core.analysis.derive.notation import Plain, printable, wrapped
from nsfd_core.analysis.equilibria.autonomous import with_system
from nsfd_core.analysis.lyapunov.cases import Case
from nsfd_core.analysis.lyapunov.difference_form import lasting_assumptions
from nsfd_core.analysis.lyapunov.portrait import Portrait
from nsfd_core.analysis.lyapunov.theorem import PLACEHOLDER_SCHEME, Theorem, function_of, functional_of
from nsfd_core.analysis.lyapunov.theorem_text import TheoremWriter, memory_limits
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.errors import InputError, quoted
from nsfd_core.expr.graph import ZERO, Expr, H, gc_paused, symbols_in
from nsfd_core.expr.printing import to_text
from nsfd_core.lazy import lazy
from nsfd_core.model.memory.declaration import refuse_memory, simplify_memory
from nsfd_core.model.memory.without_memory import Separated, without_memory
from nsfd_core.model.model import Model

_MOST_OUTLINED = 12  # for a model with more states, V is given only in the JSON
_LONGEST_LINE = 2000


class GlobalStability:
    """The report of `analyse --global`. The assumptions `texts` are checked at once; the proof is made on demand."""

    def __init__(self, model: Model, for_all: bool, texts: Sequence[str]) -> None:
        if model.system.has_memory and not (model.p and (for_all or texts)):
            model = with_system(model, simplify_memory(model.system, model.p))
        if model.system.lags and not Separated.of(model.system).delays:  # only an output uses a delay
            model = with_system(model, without_memory(model.system))
        self.model, self.texts = model, texts
        self._space = AuditSpace(*assumed(StepMap(model, PLACEHOLDER_SCHEME), texts, for_all))
        for fact in self._space.region.given:
            if not symbols_in(fact) <= model.bindings.keys():
                raise InputError(
                    f"assumption {quoted(to_text(fact).replace('step.', ''))}: global stability covers all initial "
                    "values and times, so an assumption must be on the parameters alone. Leave out the states, t and h."
                )

    @lazy
    def theorem(self) -> Theorem:
        with gc_paused():
            return Theorem(self._space, of_scheme=False)

    @property
    def _witness(self) -> dict[str, Any] | None:
        found, refuter = self.theorem.refutation, self.theorem.refuter
        if found is None or refuter is None:
            return None
        model, until = refuter.space.model, found.end
        state = dict(zip(model.states, found.start.tolist(), strict=True))
        line = replay(model, ["--rtol", "1e-10"], until, state | model.parameters)
        return {"state": state, "parameters": model.parameters, "t": 0.0, "until": until, "replay": line}

    def _notes(self) -> list[str]:
        if not self._space.free:
            return []
        limits = (f"It is assumed that {limit}." for limit in memory_limits(self.model.system, to_text))
        return [*notes_on_parameters(self._space.model, self.model), *limits]

    def as_dict(self) -> dict[str, Any]:
        theorem = self.theorem
        scope = {"for_all": bool(self._space.free), "assume": list(self.texts), "notes": self._notes()}
        verdict = {"status": theorem.status, "summary": theorem.summary, "witness": self._witness}
        return verdict | _details(theorem) | scope

    def text(self) -> str:
        theorem = self.theorem
        lines = [f"\nGlobal stability: {theorem.status}", wrapped(printable(theorem.summary))]
        lines += [wrapped(printable("Assuming " + "; ".join(self.texts) + "."))] * bool(self.texts)
        lines += [*map(wrapped, self._notes()), *_outline(theorem).splitlines()]
        if (witness := self._witness) and self.model.system.memory.history:
            lines.append("  The counterexample has a constant history. To replay it, remove [history] from the model.")
        if witness and len(witness["replay"]) <= _LONGEST_LINE:
            lines.append(f"  Replay: {witness['replay']}")
        elif witness:
            lines.append("  --json has the command that replays the counterexample.")
        elif any(case.proof for case in theorem.cases):
            lines.append("  --latex writes out the proof.")
        return "\n".join(lines)

    def portrait(self) -> Portrait:
        return Portrait.of(self.theorem)


def of_scheme(space: AuditSpace) -> tuple[Finding, Portrait]:
    """The finding of `audit --global` for the scheme in `space`, and the data for its figure."""
    refuse_memory(space.model.system, "audit --global", "For the model itself, use analyse --global.")
    theorem, witness, assumptions = Theorem(space, of_scheme=True), None, list[str]()
    if (found := theorem.refutation) is not None and theorem.refuter is not None and found.h is not None:
        step = theorem.refuter.space.step
        witness = Witness.at(step, step.point(found.start.tolist(), found.h), max(1, round(found.end / found.h)))
    if theorem.status == "proved":
        facts = [to_text(fact).replace("step.", "") for fact in lasting_assumptions(space)]
        facts += [f"{name} = {value}" for name, value in space.region.tied.items()]
        values = ["the parameters have the values given"] * (bool(space.model.p) and not space.free)
        assumptions = ["h > 0", *facts, *values, HAS_SOLUTION]
    details = _details(theorem) | {"outline": _outline(theorem)}
    return Finding(theorem.status, theorem.summary, tuple(assumptions), witness, details), Portrait.of(theorem)


def _text(theorem: Theorem, root: Expr | None) -> str | None:
    return None if root is None else to_text(root, {H: "step.h" if "h" in theorem.model.system.scope else "h"})


def _details(theorem: Theorem) -> dict[str, Any]:
    return {
        "equilibrium": theorem.equilibrium,
        "function": _text(theorem, theorem.function),
        **_functional(theorem, theorem.given_case if theorem.status == "proved" else None),
        "region": None if theorem.status == "not-applicable" else theorem.region,
        "cases": [_case(theorem, case) for case in theorem.cases] if theorem.refutation is None else [],
    }


def _functional(theorem: Theorem, case: Case | None) -> dict[str, Any]:
    """The JSON entry for a Lyapunov functional, which only a model with delays has."""
    if not theorem.model.system.lags:
        return {}
    if not (case and case.proof and not case.proof.dynamics.limiting and (parts := functional_of(case))):
        return {"functional": None}
    present = to_text(parts.pop(ZERO))
    integrals = [{"delay": to_text(delay), "integrand": to_text(integrand)} for delay, integrand in parts.items()]
    return {"functional": {"present": present, "integrals": integrals}}


def _case(theorem: Theorem, case: Case) -> dict[str, Any]:
    proof = TheoremWriter(theorem, Plain(theorem.model.system)).writer(case).parts() if case.proof else None
    decreases = case.proof is not None and not case.proof.dynamics.limiting
    return {
        "conditions": [f"{to_text(t.value)} {'>' if above else '<='} 1" for t, above in case.thresholds],
        "proved": case.proved,
        "reason": case.reason,
        "formulas": {theorem.model.states[i]: to_text(formula) for i, formula in case.formulas.items()},
        "function": _text(theorem, function_of(case)) if decreases else None,
        **_functional(theorem, case),
        "proof": None if proof is None else "\n".join(proof),
    }


def _outline(theorem: Theorem) -> str:
    """The short form of the proof for the text report: V and its derivative, for each case."""
    if theorem.refutation is not None or not any(case.proof for case in theorem.cases):
        return ""
    if len(theorem.model.states) > _MOST_OUTLINED:
        return "  --json has the Lyapunov function."
    return "\n".join(TheoremWriter(theorem, Plain(theorem.model.system)).outline())
