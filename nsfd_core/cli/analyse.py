"""`nsfd analyse`."""

from __future__ import annotations

import argparse
import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from tabulate import tabulate

from nsfd_core.analysis.derive.notation import WIDTH, printable, wrapped
from nsfd_core.cli.common import add_model, chosen_model, deliver
from nsfd_core.errors import listing, quoted

_MOST_LISTED = 40  # states of a point, or entries of a matrix; --json has them all
_VERDICTS = {True: "Stable", False: "Unstable", None: "Undecided"}

Report = Mapping[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    model = chosen_model(args)
    from nsfd_core.analysis.equilibria.summary import summary  # after the input is checked, since SymPy is slow to load

    report = summary(model)
    if args.json:
        lines = [json.dumps(report, indent=2, allow_nan=False)]
    else:
        title = printable(model.name or args.model)
        lines = [title, *_totals(report), *_equilibria(report), *_reproduction(report), *_positivity(report)]
    deliver((line + "\n" for line in lines), None)
    return 0


def _items(texts: list[str]) -> list[str]:
    """An indented list that stays short."""
    shown = [textwrap.shorten(text, 4 * WIDTH, placeholder=" ... (--json has it all)") for text in texts[:_MOST_LISTED]]
    if len(texts) > len(shown):
        shown.append(f"and {len(texts) - len(shown)} more; --json has them.")
    return [wrapped(text, "    ", "    ") for text in shown]


def _totals(report: Report) -> Iterator[str]:
    yield "\nTotals"
    for entry in report["conserved"]:
        when = "" if entry["for_all_parameters"] else " for these parameter values"
        between = ", between events" if report["has_events"] else ""
        yield wrapped(f"{entry['total']} = {entry['value']:.10g} is conserved{when}{between}.")
    if not report["conserved"]:
        yield wrapped("No linear total is conserved.")
    for law in report["laws"]:
        limit = "" if law["limit"] is None or report["has_events"] else f", so it tends to {law['limit']:.10g}"
        yield wrapped(f"{' + '.join(law['states'])} changes at the rate {law['change']}{limit}.")


def _state(state: Mapping[str, float], formulas: Mapping[str, str]) -> str:
    shown = []
    for name, value in state.items():
        number = f"{value:.10g}"
        if value or len(state) <= 12:
            shown.append("\0=\0".join(dict.fromkeys([name, formulas.get(name, number), number])))
    rest = "" if len(shown) == len(state) else "; the others are 0" if shown else "every state is 0"
    return listing(shown, _MOST_LISTED) + rest


def _unbroken(text: str) -> str:
    return text.replace("\0", " ")


def _equilibria(report: Report) -> Iterator[str]:
    points, is_steady = report["equilibria"], report["steady_model"] is None
    yield "\nEquilibria"
    yield from map(wrapped, report["equilibria_notes"])
    level = " with the start's totals" if report["conserved"] else ""
    if report["equilibria_complete"]:
        found = "These are all the non-negative equilibria" if points else "There is no non-negative equilibrium"
        yield wrapped(f"{found}{level}, by exact algebra.")
    else:
        found = "these non-negative equilibria" if points else "no non-negative equilibrium"
        yield wrapped(f"A search found {found}{level}. It may have missed some.")
    for number, point in enumerate(points, 1):
        kind = {True: "Disease-free: ", False: "Endemic: ", None: ""}[point["disease_free"]]
        yield _unbroken(wrapped(f"{number}. {kind}{_state(point['state'], {})}", "  ", "   "))
        said = []
        if point["dimension"]:
            said.append(
                f"This is one point of a continuum of dimension {point['dimension']}; stability may change along it."
            )
        where = "" if is_steady else " in that model"
        said.append(f"{_VERDICTS[point['stable_in_steady_model']]}{where}: {point['reason']}.")
        if point["eigenvalues"]:
            values = (f"{a:.6g}" + f"\0±\0{b:.6g}i" * bool(b) for a, b in point["eigenvalues"] if b >= 0)
            said.append(f"Eigenvalues{' within the totals' * bool(level)}: {listing(values, 6)}.")
        if not is_steady:
            rests = "It is" if point["at_all_times"] else "It is not shown to be"
            said.append(f"{rests} at rest in the model itself.")
        yield _unbroken(wrapped(" ".join(said), "     "))


def _reproduction(report: Report) -> Iterator[str]:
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
    for letter in "FV":
        yield _matrix(letter, found["infected"], found[letter], found[f"{letter}_formulas"])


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


def _positivity(report: Report) -> Iterator[str]:
    yield "\nPositivity"
    if report["unpaired"]:
        yield wrapped("These terms pair with no other, and are inflows or outflows:")
        yield from _items(report["unpaired"])
    for entry in report["overdrafts"]:
        yield wrapped(
            f"The flow {quoted(entry['flow'], 200)} does not stop when {entry['state']} is empty, so it drives the "
            "model itself negative unless inflows cover it."
        )
    if not report["overdrafts"]:
        yield wrapped("Every flow stops when its source is empty, so no state goes negative unless a rate does.")
