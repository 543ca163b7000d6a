"""The detailed sections of the text report, each written from the data that `--json` prints."""

from __future__ import annotations

import itertools
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from tabulate import tabulate

from nsfd_core.analysis.abridging import abridged
from nsfd_core.analysis.derive.notation import WIDTH, wrapped
from nsfd_core.errors import listing, quoted

SIMPLIFIED = "the simplified model"  # what the text calls a model once its events and its time dependence are removed
_MOST_LISTED = 40  # the most states of a point, or entries of a matrix, that are printed
_MOST_LINES = 24  # the longest list of totals, or of stratified states, that is printed in full
_FEW = 6  # how many lines are printed of a list that is too long
_VERDICTS = {True: "Locally asymptotically stable", False: "Unstable", None: "Stability is undecided"}

Report = Mapping[str, Any]


def _notes(report: Report, notes: list[str]) -> Iterator[str]:
    """The summary defines the simplified model, so the notes below it use only that name."""
    return (wrapped(note.replace(report["steady_model"] or SIMPLIFIED, SIMPLIFIED)) for note in notes)


def _items(texts: list[str]) -> list[str]:
    """An indented list that stays short."""
    shown, room = [], _MOST_LISTED if len(texts) <= _MOST_LISTED else _FEW
    for text in texts:
        if room > 0:
            shown.append(textwrap.shorten(text[: 5 * WIDTH], 4 * WIDTH, placeholder=" ... (--json has it all)"))
            room -= 1 + len(shown[-1]) // WIDTH
    if len(texts) > len(shown):
        shown.append(f"and {len(texts) - len(shown):,} more; --json has them.")
    return [wrapped(text, "    ", "    ") for text in shown]


def conserved(report: Report, entry: Report) -> str:
    """A sentence that gives a conserved total, its value, and the conditions under which it is conserved."""
    when = "" if entry["for_all_parameters"] else " for these parameter values"
    when += ", between events" * report["has_events"]
    return f"{abridged(entry['total'])} = {entry['value']:.10g} is conserved{when}."


def totals(report: Report) -> Iterator[str]:
    yield "\nTotals"
    fractional = min(report["orders"].values(), default=1) < 1
    lines = [conserved(report, entry) for entry in report["conserved"]]
    lines = lines or ["No linear combination of the states is conserved from every initial state."]
    for entry in report["laws"]:
        when = "" if entry["for_all_parameters"] else " for these parameter values"
        limit = "" if entry["limit"] is None or report["has_events"] else f", so it tends to {entry['limit']:.10g}"
        verb = "has the Caputo derivative" if fractional else "changes at the rate"
        lines.append(f"{abridged(entry['total'])} {verb} {abridged(entry['change'])}{when}{limit}.")
    once = "if it starts at that value" if fractional else "if it ever has that value"
    lines += [f"{abridged(entry['total'])} stays at {entry['level']} {once}." for entry in report["levels"]]
    shown = lines if len(lines) <= _MOST_LINES else lines[:_FEW]
    yield from map(wrapped, shown)
    if len(lines) > len(shown):
        yield wrapped(f"And {len(lines) - len(shown):,} more; --json has them.")


def _families(values: Mapping[str, float]) -> dict[str, list[float]]:
    """Group the values of S[1], S[2], ... under the name S."""
    families: dict[str, list[float]] = {}
    for name, value in values.items():
        families.setdefault(name.partition("[")[0], []).append(value)
    return families


def _state(state: Mapping[str, float], formulas: Mapping[str, str]) -> str:
    if len(state) > _MOST_LINES and len(families := _families(state)) < len(state):
        return listing((_family(name, values) for name, values in families.items()), _MOST_LISTED)
    shown = []
    for name, value in state.items():
        number = f"{value:.10g}"
        if value or len(state) <= 12:
            shown.append("\0=\0".join(dict.fromkeys([name, formulas.get(name, number), number])))
    others = "" if len(shown) == len(state) else "; the others are 0" if shown else "every state is 0"
    return listing(shown, _MOST_LISTED) + others


def _family(name: str, values: list[float]) -> str:
    low, high = f"{min(values):.10g}", f"{max(values):.10g}"
    if low == high:
        return f"{'each ' * (len(values) > 1)}{name}\0=\0{low}"
    return f"{name} from {min(values):.6g} to {max(values):.6g} (sum {sum(values):.10g})"


