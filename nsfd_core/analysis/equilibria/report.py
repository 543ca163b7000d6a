"""The sections of an analysis as text, each from the data that `--json` prints."""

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

_MOST_LISTED = 40  # states of a point, or entries of a matrix; --json has them all
_MOST_LINES = 24
_FEW = 6  # lines that stand for a list which is too long
_VERDICTS = {True: "Stable", False: "Unstable", None: "Undecided"}

Report = Mapping[str, Any]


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


def totals(report: Report) -> Iterator[str]:
    yield "\nTotals"
    said, fractional = [], min(report["orders"].values(), default=1) < 1
    for entry in report["conserved"]:
        when = "" if entry["for_all_parameters"] else " for these parameter values"
        between = ", between events" if report["has_events"] else ""
        said.append(f"{abridged(entry['total'])} = {entry['value']:.10g} is conserved{when}{between}.")
    if not report["conserved"]:
        said.append("No linear total is conserved.")
    for law in report["laws"]:
        when = "" if law["for_all_parameters"] else " for these parameter values"
        limit = "" if law["limit"] is None or report["has_events"] else f", so it tends to {law['limit']:.10g}"
        verb = "has the Caputo derivative" if fractional else "changes at the rate"
        said.append(f"{abridged(law['total'])} {verb} {abridged(law['change'])}{when}{limit}.")
    once = "if it starts there" if fractional else "once it is there"
    said += [f"{abridged(entry['total'])} stays at {entry['level']} {once}." for entry in report["levels"]]
    shown = said if len(said) <= _MOST_LINES else said[:_FEW]
    yield from map(wrapped, shown)
    if len(said) > len(shown):
        yield wrapped(f"And {len(said) - len(shown):,} more; --json has them.")


def _families(values: Mapping[str, float]) -> dict[str, list[float]]:
    """The values of S[1], S[2], ... under the one name S."""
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
    rest = "" if len(shown) == len(state) else "; the others are 0" if shown else "every state is 0"
    return listing(shown, _MOST_LISTED) + rest


def _family(name: str, values: list[float]) -> str:
    low, high = f"{min(values):.10g}", f"{max(values):.10g}"
    if low == high:
        return f"{'each ' * (len(values) > 1)}{name}\0=\0{low}"
    return f"{name} from {min(values):.6g} to {max(values):.6g} (in all {sum(values):.10g})"


def _unbroken(text: str) -> str:
    return text.replace("\0", " ")


def equilibria(report: Report) -> Iterator[str]:
    points, is_steady = report["equilibria"], report["steady_model"] is None
    yield "\nEquilibria"
    yield from map(wrapped, report["equilibria_notes"])
    level = " with the start's totals" if report["conserved"] else ""
    sign = "" if report["signed"] else "non-negative "
    others = " in which only signed states are negative" * (0 < len(report["signed"]) < len(report["initial"]))
    if report["equilibria_complete"]:
        found = f"These are all the {sign}equilibria" if points else f"There is no {sign}equilibrium"
        yield wrapped(f"{found}{others}{level}, by exact algebra.")
    else:
        found = f"these {sign}equilibria" if points else f"no {sign}equilibrium"
        yield wrapped(f"A search found {found}{others}{level}. It may have missed some.")
    for number, point in enumerate(points, 1):
        kind = {True: "Disease-free: ", False: "Endemic: ", None: ""}[point["disease_free"]]
        yield _unbroken(wrapped(f"{number}. {kind}{_state(point['state'], {})}", "  ", "   "))
        named = {name: text for name, text in point["formulas"].items() if re.search(r"(?<![\d.])[^\W\d]", text)}
        if len(named) <= _MOST_LINES // 2:
            yield from (wrapped(f"{name} = {text}", "       ", "    ") for name, text in named.items())
        said = []
        if point["dimension"]:
            said.append(
                f"This is one point of a continuum of dimension {point['dimension']}; stability may change along it."
            )
        where = "" if is_steady else " in that model"
        said.append(f"{_VERDICTS[point['stable_in_steady_model']]}{where}: {point['reason']}.")
        if point["eigenvalues"]:
            values = (f"{a:.6g}" + f"\0±\0{b:.6g}i" * bool(b) for a, b in point["eigenvalues"] if b >= 0)
            said.append(f"{_spectrum(report)}{' within the totals' * bool(level)}: {listing(values, 6)}.")
        if not is_steady:
            rests = "It is" if point["at_all_times"] else "It is not shown to be"
            said.append(f"{rests} at rest in the model itself.")
        yield _unbroken(wrapped(" ".join(said), "     "))


def _spectrum(report: Report) -> str:
    if any(report["delays"].values()):
        return "Rightmost roots"
    return "Roots" if len(set(report["orders"].values())) > 1 else "Eigenvalues"


def stability_changes(report: Report) -> Iterator[str]:
    yield f"\nStability against the {'order' if report['orders'] else 'delay'}"
    for found in report["stability_changes"]:
        label, (low, high) = found["label"], found["range"]
        for entry in found["changes"]:
            side = f" It is stable just {entry['stable']} that value." if entry["stable"] else ""
            yield _bifurcation(label if found["parameter"] else found["kind"], entry, side)
        none = "no other" if found["changes"] else "no"
        yield wrapped(f"A search along {label}, from {low:.3g} to {high:.3g}, found {none} change of stability.")
    yield from map(wrapped, report["stability_changes_notes"])
    if not (report["stability_changes"] or report["stability_changes_notes"]):
        yield wrapped("No equation depends on it.")


