"""The explicit method of "auto" on packs of members, each lane with its own time and step size.

The rules are those of the scalar driver. A member that needs more than they offer here (it is stiff, runs empty,
blows up, or has rates that drown in rounding) is handed back, and its lane goes to the next member.
"""

from __future__ import annotations

import math
import types
from collections.abc import Sequence

import numpy as np

from nsfd_core.engine.adaptive import slots
from nsfd_core.engine.adaptive.forcing import Forcing
from nsfd_core.engine.adaptive.method import Method
from nsfd_core.engine.adaptive.modes import Modes
from nsfd_core.engine.adaptive.tableaux import DOP853
from nsfd_core.engine.adaptive.underflow import seeds
from nsfd_core.engine.batch.lanes import HANDED_BACK, Chunk, Indices
from nsfd_core.engine.batch.source import PackWriter, compile_packs, indexed, is_short
from nsfd_core.engine.codegen import block
from nsfd_core.engine.timeline import ROUNDING
from nsfd_core.errors import InputError
from nsfd_core.expr.graph import TIME, Expr, symbols_in
from nsfd_core.expr.numeric import Array
from nsfd_core.model.system import System

_KERNEL = '''
N, UNDERFLOW, RESOLUTION, FADED = {states}, {underflow}, {resolution}, {faded}
SEEDS = np.array({seeds})
# The rows of `own`. TIME counts from the start of the stretch; SHRINK halves with each rejection in a row.
TIME, WISH, SHRINK, LEAST, VOTES, TRIES, ALLOWED, REACHED, PACE = range(9)


@jit(forceinline={inline})
def rates(slope, y, p, t):
{rates}


@jit(forceinline=True)
def longest_step(p):
{longest}


@jit(forceinline=True)
def begin(own, y, slope, floor, horizon, rtol):
    """Set the floors and the first step of the lanes that have made no attempt yet."""
    largest, smallest, h = pack(0.0), pack(math.inf), pack(horizon)
    for i in range(N):
        largest, smallest = larger(y[i], largest), where(y[i] > 0.0, smaller(y[i], smallest), smallest)
        h = where(y[i] > 0.0, smaller(y[i] / abs(slope[i]), h), h)
    fresh = own[TRIES] == 0.0
    own[LEAST] = where(fresh, {floor} * where(largest > 0.0, smallest, 1.0), own[LEAST])
    own[WISH] = where(fresh & (own[WISH] == 0.0), h * math.sqrt(math.sqrt(math.sqrt(rtol))), own[WISH])
    for i in range(N):
        floor[i] = where(fresh, where(y[i] == 0.0, own[LEAST], 0.0), floor[i])


@jit(forceinline=True)
def report(own, y, terms, lane, times, done, out, at):
    """Store one lane's outputs within its step, RUN at a time. Gives the next output, or -1 if one is negative."""
    t, reached, pace = get(own, TIME, lane), get(own, REACHED, lane), get(own, PACE, lane)
    while True:
        due = load(times, done) < reached
        x = (load(times, done) - t) * pace
        rest, sound = 1.0 - x, due
        for i in range(N):
            value = fma(x, get(terms, 7 * i + 6, lane), get(terms, 7 * i + 5, lane))
            value = fma(x, fma(rest, value, get(terms, 7 * i + 4, lane)), get(terms, 7 * i + 3, lane))
            value = fma(x, fma(rest, value, get(terms, 7 * i + 2, lane)), get(terms, 7 * i + 1, lane))
            value = fma(x, fma(rest, value, get(terms, 7 * i, lane)), get(y, i, lane))
            sound = sound & (value > -UNDERFLOW)
            store(out, at + i * out.shape[2] + done, where(value < UNDERFLOW, 0.0, value), due)
            prefetch(out, at + i * out.shape[2] + done + 3 * RUN)
        if bits(sound) != bits(due):
            return -1
        if not times[done + RUN] < reached:  # sooner known than the count, so a wrong guess costs less
            return done + count(due)
        done += RUN


@jit(
    "void(int64[::1], float64[:, ::1], float64[:, ::1], float64[::1], int64[::1], float64[:, :, ::1], int64[::1], "
    "float64, float64, float64, float64[::1], int64, float64, float64)",
    no_rewrites=True,
)
def cover(members, parameters, states, sizes, statuses, out, stop, start, length, horizon, times, column, rtol, atol):
    """Advance by `length`. `times` and `horizon` count from `start`; the times end with RUN + 1 infinities."""
    own, p, terms = packs(9), packs({parameters}), packs({terms})
    y, x, other, new, floor = packs(N), packs(N), packs(N), packs(N), packs(N)
{slopes}
    seated, done = np.zeros(WIDTH, np.int64), np.zeros(WIDTH, np.int64)
    waiting, live, vacant = 0, 0, 2**WIDTH - 1
    while not peek(stop):
        while vacant:  # a lane with no member left to take idles on a copy of the last
            lane = first(vacant)
            vacant &= vacant - 1
            member = seated[lane] = members[min(waiting, len(members) - 1)]
            live |= (waiting < len(members)) << lane
            waiting += 1
            done[lane] = 0
            for j in range({parameters}):
                put(p, j, lane, parameters[member, j])
            for i in range(N):
                put(y, i, lane, states[member, i])
            for row in (TIME, VOTES, TRIES, ALLOWED):
                put(own, row, lane, 0.0)
            put(own, WISH, lane, sizes[member])
            put(own, SHRINK, lane, 1.0)
        if not live:
            return

        t = own[TIME]
        now, left = start + t, length - t
        rates(k0, y, p, now)
        if bits(own[TRIES] == 0.0):
            begin(own, y, k0, floor, horizon, rtol)
        wish = smaller(own[WISH], longest_step(p))
        h = where(left <= 1.05 * wish, left, smaller(0.5 * left, wish))
{attempt}
        error = decay = size = pack(0.0)
        sound = h > 0.0
        for i in range(N):
            fifth, third, highest = abs({fifth}), abs({third}), h * ({highest})
            terms[7 * i + 6] = highest
            weight = 1.0 / fma(larger(y[i], larger(new[i], floor[i])), rtol, atol + RESOLUTION)
            share = larger(h * fifth * (fifth / fma(third, 0.1, fifth + 1e-320)), 1e-3 * abs(highest)) * weight
            sound = sound & (new[i] > -UNDERFLOW) & (share + fifth + new[i] < math.inf)
            error = larger(share, error)
            apart = (new[i] - x[i]) * weight  # both are at t + h, so they show the decay rate that limits h
            decay, size = fma((k11[i] - k12[i]) * weight, apart, decay), fma(apart, apart, size)

        own[REACHED], own[PACE] = where(h == left, length, t + h), 1.0 / h
        passed = bits(sound & (error <= 1.0)) & live
        if passed and len(times) > RUN + 1:
{interpolant}
            lanes = passed
            while lanes:
                lane = first(lanes)
                lanes &= lanes - 1
                after = report(own, y, terms, lane, times, done[lane], out, seated[lane] * N * out.shape[2] + column)
                if after < 0:
                    passed ^= 1 << lane
                else:
                    done[lane] = after

        taken, fading = as_mask(passed), as_mask(0)
        for i in range(N):
            if SEEDS[i]:  # the scalar driver warns if such a state underflows and would have grown back
                fading = fading | taken & (floor[i] == 0.0) & (new[i] > 0.0) & (new[i] < FADED)
            y[i] = where(taken, where(new[i] < UNDERFLOW, 0.0, new[i]), y[i])
            floor[i] = where(y[i] == 0.0, own[LEAST], where(y[i] > floor[i], 0.0, floor[i]))
        room = sqrt(sqrt(sqrt(1.0 / (error + 1e-30))))
        factor = 0.85 * room * where(h * room < own[ALLOWED], h * room / own[ALLOWED], 1.0)  # Gustafsson's forecast
        grown = h * larger(smaller(factor, where(own[SHRINK] < 1.0, 1.0, 10.0)), 0.2)
        cut = h * smaller(where(error > 1.0, larger(0.85 * room, 0.2), 0.5), own[SHRINK])
        short = h < 0.5 * wish  # such a step says little about the next
        own[ALLOWED] = where(taken, where(short, 0.0, h * smaller(room, 100.0**0.125)), own[ALLOWED])
        t, wish = where(taken, own[REACHED], t), where(taken, where(short, wish, grown), cut)
        stiff = (h * decay > 3.0 * size) & (horizon - t > {explicit} * h)
        own[VOTES] = where(taken, larger(own[VOTES] + where(stiff, 1.0, -0.25), 0.0), own[VOTES])
        own[TIME], own[WISH], own[TRIES] = t, wish, own[TRIES] + 1.0
        own[SHRINK] = where(taken, 1.0, 0.5 * own[SHRINK])

        arrived = bits((t == length) & ~fading)
        crawling = (own[TRIES] > {patience}) & (horizon - t > {most} * wish)
        stalled = ~(wish > 1e-13 * t + UNDERFLOW)
        vacant = lanes = (arrived | bits((own[VOTES] > 4.0) | crawling | fading | stalled)) & live
        live &= ~vacant
        while lanes:
            lane = first(lanes)
            lanes &= lanes - 1
            sizes[seated[lane]] = get(own, WISH, lane)
            for i in range(N):
                states[seated[lane], i] = get(y, i, lane)
                for k in range(done[lane], len(times) - RUN - 1):
                    out[seated[lane], i, column + k] = get(y, i, lane)
            if not arrived >> lane & 1:
                statuses[seated[lane]] = {back}
'''
# A stiff member stays if it needs under _EXPLICIT more steps; any other goes if, after _PATIENCE, it needs _MOST.
_EXPLICIT, _PATIENCE, _MOST = 1e3, 2e3, 1e5
_PADDING = np.full(9, np.inf)  # simd.RUN + 1


