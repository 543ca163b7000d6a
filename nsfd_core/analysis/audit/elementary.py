"""Elementary stability: whether, at every h, each equilibrium is stable in the scheme exactly as in the model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mpmath
import numpy as np
from numpy.typing import ArrayLike

from nsfd_core.analysis.audit.counterexamples import DIGITS, WORK
from nsfd_core.analysis.audit.finding import Finding, Witness, state_text
from nsfd_core.analysis.audit.model_equilibria import (
    ModelEquilibrium,
    displacement,
    equilibria_of,
    non_neutral,
    parameter_samples,
    refined_equilibrium,
    why_not_steady,
    why_too_large,
)
from nsfd_core.analysis.audit.region import EVERYWHERE, AuditSpace, Region
from nsfd_core.analysis.audit.schur import stability_proof
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.stepmap import StepMap, eigenvalues
from nsfd_core.expr.numeric import Array

_NEUTRAL = 1e-9  # A spectral radius this close to 1 decides nothing.
_OFF_CIRCLE = 1e-6  # The tolerance is wider at a centre, where a nearly double eigenvalue loses half its digits.
_AT_CENTRE = " At a centre (an equilibrium with undamped oscillations), the step's Jacobian has spectral radius 1."
_UNDECIDED = "Linearisation does not decide the model's stability at any equilibrium that was found."
_MOST_PRECISE = 12  # With more states, eigenvalues are not confirmed in high precision.
_LONGEST_TRIAL = 2000  # the most steps in a run that confirms a counterexample


def stability(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    """Check each equilibrium's linear stability in the scheme against the model's, over the range of step sizes.

    If parameters are free, a few other sets of their values are checked too. Those can be judged even when the model's
    own values lie on a threshold, where linearisation decides nothing.
    """
    if reason := why_not_steady(step.model) or why_too_large(step):
        return Finding("not-applicable", reason)
    space, details = AuditSpace(step, region), dict[str, Any](h=None, changes=[])
    points = equilibria_of(space)
    judged = [eq for eq in points if eq.kind]
    if left := [state_text(step.model.states, eq.state) for eq in points if not eq.kind]:
        details["not_judged"] = left
    others = ((v, equilibria_of(v, quickly=True)) for v in parameter_samples(space) if not why_not_steady(v.model))
    any_judged = False
    for where, found in itertools.chain([(space, points)], others):
        if failure := _failure(where, found):
            return failure
        any_judged |= any(eq.kind for eq in found)
    undecided = _UNDECIDED if points else "No equilibrium was found."
    if not any_judged:
        return Finding("not-applicable", f"Stability was not judged. {undecided}")
    if len(judged) == len(points) and not space.free and (assumptions := stability_proof(space, points)) is not None:
        summary = "Each equilibrium is stable in the scheme if and only if it is stable in the model."
        summary += _AT_CENTRE * any(eq.centre for eq in points)
        return Finding("proved", summary, assumptions, None, details)
    which = "the equilibrium" if len(judged) == 1 else f"the {len(judged)} equilibria"
    summary = f"For {space.steps_text}, the scheme and the model agreed on the stability of {which} tested."
    if not judged:
        summary = f"At the model's parameter values, stability was not judged. {undecided}"
    elif left:
        summary += f" Not judged: {len(left)} more, where linearisation does not decide the model's stability."
    if any((displacement(space, eq.state, space.round_steps()) > 0).any() for eq in judged):
        summary += " The step sizes at which an equilibrium is not a fixed point of the scheme were skipped."
    return Finding("no-counterexample", summary, details=details)


def _failure(space: AuditSpace, points: Sequence[ModelEquilibrium]) -> Finding | None:
    """The failure for the equilibria whose stability the scheme gets wrong at some h, or None if there are none."""
    names, changes, failures = space.model.states, [], []
    for eq in (eq for eq in points if eq.kind):
        named = dict(zip(names, eq.state.tolist(), strict=True))
        right = "neutral" if eq.centre else eq.kind
        title = f"The equilibrium {state_text(names, eq.state)} is {eq.kind} in the model. In the scheme it"
        spectrum = (_Centre if eq.centre else _Spectrum)(space, eq.state, eq.neutral)
        for grows in (True, False) if eq.centre else (bool(eq.stable),):
            wrong = "unstable" if grows else "stable"
            for begins, ends, witness in spectrum.disagreements(grows):
                changes.append({"state": named, "h": begins, "becomes": wrong})
                when = f"turns {wrong} at h = {begins:.6g}" if begins else f"is {wrong} even at the smallest h judged"
                if eq.centre:
                    radius = 1 + spectrum.excess(witness.h)
                    when += f": at h = {witness.h:g} the step's Jacobian has spectral radius {radius:.9g}, not 1"
                elif ends:
                    changes.append({"state": named, "h": ends, "becomes": right})
                    when += f", and {right} again at h = {ends:.6g}"
                failures.append((begins, f"{title} {when}.", witness))
    if not failures:
        return None
    failures.sort(key=lambda failure: failure[0])
    first, _, witness = failures[0]
    summary = " ".join(text for _, text, _ in failures[:3])
    return Finding("fails", summary, (), witness, {"h": first, "changes": changes})


def stability_changes(step: StepMap, state: Sequence[float], h: tuple[float, float] | None = None) -> list[float]:
    """Each step size at which the spectral radius at `state` crosses 1, without conserved totals' eigenvalues."""
    spectrum = _Spectrum(AuditSpace(step, Region(h=h)), state, len(InvariantManifold.of(step.model).totals))
    sizes, excess = spectrum.scan()
    sizes, above = sizes[np.abs(excess) > _NEUTRAL], excess[np.abs(excess) > _NEUTRAL] > 0
    return [spectrum.crossing(sizes[k], sizes[k + 1]) for k in np.flatnonzero(above[:-1] != above[1:])]


