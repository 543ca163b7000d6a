"""Elementary stability: whether each equilibrium is stable in the scheme just when it is in the model."""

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
    Rest,
    displacement,
    moving,
    precisely_at_rest,
    rest_points,
    too_large,
    unsteady,
    variants,
)
from nsfd_core.analysis.audit.region import EVERYWHERE, Region, Space
from nsfd_core.analysis.audit.schur import stability_proof
from nsfd_core.analysis.equilibria.manifold import InvariantManifold
from nsfd_core.analysis.stepmap import StepMap, eigenvalues
from nsfd_core.expr.numeric import Array

_NEUTRAL = 1e-9  # a spectral radius this close to 1 decides nothing
_OFF_CIRCLE = 1e-6  # at a centre, where two eigenvalues may nearly meet and lose half their digits
_AT_CENTRE = " At a centre (an equilibrium with undamped oscillations), the step's Jacobian has spectral radius 1."
_MOST_PRECISE = 12  # states
_LONGEST_TRIAL = 2000  # steps


def stability(step: StepMap, region: Region = EVERYWHERE) -> Finding:
    if reason := unsteady(step.model) or too_large(step):
        return Finding("not-applicable", reason)
    space, details = Space(step, region), dict[str, Any](h=None, changes=[])
    rests = rest_points(space)
    judged = [rest for rest in rests if rest.kind]
    if left := [state_text(step.model.states, rest.state) for rest in rests if not rest.kind]:
        details["not_judged"] = left
    others = ((v, rest_points(v, quickly=True)) for v in variants(space) if not unsteady(v.model))
    anywhere = False  # the model's own values may lie on a threshold, and others not
    for where, found in itertools.chain([(space, rests)], others):
        if failure := _failure(where, found):
            return failure
        anywhere |= any(rest.kind for rest in found)
    if not anywhere:
        return Finding("not-applicable", f"Stability was not judged. {_undecided(rests)}")
    if len(judged) == len(rests) and not space.free and (assumptions := stability_proof(space, rests)) is not None:
        summary = "Each equilibrium is stable in the scheme if and only if it is stable in the model."
        summary += _AT_CENTRE * any(rest.centre for rest in rests)
        return Finding("proved", summary, assumptions, None, details)
    which = "the equilibrium" if len(judged) == 1 else f"the {len(judged)} equilibria"
    summary = f"For {space.steps_text}, no difference from the model was found in the stability of {which} judged."
    if not judged:
        summary = f"At the model's parameter values, stability was not judged. {_undecided(rests)}"
    elif left:
        summary += (
            f" Linearisation does not decide the model's stability at {len(left)} more, so it was not judged there."
        )
    if any((displacement(space, rest.state, space.round_steps()) > 0).any() for rest in judged):
        summary += " The step sizes at which an equilibrium is not a fixed point of the scheme were skipped."
    return Finding("no-counterexample", summary, details=details)


def _undecided(rests: Sequence[Rest]) -> str:
    if not rests:
        return "No equilibrium was found."
    return "Linearisation does not decide the model's stability at any equilibrium that was found."


def _failure(space: Space, rests: Sequence[Rest]) -> Finding | None:
    names, changes, failures = space.model.states, [], []
    for rest in (rest for rest in rests if rest.kind):
        named = dict(zip(names, rest.state.tolist(), strict=True))
        right = "neutral" if rest.centre else rest.kind
        title = f"The equilibrium {state_text(names, rest.state)} is {rest.kind} in the model. In the scheme it"
        spectrum = (_Centre if rest.centre else _Spectrum)(space, rest.state, rest.neutral)
        for grows in (True, False) if rest.centre else (bool(rest.stable),):
            wrong = "unstable" if grows else "stable"
            for begins, ends, witness in spectrum.disagreements(grows):
                changes.append({"state": named, "h": begins, "becomes": wrong})
                when = f"turns {wrong} at h = {begins:.6g}" if begins else f"is {wrong} even at the smallest h judged"
                if rest.centre:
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
    return Finding(
        "fails", " ".join(text for _, text, _ in failures[:3]), (), witness, {"h": first, "changes": changes}
    )


def stability_changes(step: StepMap, state: Sequence[float], h: tuple[float, float] | None = None) -> list[float]:
    """Each step size at which the spectral radius at `state` crosses 1, the conserved totals aside."""
    spectrum = _Spectrum(Space(step, Region(h=h)), state, len(InvariantManifold.of(step.model).totals))
    sizes, excess = spectrum.scan()
    sizes, above = sizes[np.abs(excess) > _NEUTRAL], excess[np.abs(excess) > _NEUTRAL] > 0
    return [spectrum.crossing(sizes[k], sizes[k + 1]) for k in np.flatnonzero(above[:-1] != above[1:])]


def _change(test: Callable[[float], Any], low: float, high: float) -> float:
    """The step size between those two at which the test changes its answer."""
    first = test(low)
    while high > low * (1 + 1e-12):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if test(middle) == first else (low, middle)
    return float(high)


