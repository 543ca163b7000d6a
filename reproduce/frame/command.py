"""The command `python -m reproduce`.

Only the worker processes import the numerical libraries, so that bad arguments are refused without a delay.
"""

from __future__ import annotations

import argparse
import functools
import os
import sys
import tempfile
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import NoReturn

from nsfd_core.cli.common import guarded
from nsfd_core.errors import InputError, unknown
from nsfd_core.storage import check_writable, write_atomic
from nsfd_core.storage import read_text as read_input
from reproduce.frame import papers
from reproduce.frame.ownership import is_scoreboard, refuse_foreign
from reproduce.frame.scoreboard import Scoreboard
from reproduce.frame.stored import PAGE, PAGE_MARK, VECTOR_FORMATS, read_text
from reproduce.frame.workers import Result, in_workers, uninterrupted

_MOST_SHOWN = 20  # the most differences, and the most breaches of the rules, that are printed for one paper
_LONGEST_TEXT = 5_000_000  # bytes


def main(argv: Sequence[str] | None = None, paper: str | None = None) -> int:
    return guarded("reproduce", lambda: _run(argv, paper))


def run_alone(file: str) -> NoReturn:
    """The command `python -m reproduce.<paper>`, for the paper in `file`."""
    sys.exit(main(paper=Path(file).stem))


def _run(argv: Sequence[str] | None, paper: str | None) -> int:
    known = papers.names()
    parser = argparse.ArgumentParser(
        prog=f"python -m reproduce{f'.{paper}' if paper else ''}",
        description="Rebuild papers on nonstandard finite differences, and say claim by claim what holds.",
        epilog="Exit status: 0 done, 1 a check or a run failed, 2 bad input.",
        allow_abbrev=False,
    )
    if paper is None:
        choices = f"all, or one of {', '.join(known)}; or check, to recompute and compare with the stored results"
        parser.add_argument("what", metavar="all|PAPER|check", help=choices)
        parser.add_argument("papers", nargs="*", default=[], metavar="PAPER", help="with check: only these papers")
        parser.add_argument("--texts", metavar="DIR", help="with check: look up each quotation in DIR/PAPER.txt")
    else:
        parser.set_defaults(papers=[], texts=None)
    parser.add_argument("--out", default="results", metavar="DIR", help="the folder of results (default: results)")
    parser.add_argument(
        "--figures",
        action="append",
        default=[],
        type=str.lower,
        choices=VECTOR_FORMATS,
        help="also write each figure as a vector file; give it twice for both formats",
    )
    args = parser.parse_intermixed_args(argv)
    what = paper or args.what
    if what not in ("all", "check", *known):
        raise unknown("paper", what, [*known, "all", "check"])
    if what != "check" and (args.papers or args.texts is not None):
        raise InputError("only check takes further papers or --texts. Build one paper at a time, or all.")
    if what == "check" and args.figures:
        raise InputError(f"check writes no figures. Run: python -m reproduce all --figures {args.figures[0]}")
    if misspelt := [name for name in args.papers if name not in ("all", *known)]:
        raise unknown("paper", misspelt[0], known)
    if not args.out:
        raise InputError("--out is empty. Give a folder, such as --out results.")
    out = Path(args.out).expanduser()
    try:
        if what == "check":
            chosen = [name for name in known if name in args.papers or "all" in args.papers]
            return _check(chosen or known, out, args.texts)
        return _build(known if what == "all" else [what], out, args.figures)
    except BrokenExecutor:
        _say("reproduce: error: a worker process died, perhaps for lack of memory. Stored results are intact.")
        return 1


def _build(chosen: Sequence[str], out: Path, formats: Sequence[str]) -> int:
    _prepare(chosen, out)
    with closing(_progress("building", functools.partial(_changes, out, formats), chosen)) as finished:
        for paper, (files, breaches) in finished:
            for line in _truncated(f"reproduce: warning: {paper}: ", breaches):
                _say(line)
            with uninterrupted():  # a paper's files and the scoreboard change together
                (out / paper).mkdir(exist_ok=True)
                for name, content in files.items():
                    if content is None:
                        (out / paper / name).unlink(missing_ok=True)
                    else:
                        write_atomic(out / paper / name, content)
                if (page := Scoreboard(out).page()) != read_text(out / PAGE):
                    write_atomic(out / PAGE, page)
    print(f"\n{Scoreboard(out).terminal(chosen)}\n\nThe pages start at {out / PAGE}")
    return 0