def _bisect(test: Callable[[float], Any], low: float, high: float) -> float:
    """The step size between `low` and `high` at which `test` changes its answer."""
    first = test(low)
    while high > low * (1 + 1e-12):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if test(middle) == first else (low, middle)
    return float(high)


class _Spectrum:
    """The eigenvalues of the step's Jacobian at one state as h varies, without the `neutral` ones nearest to 1."""

    def __init__(self, space: AuditSpace, state: ArrayLike, neutral: int) -> None:
        self.space, self.step, self.neutral = space, space.step, neutral
        self.state = np.array(state, dtype=float)
        # A Patankar step has a special case for a state of 0, so the Jacobian is taken just above 0.
        self.inside = np.where(self.state != 0, self.state, 1e-40 * space.scales)

    def excess(self, h: ArrayLike) -> Any:
        """The spectral radius minus 1, which is above 0 where the state is unstable."""
        following = None
        if self.step.updates is None:  # An implicit step may jump to a distant solution, and is not judged if it does.
            following = self.step(self.inside, h)
            near = (np.abs(following.T - self.inside) <= 1e-6 * self.space.scales).all(axis=-1)
            following = np.where(near, following, np.nan)
        values = eigenvalues(self.step.jacobian(self.inside, h, 0.0, following))
        values = np.take_along_axis(values, non_neutral(values, 1, self.neutral), axis=-1)
        return np.abs(values).max(axis=-1, initial=0) - 1

    def scan(self) -> tuple[Array, Array]:
        """Step sizes across the range, and `excess` at each; NaN where the step is refused or ruled out."""
        (low, high), n = self.space.steps, len(self.state)
        afford = 2 * WORK // (self.step.cost + n * (self.step.size + n * n // 10))
        sizes = np.geomspace(low, high, max(12, min(afford, 2 + int(40 * math.log10(high / low)))))
        # If an assumed bound on h is slightly too large, the failure is just inside it, so sample there too.
        edges = [_bisect(self._is_assumed, *sizes[k : k + 2]) for k in np.flatnonzero(np.diff(self._is_assumed(sizes)))]
        sizes = np.sort(np.append(sizes, np.outer(edges, [1 - 1e-9, 1 + 1e-9])))
        refused = self.step.refuses(self.step.point(self.state, sizes))
        return sizes, np.where(refused | ~self._is_assumed(sizes), np.nan, self.excess(sizes))

    def _is_assumed(self, h: ArrayLike) -> Any:
        return self.space.meets(self.step.point(self.state, h))

    def crossing(self, low: float, high: float, threshold: float = 0.0) -> float:
        """The step size between `low` and `high` at which `excess` crosses the threshold."""
        return _bisect(lambda h: self.excess(h) > threshold, low, high)

    def disagreements(self, stable: bool) -> Iterator[tuple[float, float | None, Witness]]:
        """Yield the start, the end and a counterexample of each range of h in which the stability is not the model's.

        `stable` is the model's verdict. The start is 0 if the range includes the smallest h judged, and the end is None
        if it includes the largest.
        """
        sizes, excess = self.scan()
        excess[displacement(self.space, self.state, sizes) != 0] = np.nan  # Skip h where it is no fixed point.
        wrongness = excess if stable else -excess
        sizes, wrongness = sizes[np.abs(excess) > _NEUTRAL], wrongness[np.abs(excess) > _NEUTRAL]
        ends = np.flatnonzero(np.diff(np.concatenate([[False], wrongness > 0, [False]]))).reshape(-1, 2)
        for first, last in ends[:4]:
            part = wrongness[first:last]
            h = float(sizes[first + np.argmax(part >= min(0.1, part.max() / 2))])
            plain = [float(f"{h:.{digits}g}") for digits in (2, 4)]
            clear = (x for x in plain if (1 if stable else -1) * self.excess(x) >= min(0.05, part.max() / 4))
            if witness := self._witness(next((x for x in clear if x <= sizes[-1] and self._is_assumed(x)), h), stable):
                begins = self.crossing(*sizes[first - 1 : first + 1]) if first else 0.0
                yield begins, self.crossing(*sizes[last - 1 : last + 1]) if last < len(sizes) else None, witness

    def _witness(self, h: float, stable: bool) -> Witness | None:
        """A run from near the equilibrium that shows the wrong stability at this h, or None if that is not confirmed.

        The run starts along the dominant eigenvector. It must leave if the model is `stable`, and approach otherwise.
        """
        step = self.step
        jacobian = step.jacobian(self.inside, h)
        if len(self.state) * step.size < 100_000:
            with mpmath.workdps(DIGITS):
                jacobian = np.array(step.precise_jacobian(self.inside, h).tolist(), dtype=float)
        if not np.isfinite(jacobian).all():
            return None
        values, vectors = np.linalg.eig(jacobian)
        k = max(non_neutral(values, 1, self.neutral), key=lambda k: abs(values[k]))
        radius = float(abs(values[k]))
        if (radius - 1 if stable else 1 - radius) < _NEUTRAL:
            return None
        unsigned = self.space.unsigned
        direction = vectors[:, k].real * (1 if vectors[(self.state == 0) & unsigned, k].real.sum() >= 0 else -1)
        sizes = np.where(self.state != 0, np.abs(self.state), self.space.scales)
        start = self.state + 1e-6 * direction / np.abs(direction / sizes).max()
        start[unsigned] = np.abs(start[unsigned])
        steps = max(3, math.ceil(math.log(1e4) / abs(math.log(max(radius, 0.1)))))
        if not step.is_run_from(start):  # From there the scheme would choose another q, and might not fail.
            return Witness.at(step, step.point(step.model.y0, h), steps)
        if steps <= _LONGEST_TRIAL:
            run = step.run(start.tolist(), (0.0, steps * h), h)
            moves = np.abs(np.diff(run.y) / sizes[:, None]).max(axis=0)
            steps = min(steps, max(1, len(moves)))
            leaves = (np.abs(run.y.T - self.state) / sizes).max() > 1e-4
            if not (leaves if stable else not (leaves or run.failure) and moves[-1] < moves.max() / 10):
                return None
        elif step.has_corners:  # Near a min, max or condition, the Jacobian alone can mislead.
            return None
        point = step.point(start.tolist(), h)
        return Witness.at(step, point, steps) if self.space.admits(point) else None


