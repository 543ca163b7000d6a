"""results/benchmark/: the table and its method, the figure, and every trial as CSV."""

from __future__ import annotations

import contextlib
import csv
import importlib.metadata
import io
import math
import os
import platform
import re
from pathlib import Path

from matplotlib.figure import Figure
from tabulate import tabulate

from baselines.peers.race import TARGETS, Standing, Trial, lead
from baselines.peers.solvers import SAMPLE, SOLVERS
from baselines.peers.workloads import Workload
from nsfd_core.plotting import PALETTE, new_figure, save_figure
from nsfd_core.storage import write_atomic

Results = dict[Workload, list[Standing]]

_PAGE = """\
# Work against precision

nsfd's default method, `auto`, beside other solvers at equal error, on one thread. `make bench` writes this folder.

{verdicts}

![Time against error for each solver on each workload](work_precision.png)

{table}

"Against nsfd" is the solver's time divided by nsfd's: below 1, nsfd loses. † is scaled up from the first {sample}
members.

## Workloads

- (a) The catalog's `rsv`, for 25 years, with 1001 outputs.
- (b) SIR from (0.999, 0.001, 0), with 180 daily outputs. Beta is drawn from [0.2, 0.6] and gamma from [0.05, 0.2].
- (c) Robertson's stiff reaction, with 100 outputs evenly spaced in log t from 1e-5 to 1e11.
- (d) SEIR in 16 age groups (64 states) with an invented, full contact matrix, daily for a year, from ten cases in one
  group.

## Method

- **Error** is the largest over members, outputs and states, each state scaled by its own peak. The reference is
  SciPy's DOP853 at rtol 1e-13, and Radau at 1e-11 for (c).
- **Time** is that of the fastest run whose measured error is within the bound. Each solver tries each of its settings
  at each power of ten of its tolerance, and the promising ones are refined to an eighth of a decade. The two fastest
  runs of every solver are then timed in turns, warm, and the best repeat counts. A repeat takes the lesser of its
  wall and processor times. [trials.csv](trials.csv) lists every run.
- **Smallest value** is the lowest output of the two runs in the row. Every true value is 0 or more.
- **Set-up** is what the first result costs beyond a warm one: building and compiling with an empty cache, without
  imports. The workloads share a process, so what a library compiles once for all problems falls on (a). nsfd keeps
  its compiled code on disk, and runs a short first solve without compiling.
- **nsfd** is timed through `solve`, and `sweep` for (b), with only `rtol` set. The others get the equations written
  out separately, and the better of two ratios of atol to rtol where they have both.
- **SciPy** calls a right-hand side compiled by numba, and on (c) a compiled Jacobian. On (b), RK45 solves all members
  as one NumPy system, which is far faster than a loop over them.
- **CyRK** runs `nbsolve2_ivp` on a C callback, from a compiled loop, with the best of its methods RK45, Tsit5,
  DOP853, Vern7 and Vern8, or on (c) LSODA, BDF and Radau.
- **heyoka** runs with fast maths; on (b) in batch mode, with the best of three batch sizes.
- **diffrax** runs Tsit5 or Dopri8, or Kvaerno5 on (c), wholly under `jax.jit` in double precision; on (b) vectorised
  over batches of 100.

Measured on {machine}, with {versions}. The code is in `baselines/peers/`; `python -m baselines.peers b` runs one
workload.
"""


def write(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figure(results), folder / "work_precision.png")
    write_atomic(folder / "trials.csv", _csv(results))
    verdicts = "\n".join(_verdict(work, standings) for work, standings in results.items())
    page = _PAGE.format(
        verdicts=verdicts, table=table(results), sample=SAMPLE, machine=_machine(), versions=_versions()
    )
    write_atomic(folder / "README.md", page)


