"""The summary that opens the text report: one line for each question, from the data of the sections below it."""

from __future__ import annotations

import math

from nsfd_core.analysis.abridging import abridged
from nsfd_core.analysis.equilibria.next_generation import NextGeneration
from nsfd_core.analysis.equilibria.report import Report, bifurcation_kind, conserved, ranked_elasticities
from nsfd_core.errors import listing

_FEW = 3  # the most items that one line lists
_VERDICTS = {True: "locally stable", False: "unstable", None: "of undecided stability"}
GLOBAL = {
    "proved": "proved, for the initial values and parameters that are stated below.",
    "fails": "refuted by a counterexample, which is given below.",
    "no-counterexample": "not proved, and no counterexample was found.",
    "not-applicable": "does not apply; the reason is given below.",
}


def r0(report: Report, found: NextGeneration | str, has_infected: bool) -> str:
    if isinstance(found, str):
        why = "; the reason is given below" if has_infected else ", as no state is marked infected"
        return f"R0: not computed{why}."
    if (number := f"{found.r0:.6g}") == "1":
        return f"R0 = {found.r0:.12g}, which is at or very near the threshold 1."
    side = f"R0 = {number}, which is {'above' if found.r0 > 1 else 'below'} 1"
    if any(report["delays"].values()):
        return f"{side}. With delays, R0 alone may not decide whether an infection dies out."
    if not found.is_threshold:
        return f"{side}. It may not decide whether an infection dies out: see the notes under R0."
    return f"{side}: near the disease-free state, an infection {'grows' if found.r0 > 1 else 'dies out'}."


def sensitivity(report: Report) -> str:
    largest = [f"{x:+.3g} for {name}" for name, _, x in ranked_elasticities(report)[:_FEW] if x]
    if not largest:
        return "Sensitivity of R0: " + (" ".join(report["r0_sensitivity_notes"]) or "every elasticity is 0.")
    others = " Some parameters have no elasticity." * (None in report["r0_sensitivity"].values())
    return f"Sensitivity of R0: the largest elasticities are {listing(largest)}.{others}"


def equilibria(report: Report, has_totals: bool, r0: float | None) -> str:
    """Continua are not counted, since one listed point may stand for several that have the same non-zero states."""
    points, complete, signed = report["equilibria"], report["equilibria_complete"], len(report["signed"])
    limits = ["non-negative" + " except in the signed states" * bool(signed)] * (signed < len(report["initial"]))
    whose = "the simplified model's" if report["steady_model"] else "the"
    limits += [f"with {whose} conserved totals at their initial values"] * has_totals
    scope = f" ({', '.join(limits)})" * bool(limits)
    if any(point["dimension"] for point in points):
        count = f"infinitely many{scope}" + ", and the search may have missed some" * (not complete)
    elif complete:
        count = f"exactly {len(points)}{scope}" if points else f"none{scope}"
    else:
        count = f"a search found {len(points) or 'none'}{scope}, and may have missed some"
    sentences = [f"Equilibria: {count}."]
    groups: dict[tuple[bool, bool | None, bool | None], list[str]] = {}
    for number, point in enumerate(points, 1):
        key = bool(point["dimension"]), point["disease_free"], point["stable_in_steady_model"]
        groups.setdefault(key, []).append(str(number))
    for (on_continuum, disease_free, stable), numbers in groups.items():
        kind = {True: " (disease-free)", False: " (endemic)", None: ""}[disease_free]
        noun, verb = ("Nos.", "are") if numbers[1:] else ("No.", "is")
        caveat = ", but other points on the same continuum of equilibria may differ" * on_continuum
        sentences.append(f"{noun}\0{listing(numbers, _FEW)}{kind} {verb} {_VERDICTS[stable]}{caveat}.")
    if r0 is not None and round(r0, 6) < 1 and (False, False, True) in groups:  # an isolated, endemic, stable point
        sentences.append("So an infection can persist although R0 is below 1.")
    if report["equilibria_notes"][bool(report["steady_model"]) :]:  # the first note only names the simplified model
        sentences.append("See the notes under Equilibria.")
    return " ".join(sentences)


def stability_changes(report: Report) -> str:
    searches, kind = report["stability_changes"], "order" if report["orders"] else "delay"
    pairs = ((found["parameter"] or kind, entry) for found in searches for entry in found["changes"])
    changes = (f"{name}\0=\0{entry['value']:.6g} ({bifurcation_kind(entry)})" for name, entry in pairs)
    result = f"a search found {listing(changes, _FEW) or 'none'}." if searches else "no search was made."
    return f"Changes of stability with the {kind}: {result}" + _see_below(report["stability_changes_notes"])


def bifurcations(report: Report) -> str:
    name, values, notes = (report["diagram"][key] for key in ("parameter", "values", "notes"))
    found = listing((f"a {bifurcation_kind(b)} at {b['value']:.6g}" for b in report["bifurcations"]), _FEW)
    result = f"a search found {found or 'none'}." + _see_below(notes[bool(report["steady_model"]) :])
    return f"Bifurcations for {name} from {values[0]:.6g} to {values[-1]:.6g}: {result}"


def _see_below(notes: list[str]) -> str:
    return " See the notes on that search below." * bool(notes)


def totals(report: Report) -> str:
    """The conserved totals, those that are constant from these initial values, and plain sums that have a limit."""
    found = [conserved(report, entry) for entry in report["conserved"]]
    for entry in () if report["has_events"] else (*report["laws"], *report["levels"]):
        total, level = abridged(entry["total"]), entry.get("limit", entry.get("value"))
        initial = sum(weight * report["initial"][state] for state, weight in entry["weights"].items())
        if level is not None and math.isclose(initial, level, rel_tol=1e-12):
            found.append(f"{total} stays at {level:.10g}, because it starts at that value.")
        elif entry.get("limit") is not None and set(entry["weights"].values()) == {1}:
            found.append(f"{total} tends to {level:.10g}.")
    if sum(map(len, found)) > 170:
        return f"Totals: {len(found):,} are constant or tend to a limit; see Totals."
    return f"Totals: {' '.join(found) or 'none is conserved.'}"


def positivity(report: Report) -> str:
    if len(report["signed"]) == len(report["initial"]):
        return "Positivity: does not apply, as every state is allowed to be negative."
    if states := listing(dict.fromkeys(entry["state"] for entry in report["overdrafts"]), _FEW):
        return f"Positivity: not guaranteed, as a flow continues when its source is empty ({states})."
    which = "a state that is not signed" if report["signed"] else "a state"
    return f"Positivity: no flow can make {which} negative, provided that no flow has a negative rate."
