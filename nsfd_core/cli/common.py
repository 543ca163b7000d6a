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

_NAMED = re.compile(r"\s*[^\W\d]\w*\s*(\[.*?\])?\s*=(?!=)")
_MEMBER = re.compile(r"[^,\s](?:\[[^\]]*\]|[^,])*")
_KEYED = re.compile(r"([^=\[]*\[.*?\]\s*)=(.*)", re.DOTALL)


class _Lenient:
    """Standard output whose reader may leave when it has enough, as `head` does. The exit status stays the job's."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.left = stream, stream is None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def _try(self, action: str, *text: str) -> None:
        try:
            if not self.left:
                getattr(self.stream, action)(*text)
        except OSError as error:
            if not reader_left(error):
                raise
            self.left = True
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())

    def write(self, text: str) -> int:
        self._try("write", text)
        return len(text)

    def writelines(self, pieces: Iterable[str]) -> None:
        for piece in itertools.takewhile(lambda _: not self.left, pieces):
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
    with warnings.catch_warnings(), contextlib.redirect_stdout(_Lenient(sys.stdout)):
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
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter or an initial value; repeatable",
    )


def add_run(parser: argparse.ArgumentParser) -> None:
    """The span, and how it is stepped through."""
    parser.add_argument("--until", type=time, required=True, metavar="T", help="the end time, or date")
    parser.add_argument("--start", type=time, default=0.0, metavar="T0", help="the start time (default 0)")
    parser.add_argument("--method", default="auto", metavar="M", help="a method or a scheme file (default auto)")
    parser.add_argument("--h", type=number, metavar="H", help="the size of fixed steps")
    parser.add_argument("--denominator", metavar="PHI", help="an expression in h that replaces the scheme's own")
    parser.add_argument("--rtol", type=number, metavar="R", help="the relative tolerance (default 1e-6)")
    parser.add_argument("--atol", type=number, metavar="A", help="an absolute tolerance (default none)")
    parser.add_argument(
        "--show",
        action="append",
        default=[],
        metavar="NAME[=EXPRESSION]",
        help="one more column, such as Rt or cases='flow(S, I)'; repeatable",
    )


def chosen_span(args: argparse.Namespace, model: Model) -> tuple[float, float]:
    from nsfd_core.integrate.inputs import time_span

    return time_span((args.start, args.until), model.system.calendar)


def chosen_outputs(args: argparse.Namespace) -> dict[str, str] | None:
    named = assignments("--show", (word for word in args.show if _NAMED.match(word)), "cases='flow(S, I)'")
    pairs = (word.partition("=") if _NAMED.match(word) else (word, "", word) for word in args.show)
    return {name.strip(): named.get(name.strip(), text.strip()) for name, _, text in pairs} or None


def named_model(args: argparse.Namespace) -> Model:
    """The model of `add_model`'s arguments, before `--set`."""
    from nsfd_core.model.files import load_model

    names = [name.strip() for word in args.infected or () for name in _MEMBER.findall(word)]
    if args.infected and not names:
        raise InputError("--infected names no state. Write it like --infected E,I.")
    return load_model(args.model, names or None)


def chosen_model(args: argparse.Namespace) -> Model:
    """The model of `add_model`'s arguments."""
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
    """ "[1, 2, 3]" as a list, for a name with strata; any other text as it is."""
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
    """The repeated `flag name=value`."""
    pairs: dict[str, str] = {}
    for word in words:
        keyed = _KEYED.fullmatch(word)  # a label may hold a "="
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
    from nsfd_core.model.calendar import as_date, unread, unread_dates

    if re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", text) and not as_date(text):
        raise argparse.ArgumentTypeError(f"there is no date {quoted(text)}. Write year-month-day.")
    if not as_date(text) and text.strip() in unread_dates(text, None):
        raise argparse.ArgumentTypeError(str(unread(text)))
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
    """Those that it was read from."""
    return [*filter(None, [model.source]), *model.files]


def check_outputs(out: str | None, plot: str | None, inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work, a file that cannot be written or would replace another of this command."""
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
    """To the file `out`, whole or not at all, or else to standard output."""
    if out is None:
        sys.stdout.writelines(pieces)
    else:
        write_atomic(out, pieces)
