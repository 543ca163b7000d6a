"""The positive schemes for Caputo derivatives, written out in either notation."""

from __future__ import annotations

import functools
from collections.abc import Iterator

from nsfd_core.analysis.audit.fractional import findings
from nsfd_core.analysis.derive.derivation import breakpoints, definitions
from nsfd_core.analysis.derive.latex import Latex
from nsfd_core.analysis.derive.notation import Plain
from nsfd_core.analysis.derive.properties import Verdict, judge
from nsfd_core.analysis.derive.result import Derivation
from nsfd_core.errors import InputError, listing
from nsfd_core.expr.graph import ONE, Expr, H, minimum, symbol, total
from nsfd_core.integrate.memory import check_method
from nsfd_core.lazy import lazy
from nsfd_core.model.invariants.linear import weighted_sum
from nsfd_core.model.memory.declaration import kept_totals
from nsfd_core.model.model import Model
from nsfd_core.schemes.patankar import Route, demands_on, net_rates, routes
from nsfd_core.schemes.step import next_state

_TITLES = {"nsfd": "The nonstandard L1 scheme", "grunwald-letnikov": "The nonstandard Grunwald-Letnikov scheme"}
# As text and as LaTeX. The letters are filled in with ones that the model does not use.
_MEAN = (
    "{X}_mean = sum(({b}[k - 1] - {b}[k])*{X}[n + 1 - k] for k in 1..n) + {b}[n]*{X}[0]",
    r"\bar{{{X}}}^{{{n}}} &= \sum_{{{k}=1}}^{{{n}}} ({b}_{{{k}-1}} - {b}_{{{k}}})\,{X}^{{{n}+1-{k}}}"
    r" + {b}_{{{n}}}\,{X}^{{0}}",
)
_WEIGHTS = {
    "nsfd": ("{b}[k] = (k + 1)^(1 - {a}) - k^(1 - {a})", r"{b}_{{{k}}} &= ({k}+1)^{{1-{a}}} - {k}^{{1-{a}}}"),
    "grunwald-letnikov": (
        "{b}[k] = (1 - {a}/k)*{b}[k - 1], with {b}[0] = 1",
        r"{b}_{{{k}}} &= (1 - {a}/{k})\,{b}_{{{k}-1}}, \qquad {b}_{{0}} = 1",
    ),
}


class FractionalDerivation(Derivation):
    def __init__(self, model: Model, method: str, denominator: str | None) -> None:
        check_method(model.system, method, True)
        super().__init__(model, method, denominator)

    def python(self) -> str:
        raise InputError("derive --python is not supported for a model with Caputo derivatives. Use --latex, or text.")

    @lazy
    def _verdict(self) -> Verdict:
        return judge(self.model, self.method, self.denominator, findings)

    def _told(self, notation: type[Plain]) -> str:
        system = self.model.system
        write = notation(system)
        told = _Scheme(self.model, write, self.method, H if self._given is None else self._given)
        parts = [*told.equations(), *told.memory(), *told.step(), *breakpoints(system, write)]
        return "\n".join([write.title(self.model.name, _TITLES[self.method]), *parts, *self._verdict.parts(write)])