def _check(chosen: Sequence[str], out: Path, folder_of_texts: str | None) -> int:
    remedy = f"python -m reproduce {chosen[0] if len(chosen) == 1 else 'all'}"
    if out != Path("results"):
        remedy += f' --out "{out}"' if " " in str(out) else f" --out {out}"
    if not os.path.isdir(out):
        raise InputError(f"there is no folder {out} to check. Name it with --out, or make it with: {remedy}")
    texts = {}
    if folder_of_texts is not None:
        texts = {name: read_input(Path(folder_of_texts).expanduser() / f"{name}.txt", _LONGEST_TEXT) for name in chosen}
    found = dict(_progress("checking", functools.partial(_faults, out, texts), chosen))
    differences = [line for paper in chosen for line in _truncated(f"{out / paper}{os.sep}", found[paper][0])]
    breaches = [line for paper in chosen for line in _truncated(f"{paper}: ", found[paper][1])]
    if Scoreboard(out).page() != read_text(out / PAGE):
        differences.append(f"{out / PAGE} is missing, or is not the scoreboard of the stored claims")
    if differences:
        print(*differences, f"\nThe stored results and the code differ. If the code is right, run: {remedy}", sep="\n")
    if breaches:
        print(*breaches, "\nThe code breaks the rules of a fair verdict, which docs/reproduce.md gives.", sep="\n")
    if differences or breaches:
        return 1
    which = "" if list(chosen) == papers.names() else f" for {', '.join(chosen)}"
    print(f"\n{Scoreboard(out).terminal(chosen)}\n\nThe results in {out}{which} agree with the code.")
    return 0


def _truncated(prefix: str, faults: Sequence[str]) -> list[str]:
    """The first _MOST_SHOWN faults, each after the prefix, and a line that counts the others."""
    rest = [f"... and {len(faults) - _MOST_SHOWN} more"] if len(faults) > _MOST_SHOWN else []
    return [prefix + fault for fault in (*faults[:_MOST_SHOWN], *rest)]


def _prepare(chosen: Sequence[str], out: Path) -> None:
    """Create the output folder. Raise InputError, before any computing, if it is unwritable or has a user's README."""
    if not is_scoreboard(out / PAGE):
        raise InputError(
            f"{out / PAGE} is not a scoreboard, and would be lost: this program did not write it, or it was edited. "
            "Move it, or choose another folder with --out."
        )
    for folder in [out, *(out / paper for paper in chosen if os.path.lexists(out / paper))]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else str(error.strerror).lower()
            raise InputError(f"cannot write in {folder}: {cause}. Choose another folder with --out.") from None
        check_writable(folder / PAGE)
    for paper in chosen:
        if PAGE_MARK not in (read_text(out / paper / PAGE) or ""):  # the other files' names are not known yet
            refuse_foreign(out / paper, {PAGE: PAGE_MARK.encode()})


def _progress(
    verb: str, job: Callable[[str], Result], chosen: Sequence[str]
) -> Generator[tuple[str, Result], None, None]:
    """Yield each paper with the result of `job(paper)` as the workers finish, and print the progress."""
    _say(f"{verb} {', '.join(chosen)}")
    start = time.monotonic()
    with in_workers(job, papers.longest_first(chosen)) as finished:
        for count, (paper, result) in enumerate(finished, 1):
            yield paper, result
            _say(f"[{count}/{len(chosen)}] {paper} done after {time.monotonic() - start:.1f} s")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _changes(out: Path, formats: Sequence[str], paper: str) -> tuple[dict[str, bytes | None], list[str]]:
    """Compute a paper in a worker, and return the files to write and its breaches of the rules."""
    from reproduce.frame.folder import changes
    from reproduce.frame.rules import breaches

    report = papers.compute(paper)
    with papers.blamed(paper, unless=InputError):  # drawing and timing run the paper's code too
        return changes(report, out / paper, formats), breaches(report)


def _faults(out: Path, texts: dict[str, str], paper: str) -> tuple[list[str], list[str]]:
    """Compute a paper in a worker, and return its differences from the stored results and its breaches of the rules."""
    from reproduce.frame.folder import differences
    from reproduce.frame.rules import breaches

    report = papers.compute(paper)
    with papers.blamed(paper):
        return differences(report, out / paper), breaches(report, texts.get(paper))