class AdaptiveLanes:
    def __init__(self, system: System, t1: float, times: Array, rtol: float, atol: float) -> None:
        self.t1, self.times, self.tolerances = t1, times, (rtol, atol)
        self.forcing = system.remembered("forcing", lambda: Forcing(system.piecewise))
        self.kernel = system.remembered("lanes", lambda: _kernel(system.piecewise, self.forcing.longest))
        self.timing = set[Expr]() if self.forcing.plain else symbols_in(*system.of_time_alone(system.rhs))

    @staticmethod
    def suits(system: System) -> bool:
        """Whether the rates are smooth in the state: the scalar driver alone finds where a condition changes."""
        return system.remembered("smooth", lambda: not Modes(system.piecewise).gaps)

    def cover(self, chunk: Chunk, members: Indices, start: float, end: float, done: int, final: bool) -> int:
        try:
            stops = self.forcing.stops(chunk.p[members[0]].tolist(), start, end)[:-1].tolist()
        except InputError:
            chunk.status[members] = HANDED_BACK
            return done
        for stop in (*stops, end):
            members = chunk.remaining(members)
            if stop > start and members.size and not chunk.stop[0]:
                before = math.inf if final and stop == end else stop - ROUNDING * abs(stop)
                last = max(done, int(self.times.searchsorted(before)))
                times = np.concatenate([np.maximum(self.times[done:last] - start, 0.0), _PADDING])
                self.kernel.cover(
                    members, chunk.p, chunk.y, chunk.h, chunk.status, chunk.out, chunk.stop,
                    start, stop - start, self.t1 - start, times, done, *self.tolerances,
                )  # fmt: skip
                start, done = stop, last
        return done