def equilibria(report: Report, has_totals: bool) -> Iterator[str]:
    points = report["equilibria"]
    is_restricted = has_totals or len(report["signed"]) < len(report["initial"])
    kind = " that meet the conditions given in the summary" * is_restricted
    yield "\nEquilibria"
    if report["equilibria_complete"]:
        found = "these are all the" if points else "there are no"
        yield wrapped(f"Exact algebra shows that {found} equilibria{kind}.")
    else:
        yield wrapped(f"A search found {'these' if points else 'no'} equilibria{kind}, but may miss some.")
    yield from _notes(report, report["equilibria_notes"])
    roots, meaning = _spectrum(report)
    if any(point["eigenvalues"] for point in points):
        left_out = " Disturbances that change a conserved total are left out." * has_totals
        yield wrapped(f"Stability is judged by the {meaning}.{left_out}")
    for number, point in enumerate(points, 1):
        label = {True: "Disease-free: ", False: "Endemic: ", None: ""}[point["disease_free"]]
        yield wrapped(f"{number}. {label}{_state(point['state'], {})}", "  ", "   ")
        sentences = []
        if size := point["dimension"]:
            sentences.append(f"This is one point of a continuum of dimension {size}; stability may change along it.")
        where = f" in {SIMPLIFIED}" * bool(report["steady_model"])
        sentences.append(f"{_VERDICTS[point['stable_in_steady_model']]}{where}: {point['reason']}.")
        if point["eigenvalues"]:
            values = (f"{a:.6g}" + f"\0±\0{b:.6g}i" * bool(b) for a, b in point["eigenvalues"] if b >= 0)
            sentences.append(f"{roots}: {listing(values, 6)}.")
        if where:
            verb = "is also" if point["at_all_times"] else "is not shown to be"
            sentences.append(f"This point {verb} an equilibrium of the original model.")
        yield wrapped(" ".join(sentences), "     ")
        named = {name: text for name, text in point["formulas"].items() if re.search(r"(?<![\d.])[^\W\d]", text)}
        if len(named) <= _MOST_LINES // 2:
            yield from (wrapped(f"{name} = {text}", "       ", "    ") for name, text in named.items())


def _spectrum(report: Report) -> tuple[str, str]:
    """What to call the numbers that decide stability, and their definition."""
    if any(report["delays"].values()):
        return "Rightmost roots", "roots of the linearised model's characteristic equation"
    if len(set(report["orders"].values())) > 1:
        return "Roots", "roots s of det(diag(s^order) - J), where J is the Jacobian"
    return "Eigenvalues", "eigenvalues of the Jacobian"


def stability_changes(report: Report) -> Iterator[str]:
    kind = "order" if report["orders"] else "delay"
    yield f"\nChanges of stability with the {kind}"
    for found in report["stability_changes"]:
        label, (low, high) = found["label"], found["range"]
        for entry in found["changes"]:
            side = f" The equilibrium is stable just {entry['stable']} that value." if entry["stable"] else ""
            yield _bifurcation(found["parameter"] or kind, entry, side)
        none = "no other" if found["changes"] else "no"
        yield wrapped(f"A search along {label}, from {low:.3g} to {high:.3g}, found {none} change of stability.")
    yield from map(wrapped, report["stability_changes_notes"])
    if not (report["stability_changes"] or report["stability_changes_notes"]):
        yield wrapped(f"No equation has {'a fractional order' if report['orders'] else 'a delay'} to vary.")


def bifurcation_kind(entry: Report) -> str:
    kind = {"hopf": "Hopf point", "transcritical": "transcritical point"}.get(entry["kind"], entry["kind"])
    return f"{entry['direction'] or ''} {kind}".lstrip()


def _bifurcation(name: str, entry: Report, remark: str = "") -> str:
    period = f" Small oscillations have the period {entry['period']:.6g}." if entry["period"] else ""
    what = f"a {bifurcation_kind(entry)}, at {_state(entry['state'], {})}"
    return wrapped(f"{name} = {entry['value']:.9g}: {what}.{remark}{period}", "  ", "   ")


def reproduction(report: Report) -> Iterator[str]:
    yield "\nR0, the basic reproduction number"
    if found := report["next_generation"]:
        steps = dict.fromkeys(filter(None, ["R0", report["r0_formula"], f"{report['r0']:.12g}"]))
        yield wrapped(" = ".join(steps), "  ", "    ")
    yield from _notes(report, report["r0_notes"])
    if not found:
        return
    yield wrapped("The disease-free state, at which R0 is taken, is")
    yield wrapped(_state(found["point"], found["point_formulas"]), "    ")
    yield wrapped("New infections enter these states, at these rates:")
    yield from _items([f"{name}: {term}" for name, term in found["new_infections"].items() if term != "0"])
    yield wrapped(
        "R0 is the spectral radius of the next-generation matrix F\0V^-1. F is the Jacobian of the new infections with "
        "respect to the infected states, and V is the Jacobian of their net outflow by all other flows."
    )
    if (size := len(found["infected"])) > _MOST_LISTED:
        yield wrapped(f"F and V have a row for each of the {size:,} infected states; --json has them.")
    else:
        yield from (_matrix(letter, found["infected"], found[letter], found[f"{letter}_formulas"]) for letter in "FV")