def table(results: Results) -> str:
    rows = []
    for work, standings in results.items():
        (ours,) = (standing for standing in standings if standing.solver == "nsfd")
        for standing in standings:
            row = [f"({work.key})" if standing is standings[0] else "", standing.solver]
            if standing.absent:
                rows.append([*row, standing.absent])
                continue
            best = [next(iter(standing.meeting(target)), None) for target in TARGETS]
            for target, trial in zip(TARGETS, best, strict=True):
                ratio = standing.seconds(target) / ours.seconds(target)
                row += (
                    [_digits(1e3 * trial.seconds) + " †" * (trial.scale > 1), _digits(ratio)]
                    if trial
                    else ["not reached", ""]
                )
            smallest = min((trial.smallest for trial in best if trial), default=math.nan)
            rows.append([*row, f"{smallest:.2g}", f"{standing.setup:.2f}"])
    times = [text for target in TARGETS for text in (f"ms at {_power(target)}", "Against nsfd")]
    headers = ["Workload", "Solver", *times, "Smallest value", "Set-up, s"]
    rows = [row + [""] * (len(headers) - len(row)) for row in rows]
    return tabulate(
        rows, headers, "pipe", disable_numparse=True, colalign=["left"] * 2 + ["right"] * (len(headers) - 2)
    )


def figure(results: Results) -> Figure:
    drawing = new_figure(10, 7.5)
    curves = {}
    for k, (work, standings) in enumerate(results.items(), 1):
        ax = drawing.add_subplot(2, 2, k, xscale="log", yscale="log", xlabel="error", ylabel="time (ms)")
        ax.set(title=f"({work.key}) {work.title}", xlim=(3e-2, 3e-8))
        for target in TARGETS:
            ax.axvline(target, color="0.8", linewidth=0.8)
        for standing in standings:
            if front := _front(standing.trials):
                place = list(SOLVERS).index(standing.solver)
                (curves[standing.solver],) = ax.plot(
                    [trial.error for trial in front], [1e3 * trial.seconds for trial in front],
                    color=PALETTE[place], marker="os^vDPX"[place], markersize=4, linewidth=2.4 if place == 0 else 1.1,
                )  # fmt: skip
    drawing.legend(curves.values(), curves.keys(), loc="outside lower center", ncols=len(SOLVERS), frameon=False)
    return drawing


def _front(trials: list[Trial]) -> list[Trial]:
    """The trials that no other beats in both error and time."""
    front: list[Trial] = []
    for trial in sorted((trial for trial in trials if 0 < trial.error < 0.1), key=lambda trial: trial.error):
        if not front or trial.seconds < front[-1].seconds:
            front.append(trial)
    return front


def _verdict(work: Workload, standings: list[Standing]) -> str:
    parts = []
    for target in TARGETS:
        ratio, peer = lead(standings, target)
        outcome = (
            f"{_digits(ratio)} times as fast as" if ratio >= 1 else f"**slower**, at {_digits(ratio)} of the speed of"
        )
        parts.append(f"{outcome} {peer} at an error of {_power(target)}")
    setup = {standing.solver: standing.setup for standing in standings}
    cost = f" Its set-up takes {setup['nsfd']:.2f} s, and that of {peer} {setup[peer]:.2f} s."
    missing = [standing.solver for standing in standings if standing.absent == "not installed"]
    caveat = f" Not installed, so not compared: {', '.join(missing)}." if missing else ""
    return f"- ({work.key}) {work.title}: against the fastest peer, nsfd is {', and '.join(parts)}.{cost}{caveat}"


def _csv(results: Results) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["workload", "solver", "setting", "tolerance", "error", "seconds", "smallest"])
    for work, standings in results.items():
        for standing in standings:
            for trial in sorted(standing.trials, key=lambda trial: (trial.entry.setting, -trial.tolerance)):
                numbers = (f"{x:.3g}" for x in (trial.tolerance, trial.error, trial.seconds, trial.smallest))
                writer.writerow([work.key, standing.solver, trial.entry.setting, *numbers])
    return text.getvalue()


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _power(target: float) -> str:
    return f"1e{round(math.log10(target))}"


def _machine() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text()
        name = "".join(re.findall(r"model name\s*: (.*)", facts)[:1]) or name
        name += " with AVX-512" if " avx512f " in facts else ""
    return f"{name} ({os.cpu_count()} cores)"


def _versions() -> str:
    found = [f"Python {platform.python_version()}"]
    for package in ("numba", "SciPy", "CyRK", "heyoka", "diffrax", "JAX"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{package} {importlib.metadata.version(package)}")
    return ", ".join(found)
