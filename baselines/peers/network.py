"""An invented signalling network of 50 species under mass action, with its equations written out."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

SUBSTRATES, PHOSPHATASES = 11, 4


@dataclass(frozen=True)
class Reaction:
    reactants: tuple[str, ...]
    products: tuple[str, ...]
    constant: float

    @property
    def change(self) -> dict[str, int]:
        net = Counter(self.products)
        net.subtract(self.reactants)
        return {name: count for name, count in net.items() if count}


def cascade() -> tuple[dict[str, float], list[Reaction]]:
    """The initial values and the reactions of a branching cascade of phosphorylation cycles.

    The signal K activates X0. Each active substrate Y is the kinase of later substrates, and the last one switches K
    off. The cycles share their phosphatases P. Enzymes bind and unbind far faster than they catalyse, which makes the
    system stiff. The totals of the signal, of each substrate and of each phosphatase are conserved.
    """
    random = np.random.default_rng(0)

    def draw(low: float, high: float) -> float:
        return float(f"{10 ** random.uniform(low, high):.3g}")

    start = {"K": 1.0, "Koff": 0.0} | {f"P{j}": draw(-0.3, -0.1) for j in range(PHOSPHATASES)}
    reactions = []
    for i in range(SUBSTRATES):
        start |= {f"X{i}": draw(0, 0.5), f"Y{i}": 0.0, f"C{i}": 0.0, f"D{i}": 0.0}
        kinase = f"Y{random.integers(max(0, i - 3), i)}" if i else "K"
        halves = (kinase, f"X{i}", f"C{i}", f"Y{i}"), (f"P{i % PHOSPHATASES}", f"Y{i}", f"D{i}", f"X{i}")
        for enzyme, substrate, bound, product in halves:
            binding = draw(3, 5)
            reactions += [
                Reaction((enzyme, substrate), (bound,), binding),
                Reaction((bound,), (enzyme, substrate), binding * draw(-0.3, 0.5)),
                Reaction((bound,), (enzyme, product), draw(-0.6, -0.1)),
            ]
    last = f"Y{SUBSTRATES - 1}"
    return start, [*reactions, Reaction(("K", last), ("Koff", last), 0.5), Reaction(("Koff",), ("K",), 0.002)]


def written_out(species: Sequence[str], reactions: Sequence[Reaction]) -> tuple[Any, Any]:
    """f(dy, t, y, p) and jacobian(t, y, p), as straight-line code: a loop over a table would slow the peers."""
    index = {name: k for k, name in enumerate(species)}
    rates, derivatives, entries = [], defaultdict(list), defaultdict(list)
    for r, reaction in enumerate(reactions):
        factors = [f"y[{index[name]}]" for name in reaction.reactants]
        rates.append(f"r{r} = {'*'.join([f'p[{r}]', *factors])}")
        for name, count in reaction.change.items():
            signed = ("+ " if count > 0 else "- ") + f"{abs(count)}*" * (abs(count) > 1)
            derivatives[f"dy[{index[name]}]"].append(f"{signed}r{r}")
            for k, reactant in enumerate(reaction.reactants):
                others = "*".join([f"p[{r}]", *factors[:k], *factors[k + 1 :]])
                entries[f"J[{index[name]}, {index[reactant]}]"].append(signed + others)

    def function(arguments: str, before: list[str], sums: dict[str, list[str]], after: list[str]) -> Any:
        lines = [f"{target} = {' '.join(terms).removeprefix('+ ')}" for target, terms in sums.items()]
        names: dict[str, Any] = {"np": np, "__name__": __name__}
        exec("\n    ".join([f"def f({arguments}):", *before, *lines, *after]), names)
        return names["f"]

    zeros = f"J = np.zeros(({len(species)}, {len(species)}))"
    return function("dy, t, y, p", rates, derivatives, []), function("t, y, p", [zeros], entries, ["return J"])


def on_arrays(species: Sequence[str], reactions: Sequence[Reaction]) -> Callable[[Any, Any, Any], Any]:
    """The same right-hand side as `written_out`, as the stoichiometric matrix times the rates, for NumPy and JAX."""
    stoichiometry = np.array([[reaction.change.get(name, 0) for reaction in reactions] for name in species], float)
    first, last = (np.array([species.index(reaction.reactants[k]) for reaction in reactions]) for k in (0, -1))
    binary = np.array([len(reaction.reactants) == 2 for reaction in reactions])
    return lambda y, p, numpy: stoichiometry @ (p * y[first] * numpy.where(binary, y[last], 1.0))
