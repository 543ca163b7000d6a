"""Elementary stability: whether each equilibrium is stable in the scheme just when it is in the model."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.analysis.claims import Assumptions, establish
from nsfd_core.analysis.counterexamples import DIGITS, WORK
from nsfd_core.analysis.equilibria import Equilibrium
from nsfd_core.analysis.finding import Finding, Witness, state_text
from nsfd_core.analysis.fixed_points import displacement, refined, rest_points, unsteady
from nsfd_core.analysis.levels import Levels
from nsfd_core.analysis.proofs import equal
from nsfd_core.analysis.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.schur import on_half_plane, routh_conditions
from nsfd_core.analysis.stepmap import StepMap, eigenvalues
from nsfd_core.analysis.symbolic import evaluate_mp
from nsfd_core.engine.fixed import run_fixed
from nsfd_core.engine.timeline import plan
from nsfd_core.errors import InputError
from nsfd_core.model.expr import CONDITIONS, TIME, ZERO, const, substitute, symbols_in, walk
from nsfd_core.model.numeric import Array

_NEUTRAL = 1e-9  # a spectral radius this close to 1 decides nothing
_LONGEST_TRIAL = 2000  # steps


def stability(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    if reason := unsteady(step.model):
        return Finding("not-applicable", reason)
    space, names, totals = Space(step, region), step.model.states, len(Levels.of(step.model).totals)
    found = rest_points(step.model)
    rests = [_Rest(space, point.state, totals + point.dimension) for point in found]
    judged = {rest: v for rest, point in zip(rests, found, strict=True) if (v := rest.in_model(point)) is not None}
    if not judged:
        return Finding("not-applicable", "No equilibrium was found whose stability linearisation decides.")

    changes, failures, partly = [], [], False
    for rest, stable in judged.items():
        state = dict(zip(names, rest.state.tolist(), strict=True))
        words = ("unstable", "stable") if stable else ("stable", "unstable")
        sizes, excess = rest.scan()
        moved = displacement(space, rest.state, sizes) > 0
        partly |= bool(moved.any())
        for begins, ends, witness in rest.disagreements(stable, sizes, np.where(moved, np.nan, excess)):
            changes.append({"state": state, "h": begins, "becomes": words[0]})
            changes += [{"state": state, "h": ends, "becomes": words[1]}] if ends else []
            when = f"turns {words[0]} at h = {begins:.6g}" if begins else f"is {words[0]} from the smallest h"
            when += f", and {words[1]} again at h = {ends:.6g}" if ends else ""
            place = state_text(names, rest.state)
            failures.append((begins, f"The {words[1]} equilibrium {place} {when}.", witness))
    details = {"h": min((h for h, _, _ in failures), default=None), "changes": changes}
    if failures:
        failures.sort(key=lambda failure: failure[0])
        return Finding("fails", " ".join(text for _, text, _ in failures[:3]), (), failures[0][2], details)

    if len(judged) == len(found) and not (partly or space.free or any(point.dimension for point in found)):
        assumptions: dict[str, None] = {}
        for rest, stable in judged.items():
            if (assumed := rest.proof(stable)) is None:
                break
            assumptions |= dict.fromkeys(assumed)
        else:
            places = (f"{state_text(names, r.state)} ({'stable' if s else 'unstable'})" for r, s in judged.items())
            listed = "the model's equilibria are " + "; ".join(places)
            summary = "Each equilibrium is stable just when it is in the model, for every h."
            return Finding("proved", summary, (*assumptions, listed), None, details)
    summary = f"No change of stability was found for {space.steps_text}, at {len(judged)} of {len(found)} equilibria."
    summary += " An equilibrium is not judged at an h for which it is no fixed point." if partly else ""
    return Finding("no-counterexample", summary, details=details)


def stability_changes(step: StepMap, state: Sequence[float], h: tuple[float, float] | None = None) -> list[float]:
    """Each step size at which the spectral radius at `state` crosses 1, the conserved totals aside."""
    rest = _Rest(Space(step, Region(h=h)), state, len(Levels.of(step.model).totals))
    sizes, excess = rest.scan()
    sizes, above = sizes[np.abs(excess) > _NEUTRAL], excess[np.abs(excess) > _NEUTRAL] > 0
    return [rest.crossing(sizes[k], sizes[k + 1]) for k in np.flatnonzero(above[:-1] != above[1:])]


class _Rest:
    """An equilibrium, with that many `neutral` directions: across level sets, and along a continuum."""

    def __init__(self, space: Space, state: Sequence[float], neutral: int) -> None:
        self.space, self.step, self.neutral = space, space.step, neutral
        self.state = np.array(state, dtype=float)
        # A Patankar step treats an empty state apart, and what counts is the slope just inside.
        self.inside = np.where(self.state > 0, self.state, 1e-40 * space.scales)

    def _moving(self, values: Any, rest: float) -> Any:
        """The positions of the eigenvalues, without those of the neutral directions."""
        return np.argsort(np.abs(values - rest), axis=-1)[..., self.neutral :]

    def in_model(self, point: Equilibrium) -> bool | None:
        values = eigenvalues(self.space.slopes(self.step.point(self.state, 0.0)))
        values = values[self._moving(values, 0)]
        if not values.size:
            return None
        growth = values.real.max()
        if point.stability.stable is not None:
            return point.stability.stable if point.stability.stable == (growth < 0) else None
        return True if point.dimension and growth < -1e-7 * np.abs(values).max() else None

    def excess(self, h: ArrayLike) -> Any:
        """The spectral radius less 1."""
        values = eigenvalues(self.step.jacobian(self.inside, h))
        return np.abs(np.take_along_axis(values, self._moving(values, 1), axis=-1)).max(axis=-1, initial=0) - 1

    def scan(self) -> tuple[Array, Array]:
        (low, high), n = self.space.steps, len(self.state)
        afford = 2 * WORK // (self.step.cost + n * (self.step.size + n * n // 10))
        sizes = np.geomspace(low, high, max(12, min(afford, 2 + int(40 * math.log10(high / low)))))
        return sizes, np.where(self.step.refuses(self.step.point(self.state, sizes)), np.nan, self.excess(sizes))

    def crossing(self, low: float, high: float) -> float:
        above = self.excess(low) > 0
        while high > low * (1 + 1e-12):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if (self.excess(middle) > 0) == above else (low, middle)
        return float(high)

    def disagreements(self, stable: bool, sizes: Array, excess: Array) -> Iterator[tuple[float, float | None, Witness]]:
        """Each range of h in which the scheme differs from the model. One from the smallest h begins at 0."""
        wrongness = excess if stable else -excess
        sizes, wrongness = sizes[np.abs(excess) > _NEUTRAL], wrongness[np.abs(excess) > _NEUTRAL]
        ends = np.flatnonzero(np.diff(np.concatenate([[False], wrongness > 0, [False]]))).reshape(-1, 2)
        for first, last in ends[:4]:
            part = wrongness[first:last]
            h = float(sizes[first + np.argmax(part >= min(0.1, part.max() / 2))])
            plain = [float(f"{h:.{digits}g}") for digits in (2, 4)]
            clear = (x for x in plain if (1 if stable else -1) * self.excess(x) >= min(0.05, part.max() / 4))
            if witness := self._witness(next((x for x in clear if x <= sizes[-1]), h), stable):
                begins = self.crossing(*sizes[first - 1 : first + 1]) if first else 0.0
                yield begins, self.crossing(*sizes[last - 1 : last + 1]) if last < len(sizes) else None, witness

    def _witness(self, h: float, stable: bool) -> Witness | None:
        """A run from beside the equilibrium that behaves as the model does not, if precise slopes say it should."""
        step = self.step
        slopes = step.jacobian(self.inside, h)
        if len(self.state) * step.size < 100_000:
            with mpmath.workdps(DIGITS):
                slopes = np.array(step.precise_jacobian(self.inside, h).tolist(), dtype=float)
        if not np.isfinite(slopes).all():
            return None
        values, vectors = np.linalg.eig(slopes)
        k = max(self._moving(values, 1), key=lambda k: abs(values[k]))
        radius = float(abs(values[k]))
        if (radius - 1 if stable else 1 - radius) < _NEUTRAL:
            return None
        direction = vectors[:, k].real * (1 if vectors[self.state == 0, k].real.sum() >= 0 else -1)
        room = np.where(self.state > 0, self.state, self.space.scales)
        start = np.abs(self.state + 1e-6 * direction / np.abs(direction / room).max())
        steps = max(3, math.ceil(math.log(1e4) / abs(math.log(max(radius, 0.1)))))
        if steps <= _LONGEST_TRIAL:
            model = step.model.replace(initial=dict(zip(step.model.states, start.tolist(), strict=True)))
            run = run_fixed(model, step.stepper, plan(model.system, model.p, 0.0, steps * h), h, None)
            moves = np.abs(np.diff(run.y) / room[:, None]).max(axis=0)
            steps = min(steps, max(1, len(moves)))
            grows = (np.abs(run.y.T - self.state) / room).max() > 1e-4
            if not (grows if stable else run.failure is None and moves[-1] < moves.max() / 10):
                return None
        elif _has_corners(step):  # there the slopes alone can mislead
            return None
        point = step.point(start.tolist(), h)
        return Witness.at(step, point, steps) if self.space.admits(point) else None

    def proof(self, stable: bool) -> Assumptions | None:
        """By the criterion of Routh and Hurwitz, for a small smooth step at an equilibrium in fractions."""
        step, rhs = self.step, self.step.model.system.rhs
        if step.updates is None or len(step.y) > 6 or _has_corners(step):
            return None
        if not symbols_in(*step.denominators.values()).isdisjoint(step.y) or TIME in symbols_in(*step.formulas):
            return None
        with mpmath.workdps(DIGITS):
            slopes = self.space.slopes(step.point(self.state, 0.0))
            root = refined(lambda x: evaluate_mp(rhs, step.point(x, 0.0)), slopes, self.state, 300)
            if root is None:
                return None
            fractions = [Fraction(str(x)).limit_denominator(10**120) for x in root]
        exact = dict(zip(step.y, map(const, fractions), strict=True))
        try:
            claims = substitute([*(equal(f, 0) for f in rhs), *map(equal, step.updates, step.y)], exact)
            coefficients = on_half_plane([substitute(row, exact) for row in step.slopes])
        except InputError:  # a division by zero
            return None
        kept = len(coefficients) - self.neutral
        claims += [equal(c, ZERO) for c in coefficients[kept:]]
        if establish(self.space, claims) is None:
            return None
        options = (
            [routh_conditions(coefficients[:kept])] if stable else [[c < 0] for c in coefficients[:kept][::-1][:2]]
        )
        proofs = (establish(self.space, claims + option) for option in options)
        return next((proof for proof in proofs if proof is not None), None)


def _has_corners(step: StepMap) -> bool:
    """Whether the step chooses between branches by the state."""
    nodes = walk(step.in_h(step.updates or step.differences or ()))
    choices = [node for node in nodes if node.op in ("min", "max", "abs", *CONDITIONS)]
    return not symbols_in(*choices).isdisjoint((*step.y, *step.next))
