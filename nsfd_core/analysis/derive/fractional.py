"""The writer of the report on a positive scheme for a model with Caputo derivatives."""

from __future__ import annotations

from collections.abc import Iterator

from nsfd_core.analysis.derive import derivation
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.errors import listing
from nsfd_core.expr.graph import ONE, Expr, H, symbol, total
from nsfd_core.model.memory.declaration import constant_totals
from nsfd_core.model.system import System
from nsfd_core.schemes.patankar import demands_on, flow_terms, least_allowed, net_rates
from nsfd_core.schemes.step import next_state

# Each formula is a pair: as text, and as LaTeX. The placeholders are filled with letters that the model does not use.
_GAMMA = ("Gamma", r"\Gamma")
_MEAN = (
    "{X}_mean = sum(({b}[k - 1] - {b}[k])*{X}[n + 1 - k] for k in 1..n) + {b}[n]*{X}[0]",
    r"\bar{{{X}}}^{{{n}}} = \sum_{{{k}=1}}^{{{n}}} ({b}_{{{k}-1}} - {b}_{{{k}}})\,{X}^{{{n}+1-{k}}}"
    r" + {b}_{{{n}}}\,{X}^{{0}}",
)
_WEIGHTS = {
    "nsfd": ("{b}[k] = (k + 1)^(1 - {a}) - k^(1 - {a})", r"{b}_{{{k}}} = ({k}+1)^{{1-{a}}} - {k}^{{1-{a}}}"),
    "grunwald-letnikov": (
        "{b}[k] = (1 - {a}/k)*{b}[k - 1], with {b}[0] = 1",
        r"{b}_{{{k}}} = (1 - {a}/{k})\,{b}_{{{k}-1}}, \qquad {b}_{{0}} = 1",
    ),
}


class FractionalWriter:
    """Writes the model, the weighted mean of its past, and the difference equations.

    Each order of derivative has one denominator. `given` is an expression that replaces h in all of them.
    """

    def __init__(self, system: System, write: Plain, method: str, given: Expr | None) -> None:
        self.system, self.write, self.method, self.given = system, write, method, given
        self.orders, self.latex = system.memory.orders or (), isinstance(write, Latex)
        self.phi = {order: symbol(f"step.phi{k}") for k, order in enumerate(dict.fromkeys(self.orders), 1)}
        write.name_denominators(self.phi.values())

    def denominators(self) -> Iterator[tuple[str, str]]:
        write, gamma = self.write, r"\Gamma\left({}\right)\," if self.latex else "Gamma({})*"
        for order, phi in self.phi.items():
            factor = gamma.format(write.math(2 - order)) * (self.method == "nsfd" and order is not ONE)
            yield write.math(phi), factor + write.math((self.given or H) ** order)

    def summary(self) -> dict[str, str]:
        write = self.write
        formulas = listing((write.formula(" = ".join(row)) for row in self.denominators()), 3)
        gamma = f" and {write.formula(_GAMMA[self.latex])} is the gamma function" * (self.method == "nsfd")
        return {
            "Denominator": f"{formulas}, where {write.inline(H)} is the step size{gamma}.",
            derivation.GUARANTEE: derivation.flow_guarantee(
                self.system, write, self.given, constant_totals(self.system)
            ),
        }

    def sections(self) -> Iterator[str]:
        system, write = self.system, self.write

        def derivative(y: Expr, order: Expr) -> str:
            power = write.math(order)
            power = f"{{{power}}}" if self.latex else power if write.is_named(order) else f"({power})"
            return write.rate_of(y) if order is ONE else f"D^{power} {write.math(y)}"

        yield write.heading("The model")
        yield write.paragraph(
            f"{write.formula('D')} is the Caputo derivative, taken from the initial time. Its exponent is its order."
        )
        yield write.equations(zip(map(derivative, system.y, self.orders), system.rhs, strict=True))
        yield from derivation.definitions(system, write, system.rhs)
        yield write.heading("Flows")
        yield write.paragraph(derivation.FLOW_LINES)
        yield write.flows(flow.at_rate(system.as_written(flow.rate)) for flow in system.piecewise.balanced_flows)
        yield from self.memory()
        yield from self.step()

    def memory(self) -> Iterator[str]:
        write, nodes = self.write, {name: symbol(f"letter.{name}") for name in "Xab"}
        choices = {"X": "XYZU", "a": "aqp", "b": "bcd"}
        letters = {name: write.name_letter(node, *choices[name]) for name, node in nodes.items()}
        if isinstance(write, Latex):
            letters |= {"n": write.index, "k": write.name_letter(symbol("letter.k"), *"kjil")}
        X, a, b, n = (write.formula(letters.get(name, name)) for name in "Xabn")
        yield write.heading("Memory and denominators")
        yield write.paragraph(
            f"Let {X} be a state whose derivative has the order {a}, and let {n} steps have been taken. The next step "
            f"starts from a weighted mean of all values of {X} so far. The weights, built from the coefficients {b}, "
            f"are non-negative and add up to 1. If {a} is 1, the mean is the latest value."
        )
        rows = [form[self.latex].format(**letters).partition(" = ")[::2] for form in (_MEAN, _WEIGHTS[self.method])]
        yield write.display([*rows, *self.denominators()])

    def step(self) -> Iterator[str]:
        system, write, following = self.system, self.write, next_state(self.system)
        means, phi = [symbol(f"{name}.mean") for name in system.states], [self.phi[order] for order in self.orders]
        write.name_stage(following, "next")
        write.name_stage(means, "mean")
        write.start_step()
        terms = flow_terms(system.piecewise, system.piecewise.balanced_flows)
        reactions, capped = ([term for term in terms if term.kind == kind] for kind in ("reaction", "capped"))
        weights = {term: write.new_symbol("w", str(k)) for k, term in enumerate(reactions, 1)}
        weights |= {term: write.new_symbol("u", str(k)) for k, term in enumerate(capped, 1)}
        rates = {t: weights[t] * t.flow.rate if t in weights else t.weighted(following) for t in terms}
        yield write.heading("Difference equations")
        notation = derivation.step_notation(write, system.y[0])
        yield write.paragraph(f"{notation} {write.inline(means[0])} is the weighted mean defined above.")
        yield from derivation.weighting_rule(system, write)
        if reactions:
            yield write.paragraph(f"{derivation.REACTIONS} In the order of the flows above, these weights are")
            allowed = {}
            for i, asked in demands_on({term: term.flow.rate for term in reactions}).items():
                a = self.orders[i]
                allowed[i] = means[i] / (means[i] ** (1 / a) + (phi[i] * total(asked.values())) ** (1 / a)) ** a
            yield write.define((weights[term], system.as_written(least_allowed(allowed, term))) for term in reactions)
            yield write.paragraph("With these weights,")
        rows = zip(following, means, phi, net_rates(rates, len(means)), strict=True)
        yield write.define(((new - mean) / length, system.as_written(rhs)) for new, mean, length, rhs in rows)
        if capped:
            yield write.paragraph(
                f"Each weight {listing(write.inline(weights[term]) for term in capped)} belongs to a flow that "
                "continues when its source is empty. The weight is 1 if the source can supply the flow in full, and "
                "otherwise the fraction that it can supply."
            )
