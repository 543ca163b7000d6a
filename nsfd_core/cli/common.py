"""What the commands share: the model and its `--set` values, numbers, output, and how errors end a run."""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from nsfd_core.errors import InputError, NsfdWarning, SolveError, located, quoted, unknown
from nsfd_core.storage import check_writable, reader_left, write_atomic

if TYPE_CHECKING:
    from nsfd_core.expr.numeric import Array
    from nsfd_core.model.model import Model

_ASSIGNMENT = re.compile(r"\s*[^\W\d]\w*\s*(\[.*?\])?\s*=(?!=)")
_LISTED_NAME = re.compile(r"[^,\s](?:\[[^\]]*\]|[^,])*")
_INDEXED_ASSIGNMENT = re.compile(r"([^=\[]*\[.*?\]\s*)=(.*)", re.DOTALL)


class _PipeSafeOutput:
    """Standard output that ignores a closed pipe, as in `nsfd solve ... | head`, so that the exit status is kept."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.reader_gone = stream, stream is None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def _try(self, action: str, *text: str) -> None:
        try:
            if not self.reader_gone:
                getattr(self.stream, action)(*text)
        except OSError as error:
            if not reader_left(error):
                raise
            self.reader_gone = True
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())

    def write(self, text: str) -> int:
        self._try("write", text)
        return len(text)

    def writelines(self, pieces: Iterable[str]) -> None:
        for piece in itertools.takewhile(lambda _: not self.reader_gone, pieces):
            self.write(piece)

    def flush(self) -> None:
        self._try("flush")


def guarded(program: str, job: Callable[[], int]) -> int:
    """The exit status of `job`, with its warnings and errors as plain lines on standard error."""

    def say(kind: str, message: object) -> None:
        print(f"{program}: {kind}: {message}", file=sys.stderr)

    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
    with warnings.catch_warnings(), contextlib.redirect_stdout(_PipeSafeOutput(sys.stdout)):
        warnings.simplefilter("default", NsfdWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            status = job()
            sys.stdout.flush()
            return status
        except InputError as error:
            say("error", error)
            return 2
        except SolveError as error:
            say("error", error)
            return 1
        except MemoryError:
            say("error", "the memory ran out. Ask for a smaller output.")
            return 2
        except KeyboardInterrupt:
            say("stopped", "interrupted; no file was left half written.")
            return 130
        except OSError as error:
            # Python would meet the same error again when it flushes on exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            say("error", f"{error}. Check the disk and the place of the output.")
            return 2


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, an SBML file, or a catalog name such as rsv")
    parser.add_argument("--infected", action="append", metavar="E,I", help="the infected states, for R0 and Rt")
    _add_repeatable(parser, "--set", "NAME=VALUE", "change a parameter or an initial value")


def _add_repeatable(parser: argparse.ArgumentParser, flag: str, metavar: str, meaning: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=f"{meaning}; may be repeated")


def add_run(parser: argparse.ArgumentParser) -> None:
    """Add the options for the time span, the method and the outputs of a run."""
    add = parser.add_argument
    add("--until", type=time, required=True, metavar="T", help="the end time, as a number or a date")
    add("--start", type=time, default=0.0, metavar="T0", help="the start time or date (default 0)")
    add("--method", default="auto", metavar="M", help="a method, such as nsfd, or a scheme file (default auto)")
    add("--h", type=number, metavar="H", help="the step size, for a method with fixed steps")
    add("--denominator", metavar="PHI", help="a denominator function of h, in place of the scheme's own")
    add("--rtol", type=number, metavar="R", help="the relative tolerance (default 1e-6)")
    add("--atol", type=number, metavar="A", help="an absolute tolerance (default none)")
    _add_repeatable(parser, "--show", "NAME[=EXPRESSION]", 'add an output column, such as Rt or "cases=flow(S, I)"')


def chosen_span(args: argparse.Namespace, model: Model) -> tuple[float, float]:
    from nsfd_core.integrate.inputs import time_span

    return time_span((args.start, args.until), model.system.calendar)


def chosen_outputs(args: argparse.Namespace) -> dict[str, str] | None:
    named = assignments("--show", (word for word in args.show if _ASSIGNMENT.match(word)), '"cases=flow(S, I)"')
    pairs = (word.partition("=") if _ASSIGNMENT.match(word) else (word, "", word) for word in args.show)
    return {name.strip(): named.get(name.strip(), text.strip()) for name, _, text in pairs} or None


def named_model(args: argparse.Namespace) -> Model:
    """The model that the command line names, before `--set` is applied."""
    from nsfd_core.model.files import load_model

    names = [name.strip() for word in args.infected or () for name in _LISTED_NAME.findall(word)]
    if args.infected and not names:
        raise InputError("--infected names no state. Write it like --infected E,I.")
    return load_model(args.model, names or None)


def chosen_model(args: argparse.Namespace) -> Model:
    """The model that the command line names, with the values of `--set`."""
    from nsfd_core.schemes.own_parameters import with_own_parameters

    model, settings = named_model(args), assignments("--set", args.set, "beta=0.5")
    for method in getattr(args, "methods", [getattr(args, "method", "auto")]):
        model = with_own_parameters(model, method, settings)
    values: dict[str, dict[str, Any]] = {"parameter": {}, "state": {}}
    for name, value in settings.items():
        with located(f"--set {quoted(f'{name}={value}')}"):
            values[kind_of(model, name)][name] = listed(value)
    with located("--set"):
        return model.replace(values["parameter"], values["state"])


def listed(text: str) -> Any:
    """Text such as [1, 2, 3] as a list of values for a name with strata. Other text is returned as it is."""
    if not text.startswith("["):
        return text
    from nsfd_core.model.files import parse_toml

    return parse_toml(f"value = {text}", ("value",))["value"]


def kind_of(model: Model, name: str) -> str:
    """Whether `name` is a "state" or a "parameter"."""
    from nsfd_core.expr.spelling import plain
    from nsfd_core.model.reading.keys import split_key

    names = model.system.naming
    if plain(split_key(name)[0]) not in names.scope:
        raise unknown("parameter or state", name, [*names.blocks["parameter"], *names.blocks["state"]])
    kind = names.kind(name) or "parameter"
    names.locate(name, kind)
    return kind


def assignments(flag: str, words: Iterable[str], example: str) -> dict[str, str]:
    """The values by name, from the uses of a flag that is written `flag name=value`."""
    pairs: dict[str, str] = {}
    for word in words:
        keyed = _INDEXED_ASSIGNMENT.fullmatch(word)  # the label of a stratum, as in S[age>=65], may contain "="
        name, value = (part.strip() for part in (keyed.groups() if keyed else word.partition("=")[::2]))
        if not (name and value):
            raise InputError(f"{flag} {quoted(word)} is not a name and a value. Write it like {flag} {example}.")
        if name in pairs:
            raise InputError(f"{flag} gives {quoted(name)} twice. Keep one.")
        pairs[name] = value
    return pairs


def number(text: str) -> float:
    """An argument type: a finite number, or a constant expression such as 1/365."""
    from nsfd_core.expr.numeric import evaluate
    from nsfd_core.expr.parser import as_number, parse

    try:
        special = text.strip().lstrip("+-").lower() in ("nan", "inf", "infinity")
        return as_number(float(text) if special else evaluate([parse(text, {})], {})[0])
    except InputError as error:
        hint = "Give a number, such as 0.5 or 1/365." if "unknown name" in str(error) else error
        raise argparse.ArgumentTypeError(f"{quoted(text)}: {hint}") from None


def time(text: str) -> float | str:
    """An argument type: a number, or a date, which stays text until the model's calendar is known."""
    from nsfd_core.model.calendar import as_date, misread_date_error, misread_dates

    if re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", text) and not as_date(text):
        raise argparse.ArgumentTypeError(f"there is no date {quoted(text)}. Write year-month-day.")
    if not as_date(text) and text.strip() in misread_dates(text, None):
        raise argparse.ArgumentTypeError(str(misread_date_error(text)))
    return text if as_date(text) else number(text)


def spaced_times(start: float, until: float, every: float) -> Array:
    """start, start + every, ... and `until` itself."""
    import numpy as np

    from nsfd_core.integrate.inputs import check_memory, positive, time_span

    time_span((start, until))
    count = (until - start) / positive("--every", every)
    check_memory(2 * count, "Give a larger --every.")
    return np.append(start + every * np.arange(math.ceil(count * (1 - 1e-12))), until)


def files_of(model: Model) -> list[str]:
    """The files that the model was read from."""
    return [*filter(None, [model.source]), *model.files]


def check_outputs(out: str | None, plot: str | None, inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work, a file that cannot be written or that the command also reads or writes otherwise."""
    taken = {os.path.realpath(path) for path in inputs if os.path.isfile(path)}
    for path in (path for path in (out, plot) if path is not None):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is already used by this command, and would be lost. Choose another name.")
        taken.add(os.path.realpath(path))
        check_writable(path)
    if plot is not None:
        from nsfd_core.plotting import check_figure_path

        check_figure_path(plot)


def deliver(pieces: Iterable[str], out: str | None) -> None:
    """Write to the file `out` atomically, or to standard output if no file is named."""
    if out is None:
        sys.stdout.writelines(pieces)
    else:
        write_atomic(out, pieces)
