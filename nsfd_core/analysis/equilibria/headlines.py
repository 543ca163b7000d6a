"""The summary that opens the text report: one line for each question, from the data of the sections below it."""

from __future__ import annotations

from nsfd_core.analysis.equilibria.next_generation import NextGeneration
from nsfd_core.analysis.equilibria.report import Report, bifurcation_kind, conserved, ranked_elasticities, scope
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


def equilibria(report: Report) -> str:
    points = report["equilibria"]
    continua = sum(bool(point["dimension"]) for point in points)
    counts = [f"{len(points) - continua} isolated"] * (0 < continua < len(points))
    counts += [f"{continua} {'continua' if continua > 1 else 'continuum'}" if continua else str(len(points) or "none")]
    count = " and ".join(counts) + scope(report)
    exact, searched = "exactly " * bool(points) + count, f"a search found {count}, and may have missed some"
    sentences = [f"Equilibria: {exact if report['equilibria_complete'] else searched}."]
    groups: dict[tuple[bool, bool | None, bool | None], list[str]] = {}
    for number, point in enumerate(points, 1):
        key = bool(point["dimension"]), point["disease_free"], point["stable_in_steady_model"]
        groups.setdefault(key, []).append(str(number))
    for (on_continuum, disease_free, stable), numbers in groups.items():
        kind = {True: " (disease-free)", False: " (endemic)", None: ""}[disease_free]
        noun, verb = ("Nos.", "are") if numbers[1:] else ("No.", "is")
        where = " at the point listed" * on_continuum
        sentences.append(f"{noun}\0{listing(numbers, _FEW)}{kind} {verb} {_VERDICTS[stable]}{where}.")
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
    found = [conserved(report, entry) for entry in report["conserved"]]
    if sum(map(len, found)) > 150:
        return f"Conserved totals: {len(found):,}; see Totals."
    return f"Conserved totals: {'; '.join(found) or 'none'}."


def positivity(report: Report) -> str:
    if len(report["signed"]) == len(report["initial"]):
        return "Positivity: does not apply, as every state is allowed to be negative."
    if states := listing(dict.fromkeys(entry["state"] for entry in report["overdrafts"]), _FEW):
        return f"Positivity: not guaranteed, as a flow continues when its source is empty ({states})."
    which = "a state that is not signed" if report["signed"] else "a state"
    return f"Positivity: no flow can make {which} negative, provided that no flow has a negative rate."