class _Spectrum:
    """The eigenvalues of the step at one state as h varies, without that many `neutral` ones."""

    def __init__(self, space: Space, state: ArrayLike, neutral: int) -> None:
        self.space, self.step, self.neutral = space, space.step, neutral
        self.state = np.array(state, dtype=float)
        # A Patankar step treats an empty state apart, and what counts is the slope just inside.
        self.inside = np.where(self.state != 0, self.state, 1e-40 * space.scales)

    def excess(self, h: ArrayLike) -> Any:
        """The spectral radius less 1."""
        following = None
        if self.step.updates is None:  # the root that a run takes may be a distant one
            following = self.step(self.inside, h)
            near = (np.abs(following.T - self.inside) <= 1e-6 * self.space.scales).all(axis=-1)
            following = np.where(near, following, np.nan)
        values = eigenvalues(self.step.jacobian(self.inside, h, 0.0, following))
        return np.abs(np.take_along_axis(values, moving(values, 1, self.neutral), axis=-1)).max(axis=-1, initial=0) - 1

    def scan(self) -> tuple[Array, Array]:
        (low, high), n = self.space.steps, len(self.state)
        afford = 2 * WORK // (self.step.cost + n * (self.step.size + n * n // 10))
        sizes = np.geomspace(low, high, max(12, min(afford, 2 + int(40 * math.log10(high / low)))))
        # A bound on h that is only a little too wide fails at its very end.
        edges = [_change(self._is_assumed, *sizes[k : k + 2]) for k in np.flatnonzero(np.diff(self._is_assumed(sizes)))]
        sizes = np.sort(np.append(sizes, np.outer(edges, [1 - 1e-9, 1 + 1e-9])))
        refused = self.step.refuses(self.step.point(self.state, sizes))
        return sizes, np.where(refused | ~self._is_assumed(sizes), np.nan, self.excess(sizes))

    def _is_assumed(self, h: ArrayLike) -> Any:
        return self.space.meets(self.step.point(self.state, h))

    def crossing(self, low: float, high: float, level: float = 0.0) -> float:
        return _change(lambda h: self.excess(h) > level, low, high)

    def disagreements(self, stable: bool) -> Iterator[tuple[float, float | None, Witness]]:
        """Each range of h in which the scheme differs from the model. One from the smallest h begins at 0."""
        sizes, excess = self.scan()
        excess[displacement(self.space, self.state, sizes) != 0] = np.nan  # only a fixed point has a stability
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
        """A run from beside the equilibrium that behaves as the model does not, if precise slopes say it should."""
        step = self.step
        slopes = step.jacobian(self.inside, h)
        if len(self.state) * step.size < 100_000:
            with mpmath.workdps(DIGITS):
                slopes = np.array(step.precise_jacobian(self.inside, h).tolist(), dtype=float)
        if not np.isfinite(slopes).all():
            return None
        values, vectors = np.linalg.eig(slopes)
        k = max(moving(values, 1, self.neutral), key=lambda k: abs(values[k]))
        radius = float(abs(values[k]))
        if (radius - 1 if stable else 1 - radius) < _NEUTRAL:
            return None
        unsigned = self.space.unsigned
        direction = vectors[:, k].real * (1 if vectors[(self.state == 0) & unsigned, k].real.sum() >= 0 else -1)
        room = np.where(self.state != 0, np.abs(self.state), self.space.scales)
        start = self.state + 1e-6 * direction / np.abs(direction / room).max()
        start[unsigned] = np.abs(start[unsigned])
        steps = max(3, math.ceil(math.log(1e4) / abs(math.log(max(radius, 0.1)))))
        if not step.is_run_from(start):  # a run from there would hide the failure of the map that is judged
            return Witness.at(step, step.point(step.model.y0, h), steps)
        if steps <= _LONGEST_TRIAL:
            run = step.run(start.tolist(), (0.0, steps * h), h)
            moves = np.abs(np.diff(run.y) / room[:, None]).max(axis=0)
            steps = min(steps, max(1, len(moves)))
            leaves = (np.abs(run.y.T - self.state) / room).max() > 1e-4
            if not (leaves if stable else not (leaves or run.failure) and moves[-1] < moves.max() / 10):
                return None
        elif step.has_corners:  # there the slopes alone can mislead
            return None
        point = step.point(start.tolist(), h)
        return Witness.at(step, point, steps) if self.space.admits(point) else None


class _Centre(_Spectrum):
    """Where the model's linearisation neither grows nor decays, the spectral radius must be 1."""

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
            # An error that grows as a power of h has been there all along.
            gradual = begins and sign * self.excess(0.9 * begins) > _OFF_CIRCLE / 20
            yield 0.0 if gradual else begins, None, witness

    def _precisely_off(self, h: float, sign: int) -> bool:
        """At a long step, the rounding of the centre itself can move the radius."""
        if not sign * self.excess(h) > _OFF_CIRCLE:
            return False
        if len(self.state) > _MOST_PRECISE:
            return True
        if (root := precisely_at_rest(self.space, self.state, 40)) is None:
            return False
        with mpmath.workdps(70):
            slopes = self.step.precise_jacobian([x or tiny for x, tiny in zip(root, self.inside, strict=True)], h)
            if not all(map(mpmath.isfinite, slopes)):
                return False
            values = np.array(mpmath.eig(slopes, right=False), dtype=complex)
        return bool(sign * (np.abs(values[moving(values, 1, self.neutral)]).max() - 1) > _OFF_CIRCLE / 2)
