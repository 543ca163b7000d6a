"""`nsfd sweep`: integrate a model on a grid of parameters or initial values, and write CSV or .npz."""

from __future__ import annotations

import argparse
import math
import zipfile
from collections.abc import Iterator
from itertools import islice
from types import SimpleNamespace
from typing import Any

import numpy as np

from nsfd_core.cli.common import add_model, add_run, assignments, deliver, kind_of, number, time
from nsfd_core.cli.solve import add_plot, shared_arguments
from nsfd_core.ensemble.result import Sweep
from nsfd_core.ensemble.sweep import check_output_size, sweep
from nsfd_core.errors import InputError, located, quoted
from nsfd_core.expr.graph import symbol
from nsfd_core.expr.numeric import Array
from nsfd_core.expr.parser import plain
from nsfd_core.integrate.inputs import check_memory
from nsfd_core.model.calendar import Calendar, as_time
from nsfd_core.model.model import Model
from nsfd_core.storage import write_atomic
from nsfd_core.tables.writing import csv_pieces

_EXAMPLE = "beta=0.2:0.6:50"
_ROWS_AT_ONCE = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_run(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="NAME=LO:HI:N",
        help="give a parameter or an initial value N evenly spaced values; with several --vary, run every combination",
    )
    every = "the time between outputs (default H, or without --h 1/100 of the span)"
    parser.add_argument("--every", type=number, metavar="DT", help=every)
    parser.add_argument("--workers", type=int, metavar="W", help="the number of threads (default one per core)")
    parser.add_argument("--out", metavar="F", help="save to F instead of printing: NumPy arrays for F.npz, else CSV")
    add_plot(parser)


def run(args: argparse.Namespace) -> int:
    shared = shared_arguments(args)
    model, times = shared["model"], shared["t_eval"]
    varied = _grid(model, args, 1 if times is None else len(times))
    parameters, initial = _of_kind(model, varied, "parameter"), _of_kind(model, varied, "state")
    result = sweep(**shared, parameters=parameters, initial=initial, workers=args.workers)
    # The column of a varied initial value is named I(0), since the state's column is named I.
    columns = {f"{name}(0)" if kind_of(model, name) == "state" else name: values for name, values in varied.items()}
    if args.plot:
        from nsfd_core.ensemble.figure import draw
        from nsfd_core.plotting import new_figure, save_figure

        draw(result, columns, [], figure := new_figure())
        save_figure(figure, args.plot)
    if args.out is not None and args.out.lower().endswith(".npz"):
        write_atomic(args.out, _archive(result, columns))
    else:
        deliver(_table(result, columns), args.out)
    return 1 if result.failures else 0


def _of_kind(model: Model, varied: dict[str, Array], kind: str) -> dict[str, Array]:
    """The varied parameters, or the varied initial values. A name with strata gets the same value in each stratum."""
    names = [name for name in varied if kind_of(model, name) == kind]
    shapes = {name: model.system.naming.locate(name, kind).places.shape for name in names}
    return {name: np.multiply.outer(varied[name], np.ones(shape)) for name, shape in shapes.items()}


def _grid(model: Model, args: argparse.Namespace, times: int) -> dict[str, Array]:
    """Each ensemble member's value of each varied name. The last name changes fastest."""
    spellings = {plain(name): name for name in (*model.states, *model.parameters)}
    already_given = set(map(plain, assignments("--set", args.set, "beta=0.5")))
    ranges = {}
    for name, text in assignments("--vary", args.vary, _EXAMPLE).items():
        with located(f"--vary {quoted(f'{name}={text}')}"):
            kind_of(model, name)
            if plain(name) in already_given:
                raise InputError(f"{name} is also given by --set or another --vary. Keep one.")
            already_given.add(plain(name))
            key = spellings.get(plain(name), name)
            may_be_date = plain(name) not in spellings or model.system.is_a_time(symbol(key))
            ranges[key] = _range(text, model.system.calendar, may_be_date)
    members = math.prod(count for _, _, count in ranges.values())
    check_memory(min(members, 1e300) * len(ranges), "Give fewer values with --vary.")
    check_output_size(model.system, members, times)
    axes = np.meshgrid(*(np.linspace(*numbers) for numbers in ranges.values()), indexing="ij")
    return {name: axis.ravel() for name, axis in zip(ranges, axes, strict=True)}


def _range(text: str, calendar: Calendar | None, may_be_date: bool) -> tuple[float, float, int]:
    """Read LO:HI:N as the arguments of `numpy.linspace`."""
    if text.count(":") != 2:
        raise InputError(f"give the lowest value, the highest and how many values, like --vary {_EXAMPLE}.")
    try:
        *ends, last = text.split(":")
        low, high = (as_time(time(end), calendar) if may_be_date or calendar else number(end) for end in ends)
        count = number(last)
    except argparse.ArgumentTypeError as error:
        raise InputError(str(error)) from None
    if count != int(count) or count < (1 if low == high else 2):
        raise InputError("the last number is how many values to take, not a step. Give a whole number, 2 or more.")
    if not math.isfinite(high - low):
        raise InputError("the range is too wide. Keep its length within 1.8e308.")
    return low, high, int(count)


def _table(result: Sweep, varied: dict[str, Array]) -> Iterator[str]:
    """The CSV text in pieces, with a row for each member and time. A piece holds a few members, to limit memory."""
    columns, (members, _, times) = result._columns(), result.y.shape
    every = [column[:, None] for column in varied.values()] + list(columns.values())
    size = max(1, _ROWS_AT_ONCE // times // len(every))
    for first in range(0, members, size):
        parts = [np.broadcast_to(column, (members, times))[first : first + size].ravel() for column in every]
        yield from islice(csv_pieces([*varied, *columns], parts), bool(first), None)


def _archive(result: Sweep, varied: dict[str, Array]) -> Iterator[Any]:
    """The bytes of an .npz file, in pieces: `numpy.savez` would need a second copy of the output in memory."""
    arrays = {"format": 1, "t": result.t, "y": result.y, "states": result.states}
    arrays |= {"varied": list(varied), "values": np.column_stack(list(varied.values()))}
    columns = result._columns()
    if shown := list(columns)[1 + len(result.states) + result._is_date("date") :]:
        arrays |= {"shown": shown, "outputs": np.stack([columns[name] for name in shown], axis=1)}
    arrays |= {"date": columns["date"]} if result._is_date("date") else {}
    arrays |= {"x": result.x} if result._system.space else {}
    pieces: list[bytes] = []

    def write(data: bytes) -> int:
        pieces.append(bytes(data))
        return len(data)

    sink: Any = SimpleNamespace(write=write, flush=lambda: None)
    with zipfile.ZipFile(sink, "w") as archive:
        for name, value in arrays.items():
            array = np.asarray(value, order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
                for first in range(0, array.size, _ROWS_AT_ONCE):
                    file.write(array.ravel()[first : first + _ROWS_AT_ONCE].tobytes())
                    yield from pieces
                    pieces.clear()
    yield from pieces