class _Centre(_Spectrum):
    """The spectrum at a centre. The model's oscillations neither grow nor decay, so the spectral radius must be 1."""

    def disagreements(self, stable: bool) -> Iterator[tuple[float, float | None, Witness]]:
        """The first range of h in which the radius is above 1, or, if not `stable`, below it."""
        sign = 1 if stable else -1
        sizes, excess = self.scan()
        wrongness = np.where(displacement(self.space, self.state, sizes) == 0, sign * excess, np.nan)
        (wrong,) = np.nonzero(wrongness > _OFF_CIRCLE)
        if not wrong.size:
            return
        clear = wrong[wrongness[wrong] >= min(0.1, wrongness[wrong].max() / 2)]
        trials = (h for k in clear[:: 1 + len(clear) // 4] for h in (float(f"{sizes[k]:.2g}"), float(sizes[k])))
        witnesses = (self._witness(h, stable) for h in trials if self._precisely_off(h, sign))
        if witness := next(filter(None, witnesses), None):
            first = wrong[0]
            begins = self.crossing(sizes[first - 1], sizes[first], sign * _OFF_CIRCLE) if first else 0.0
            # An error that grows as a power of h is present at every h, though below the tolerance at first.
            gradual = begins and sign * self.excess(0.9 * begins) > _OFF_CIRCLE / 20
            yield 0.0 if gradual else begins, None, witness

    def _precisely_off(self, h: float, sign: int) -> bool:
        """Whether the spectral radius differs from 1 in high precision too, in the direction of `sign`.

        At a large h, the rounding error in the position of the centre can be enough to move the radius.
        """
        if not sign * self.excess(h) > _OFF_CIRCLE:
            return False
        if len(self.state) > _MOST_PRECISE:
            return True
        if (root := refined_equilibrium(self.space, self.state, 40)) is None:
            return False
        with mpmath.workdps(70):
            jacobian = self.step.precise_jacobian([x or tiny for x, tiny in zip(root, self.inside, strict=True)], h)
            if not all(map(mpmath.isfinite, jacobian)):
                return False
            values = np.array(mpmath.eig(jacobian, right=False), dtype=complex)
        return bool(sign * (np.abs(values[non_neutral(values, 1, self.neutral)]).max() - 1) > _OFF_CIRCLE / 2)
