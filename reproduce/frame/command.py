"""`python -m reproduce`. Only the workers import the numerical libraries, so bad input is refused at once."""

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
from reproduce.frame import papers
from reproduce.frame.scoreboard import TITLE, Scoreboard
from reproduce.frame.stored import CLAIMS, PAGE, read_text
from reproduce.frame.workers import Result, in_workers, uninterrupted

_MOST_SHOWN = 20  # differences for each paper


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
        offer = f"all, or one of {', '.join(known)}; or check, to recompute and compare with the stored results"
        parser.add_argument("what", metavar="all|PAPER|check", help=offer)
    parser.add_argument("--out", default="results", metavar="DIR", help="the folder of results (default: results)")
    args = parser.parse_args(argv)
    what = paper or args.what
    if what not in ("all", "check", *known):
        raise unknown("paper", what, [*known, "all", "check"])
    if not args.out:
        raise InputError("--out is empty. Give a folder, such as --out results.")
    out = Path(args.out).expanduser()
    try:
        return _check(known, out) if what == "check" else _build(known if what == "all" else [what], out)
    except BrokenExecutor:
        _say("reproduce: error: a worker process died, perhaps for lack of memory. Earlier results are whole.")
        return 1


def _build(chosen: Sequence[str], out: Path) -> int:
    _prepare(chosen, out)
    with closing(_progress("building", functools.partial(_changes, out), chosen)) as finished:
        for paper, files in finished:
            with uninterrupted():  # a paper's files and the scoreboard change together
                (out / paper).mkdir(exist_ok=True)
                for name, content in files.items():
                    if content is None:
                        (out / paper / name).unlink(missing_ok=True)
                    else:
                        write_atomic(out / paper / name, content)
                if (page := Scoreboard(out).page()) != read_text(out / PAGE):
                    write_atomic(out / PAGE, page)
    print(f"\n{Scoreboard(out).terminal()}\n\nThe pages start at {out / PAGE}")
    return 0


def _check(known: Sequence[str], out: Path) -> int:
    remedy = "python -m reproduce all" + ("" if out == Path("results") else f" --out {out}")
    if not os.path.isdir(out):
        raise InputError(f"there is no folder {out} to check. Name it with --out, or make it with: {remedy}")
    found = dict(_progress("checking", functools.partial(_differences, out), known))
    lines = []
    for paper in known:
        lines += [f"{out / paper}{os.sep}{difference}" for difference in found[paper][:_MOST_SHOWN]]
        if len(found[paper]) > _MOST_SHOWN:
            lines.append(f"{out / paper} differs in {len(found[paper]) - _MOST_SHOWN} more ways")
    if Scoreboard(out).page() != read_text(out / PAGE):
        lines.append(f"{out / PAGE} is missing, or is not the scoreboard of the stored claims")
    if lines:
        print(*lines, f"\nThe stored results and the code differ. If the code is right, run: {remedy}", sep="\n")
        return 1
    print(f"\n{Scoreboard(out).terminal()}\n\nThe results in {out} agree with the code.")
    return 0


def _prepare(chosen: Sequence[str], out: Path) -> None:
    """Refuse, before any work, a place that cannot be written or holds a README of someone else's."""
    page = read_text(out / PAGE)
    if page and not page.startswith(TITLE) and not any(os.path.isfile(out / p / CLAIMS) for p in papers.names()):
        raise InputError(f"{out / PAGE} is not a scoreboard, and would be lost. Choose another folder with --out.")
    for folder in [out, *(out / paper for paper in chosen if os.path.lexists(out / paper))]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else str(error.strerror).lower()
            raise InputError(f"cannot write in {folder}: {cause}. Choose another folder with --out.") from None
        check_writable(folder / PAGE)


def _progress(
    verb: str, job: Callable[[str], Result], chosen: Sequence[str]
) -> Generator[tuple[str, Result], None, None]:
    _say(f"{verb} {', '.join(chosen)}")
    start = time.monotonic()
    with in_workers(job, papers.longest_first(chosen)) as finished:
        for count, (paper, result) in enumerate(finished, 1):
            yield paper, result
            _say(f"[{count}/{len(chosen)}] {paper} done after {time.monotonic() - start:.1f} s")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _changes(out: Path, paper: str) -> dict[str, bytes | None]:
    from reproduce.frame.folder import changes

    return changes(papers.compute(paper), out / paper)


def _differences(out: Path, paper: str) -> list[str]:
    from reproduce.frame.folder import differences

    return differences(papers.compute(paper), out / paper)