def _matrix(letter: str, names: list[str], numbers: list[list[float]], formulas: list[list[str]] | None) -> str:
    """The matrix as a table if that fits the page, and otherwise as a list of its non-zero entries."""
    cells = [[f"{x:.6g}" for x in row] for row in numbers]
    for row, texts in zip(cells, formulas or (), strict=False):
        row[:] = (number if text == number else f"{text} = {number}" for text, number in zip(texts, row, strict=True))
    if len(names) <= 20:
        rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
        table = tabulate(rows, [letter, *names], disable_numparse=True).splitlines()
        if max(map(len, table)) <= WIDTH - 4:
            return "\n" + "\n".join("    " + line for line in table)
    places = zip(itertools.product(names, names), itertools.chain(*cells), strict=True)
    return "\n".join(["", *_items([f"{letter}[{a}, {b}] = {cell}" for (a, b), cell in places if cell != "0"])])


def positivity(report: Report) -> Iterator[str]:
    if report["unpaired"]:
        yield "\nInflows and outflows"
        yield wrapped(
            "These terms have no opposite term in another equation, so they are read as inflows (-> state : rate) "
            "or outflows (state -> : rate):"
        )
        yield from _items(report["unpaired"])
    yield "\nPositivity"
    for entry in report["overdrafts"][:_MOST_LISTED]:
        yield wrapped(
            f"The flow {quoted(entry['flow'], 200)} does not stop when {entry['state']} is empty, so the exact "
            "solution becomes negative unless inflows make up for it."
        )
    if report["signed"]:
        yield wrapped(f"These states are signed, that is, allowed to be negative: {listing(report['signed'], 12)}.")
    if not report["overdrafts"] and len(report["signed"]) < len(report["initial"]):
        yield wrapped(f"Every flow{' out of another state' * bool(report['signed'])} stops when its source is empty.")


def ranked_elasticities(report: Report) -> list[tuple[str, str, float]]:
    """Rows of name, value and elasticity, the largest first. An array also gets a row for all its entries at once."""
    known = {name: x for name, x in (report["r0_sensitivity"] or {}).items() if x is not None}
    rows = [(name, f"{report['parameters'][name]:.6g}", x) for name, x in known.items()]
    if len(known) == len(report["parameters"]):
        rows += [(name, f"all {len(x):,}", round(sum(x), 8)) for name, x in _families(known).items() if x[1:]]
    return sorted(rows, key=lambda row: -abs(row[2]))


def sensitivity(report: Report) -> Iterator[str]:
    yield "\nSensitivity of R0"
    yield from map(wrapped, report["r0_sensitivity_notes"])
    if rows := ranked_elasticities(report):
        yield wrapped(
            "A parameter's elasticity is the percentage change in R0 per 1% increase in the parameter."
            + ' In a row marked "all", every entry of the array increases.' * any("all" in row[1] for row in rows)
        )
        shown = rows if len(rows) <= _MOST_LISTED else rows[: 2 * _FEW]
        cells = [[name, value, f"{x:+.6g}" if x else "0"] for name, value, x in shown]
        yield textwrap.indent(tabulate(cells, ["parameter", "value", "elasticity"], disable_numparse=True), "    ")
        if len(rows) > len(shown):
            yield f"    and {len(rows) - len(shown):,} that are no larger; --json has them."


def bifurcations(report: Report) -> Iterator[str]:
    found = report["diagram"]
    name, values = found["parameter"], found["values"]
    yield f"\nBifurcations as {name} goes from {values[0]:.10g} to {values[-1]:.10g}"
    yield from _notes(report, found["notes"])
    yield from (_bifurcation(name, entry) for entry in report["bifurcations"])
    if not report["bifurcations"]:
        yield wrapped("No bifurcation was found.")

    def counts(pair: tuple[float, list[Report]]) -> list[int]:
        return [sum(point["stable"] is verdict for point in pair[1]) for verdict in _VERDICTS]

    rows = []
    for numbers, run in itertools.groupby(zip(values, found["equilibria"], strict=True), counts):
        ends = [value for value, _ in run]
        rows.append([" to ".join(dict.fromkeys(f"{value:.6g}" for value in (ends[0], ends[-1]))), *numbers])
    yield wrapped(f"Numerical continuation found this many isolated equilibria at the {len(values)} values:")
    header = [name, "stable", "unstable", "undecided"]
    yield textwrap.indent(tabulate(rows[:_MOST_LISTED], header, disable_numparse=True), "    ")
    yield wrapped("Continuation can miss a branch of equilibria that is not connected to those found.")