class _Scheme:
    def __init__(self, model: Model, write: Plain, method: str, length: Expr) -> None:
        self.system, self.write, self.method, self.length = model.system, write, method, length
        self.orders, self.latex = model.system.memory.orders or (), isinstance(write, Latex)
        distinct = dict.fromkeys(self.orders)
        self.phi = {order: symbol(f"step.phi{k}") for k, order in enumerate(distinct, 1)}
        for k, phi in enumerate(self.phi.values(), 1):
            write.name_denominator(phi, str(k) * (len(distinct) > 1))

    def equations(self) -> Iterator[str]:
        system, write = self.system, self.write

        def derivative(y: Expr, order: Expr) -> str:
            power = write.math(order)
            power = f"{{{power}}}" if self.latex else power if write.is_named(order) else f"({power})"
            return write.rate_of(y) if order is ONE else f"D^{power} {write.math(y)}"

        yield write.heading("The model")
        yield write.paragraph("The fractional derivatives are Caputo's, and their memory begins at the start.")
        yield write.equations(zip(map(derivative, system.y, self.orders), system.rhs, strict=True))
        yield from definitions(system, write, system.rhs)
        yield write.heading("Flows")
        yield write.flows(flow.at_rate(system.shown(flow.rate)) for flow in system.piecewise.balanced_flows)

    def memory(self) -> Iterator[str]:
        write, nodes = self.write, {name: symbol(f"letter.{name}") for name in "Xab"}
        choices = {"X": "XYZU", "a": "aqp", "b": "bcd"}
        letters = {name: write.name_letter(node, *choices[name]) for name, node in nodes.items()}
        if isinstance(write, Latex):
            letters |= {"n": write.index, "k": write.name_letter(symbol("letter.k"), *"kjil")}
        yield write.heading("Memory and denominators")
        yield write.paragraph(
            f"For a state {write.inline(nodes['X'])} of order {write.inline(nodes['a'])}, each step starts from a "
            "mean of all its values so far. The weights are positive, and add up to 1. At order 1 the mean is the "
            "latest value."
        )
        rows = [form[self.latex].format(**letters) for form in (_MEAN, _WEIGHTS[self.method])]
        for order, phi in self.phi.items():
            gamma = r"\Gamma\left({}\right)\," if self.latex else "Gamma({})*"
            factor = gamma.format(write.math(2 - order)) * (self.method == "nsfd" and order is not ONE)
            rows.append(f"{write.math(phi)} {'&' * self.latex}= {factor}{write.math(self.length**order)}")
        if self.latex:
            yield "\\begin{align*}\n  " + " \\\\\n  ".join(rows) + "\n\\end{align*}"
        else:
            yield from (f"    {row}" for row in rows)

    def step(self) -> Iterator[str]:
        system, write, following = self.system, self.write, next_state(self.system)
        means, phi = [symbol(f"{name}.mean") for name in system.states], [self.phi[order] for order in self.orders]
        write.name_stage(following, "next")
        if isinstance(write, Latex):
            write.names |= {
                mean: rf"\overline{{{write.math(y)}}}^{{{write.index}}}"
                for mean, y in zip(means, system.y, strict=True)
            }
        else:
            write.name_stage(means, "mean")
        write.start_step()
        every, rates = routes(system.piecewise, system.piecewise.balanced_flows), dict[Route, Expr]()
        reactions, capped = ([route for route in every if route.kind == kind] for kind in ("reaction", "capped"))
        weights = {}
        for letter, chosen in (("w", reactions), ("u", capped)):
            for number, route in enumerate(chosen, 1):
                weights[route] = symbol(f"{letter}.{number}")
                write.name_weight(weights[route], letter, str(number))
        for route in every:
            rates[route] = weights[route] * route.flow.rate if route in weights else route.weighted(following)
        yield write.heading("Difference equations")
        yield write.paragraph(
            "Rates are read at the latest values. An inflow arrives in full, and a flow out of one state is weighted "
            "by the ratio of that state's new value to its latest."
            + " No flow is weighted by a signed state."
            * bool(system.signed)
        )
        if reactions:
            yield write.paragraph("A flow that drains several states, or multiplies what it takes, has one weight:")
            allowed = {}
            for i, asked in demands_on({route: route.flow.rate for route in reactions}).items():
                a = self.orders[i]
                allowed[i] = means[i] / (means[i] ** (1 / a) + (phi[i] * total(asked.values())) ** (1 / a)) ** a
            least = (functools.reduce(minimum, map(allowed.__getitem__, route.flow.losses)) for route in reactions)
            yield write.equations(
                (write.math(weights[r]), system.shown(w)) for r, w in zip(reactions, least, strict=True)
            )
            yield write.paragraph("With these weights,")
        sides = zip(following, means, phi, net_rates(rates, len(means)), strict=True)
        yield write.equations((write.math((new - mean) / own), system.shown(side)) for new, mean, own, side in sides)
        if capped:
            yield write.paragraph(
                f"Here {listing(write.inline(weights[route]) for route in capped)} is 1, unless the flow's source "
                "would run empty. It is then the share that the source can supply."
            )
        totals = listing(write.inline(weighted_sum(own, system.y)) for own in kept_totals(system))
        yield write.paragraph(
            "The equations are linear in the new values. While no rate is negative, their solution is non-negative "
            f"for every step{', signed states aside' * bool(system.signed)}.{f' It keeps {totals}.' * bool(totals)}"
        )