def _bifurcation(name: str, entry: Report, remark: str = "") -> str:
    kind = {"hopf": "Hopf point", "transcritical": "transcritical point"}.get(entry["kind"], entry["kind"])
    title = f"{entry['direction']} {kind}" if entry["direction"] else kind
    period = f" Small oscillations have the period {entry['period']:.6g}." if entry["period"] else ""
    where = _state(entry["state"], {})
    return _unbroken(wrapped(f"{name} = {entry['value']:.9g}: a {title}, at {where}.{remark}{period}", "  ", "   "))


def reproduction(report: Report) -> Iterator[str]:
    yield "\nR0"
    if found := report["next_generation"]:
        steps = dict.fromkeys(filter(None, ["R0", report["r0_formula"], f"{report['r0']:.12g}"]))
        yield wrapped(" = ".join(steps), "  ", "    ")
    yield from map(wrapped, report["r0_notes"])
    if not found:
        return
    yield wrapped("It is the spectral radius of F V^-1 at the disease-free state")
    yield _unbroken(wrapped(_state(found["point"], found["point_formulas"]), "    "))
    yield wrapped("with these new infections:")
    yield from _items([f"{name}: {term}" for name, term in found["new_infections"].items() if term != "0"])
    if len(found["infected"]) > _MOST_LISTED:
        yield wrapped(
            f"F and V have a row for each of the {len(found['infected']):,} infected states; --json has them."
        )
    else:
        yield from (_matrix(letter, found["infected"], found[letter], found[f"{letter}_formulas"]) for letter in "FV")


def _matrix(letter: str, names: list[str], numbers: list[list[float]], formulas: list[list[str]] | None) -> str:
    """As a table if that fits the page, else entry by entry."""
    cells = [
        [" = ".join(dict.fromkeys([formulas[i][j] if formulas else f"{x:.6g}", f"{x:.6g}"])) for j, x in enumerate(row)]
        for i, row in enumerate(numbers)
    ]
    if len(names) <= 20:
        rows = [[name, *row] for name, row in zip(names, cells, strict=True)]
        table = tabulate(rows, [letter, *names], disable_numparse=True).splitlines()
        if max(map(len, table)) <= WIDTH - 4:
            return "\n" + "\n".join("    " + line for line in table)
    entries = [
        f"{letter}[{names[i]}, {names[j]}] = {cell}"
        for i, row in enumerate(cells)
        for j, cell in enumerate(row)
        if cell != "0"
    ]
    return "\n".join(["", *_items(entries)])


def positivity(report: Report) -> Iterator[str]:
    yield "\nPositivity"
    if report["unpaired"]:
        yield wrapped("These terms pair with no other, and are inflows or outflows:")
        yield from _items(report["unpaired"])
    for entry in report["overdrafts"][:_MOST_LISTED]:
        yield wrapped(
            f"The flow {quoted(entry['flow'], 200)} does not stop when {entry['state']} is empty, so it drives the "
            "model itself negative unless inflows cover it."
        )
    if report["signed"]:
        yield wrapped(f"These states are signed, and may be negative: {listing(report['signed'], 12)}.")
    if not report["overdrafts"] and len(report["signed"]) < len(report["initial"]):
        which = "other state" if report["signed"] else "state"
        yield wrapped(f"Every flow stops when its source is empty, so no {which} goes negative unless a rate does.")


def sensitivity(report: Report) -> Iterator[str]:
    yield "\nSensitivity of R0"
    yield from map(wrapped, report["r0_sensitivity_notes"])
    known = {name: x for name, x in (report["r0_sensitivity"] or {}).items() if x is not None}
    if known:
        yield wrapped("The elasticity (p/R0) dR0/dp: by how many percent R0 changes for 1% more of the parameter.")
        rows = [(name, f"{report['parameters'][name]:.6g}", x) for name, x in known.items()]
        if len(known) == len(report["parameters"]):  # 1% more of every entry of an array
            rows += [(name, f"all {len(x):,}", round(sum(x), 8)) for name, x in _families(known).items() if x[1:]]
        rows.sort(key=lambda row: -abs(row[2]))
        shown = rows if len(rows) <= _MOST_LISTED else rows[: 2 * _FEW]
        cells = [[name, value, f"{x:+.6g}" if x else "0"] for name, value, x in shown]
        yield textwrap.indent(tabulate(cells, ["parameter", "value", "elasticity"], disable_numparse=True), "    ")
        if len(rows) > len(shown):
            yield f"    and {len(rows) - len(shown):,} that are no larger; --json has them."


def bifurcations(report: Report) -> Iterator[str]:
    found = report["diagram"]
    name, values = found["parameter"], found["values"]
    yield f"\nAs {name} goes from {values[0]:.10g} to {values[-1]:.10g}"
    yield from map(wrapped, found["notes"])
    yield from (_bifurcation(name, entry) for entry in report["bifurcations"])
    if not report["bifurcations"]:
        yield wrapped("No bifurcation was found.")

    def counts(pair: tuple[float, list[Report]]) -> list[int]:
        return [sum(point["stable"] is verdict for point in pair[1]) for verdict in _VERDICTS]

    rows = []
    for numbers, run in itertools.groupby(zip(values, found["equilibria"], strict=True), counts):
        ends = [value for value, _ in run]
        rows.append([" to ".join(dict.fromkeys(f"{value:.6g}" for value in (ends[0], ends[-1]))), *numbers])
    yield wrapped(f"The isolated equilibria at the {len(values)} values, found by following their curves:")
    header = [name, *(verdict.lower() for verdict in _VERDICTS.values())]
    yield textwrap.indent(tabulate(rows[:_MOST_LISTED], header, disable_numparse=True), "    ")
    yield wrapped("This is a search: it can miss a curve that joins no other.")