def _kernel(system: System, longest: Expr) -> types.ModuleType:
    names = indexed(system.y, "y") | indexed(system.p, "p") | {TIME: "t"}
    rates, limit = PackWriter(names), PackWriter(names)
    slopes, (most,) = rates.write(system.rhs), limit.write([longest])

    attempt = []
    for s in range(1, 16):
        state = {11: "x", 12: "new"}.get(s, "other")
        attempt += ["for i in range(N):", f"    {state}[i] = fma(h, {_sum(DOP853.a[s])}, y[i])"]
        attempt += [f"rates(k{s}, {state}, p, fma(h, {DOP853.c[s]!r}, now))"]
    interpolant = [
        "for i in range(N):",
        "    change = terms[7 * i] = new[i] - y[i]",
        "    terms[7 * i + 1] = h * k0[i] - change",
        "    terms[7 * i + 2] = 2.0 * change - h * (k0[i] + k12[i])",
        *(f"    terms[7 * i + {k}] = h * ({_sum(row)})" for k, row in enumerate(DOP853.dense[:3], 3)),
    ]
    source = _KERNEL.format(
        states=len(system.y), parameters=len(system.p), terms=7 * len(system.y), inline=is_short(rates.lines, 16),
        rates=block([*rates.lines, *(f"slope[{i}] = {slope}" for i, slope in enumerate(slopes))], 1),
        longest=block([*limit.lines, f"return {most}"], 1),
        slopes=block((f"k{s} = packs(N)" for s in range(16)), 1),
        attempt=block(attempt, 2), interpolant=block(interpolant, 3),
        fifth=_sum(DOP853.error5), third=_sum(DOP853.error3), highest=_sum(DOP853.dense[3]),
        seeds=list(map(bool, seeds(system))), faded=slots.FADED,
        floor=Method.floor, underflow=slots.UNDERFLOW, resolution=slots.RESOLUTION,
        explicit=_EXPLICIT, patience=_PATIENCE, most=_MOST, back=HANDED_BACK,
    )  # fmt: skip
    return compile_packs(source)


def _sum(weights: Sequence[float]) -> str:
    """The newest slope comes last, so that the rest of the sum need not wait for it."""
    text = ""
    for s, weight in enumerate(weights):
        if weight:
            text = f"fma(k{s}[i], {weight!r}, {text})" if text else f"k{s}[i] * {weight!r}"
    return text
