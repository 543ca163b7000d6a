"""results/benchmark/: the page with its tables and method, the figures, and every trial as CSV."""

from __future__ import annotations

import contextlib
import importlib.metadata
import math
import os
import platform
import re
from pathlib import Path

import llvmlite.binding as llvm
from tabulate import tabulate

from baselines.peers import figures
from baselines.peers.answers import COUNTS, OTHER_SECONDS, TIERED_SECONDS
from baselines.peers.race import TARGETS, Results, SolverResult, lead
from baselines.peers.solvers.entry import SAMPLE
from baselines.peers.timing import SETTLED
from baselines.peers.workload import Workload
from nsfd_core.plotting import save_figure
from nsfd_core.storage import write_atomic
from nsfd_core.tables.writing import csv_text

# The SIMD instruction sets and their widths in bits, keyed by LLVM's feature names, with the widest first.
_VECTORS = {"avx512f": ("AVX-512", 512), "avx2": ("AVX2", 256), "neon": ("NEON", 128), "sse2": ("SSE2", 128)}

_PAGE = """\
# Work against precision

nsfd's default method, `auto`, beside other solvers at equal error, on one thread of {machine}.
`make bench` writes this folder.

{verdicts}

![Time against error for each solver on each workload](work_precision.png)

{table}

"Against nsfd" is the solver's time divided by nsfd's: below 1, nsfd loses. † is scaled up from the first {sample}
members.

## From a new model to its answers

The total time, in seconds, from a model that the solver has never seen to its 1st, 10th … 100,000th answer at an
error of 1e-6. On (b), an answer is the whole sweep.

![Total time against the number of answers for each solver on each workload](time_to_answers.png)

{answers}

The least of each column is in **bold**. Figures in *italics* are extrapolated, and the others measured. ‡ is with a
right-hand side in plain Python, where that takes less time in all than compiling one.

## Workloads

- (a) The catalog's `rsv`, for 25 years, with 1001 outputs.
- (b) SIR from (0.999, 0.001, 0), with 180 daily outputs. Beta is drawn from [0.2, 0.6] and gamma from [0.05, 0.2].
- (c) Robertson's stiff reaction, with 100 outputs evenly spaced in log t from 1e-5 to 1e11.
- (d) SEIR in 16 age groups (64 states) with an invented, full contact matrix, daily for a year, from ten cases in one
  group.
- (e) An invented cascade of 11 phosphorylation cycles under mass action: 50 species, 68 reactions with seeded random
  constants, and 16 conserved totals. It runs to t = 150 with 301 outputs, and its fastest rate is over 1e5.
- (f) Fisher's equation, u_t = 0.005 u_xx + u(1 − u), on 2,000 cells of [0, 1] with closed ends. A wave crosses them
  by t = 10, with 101 outputs. Its fastest rate is 8e4.

## Method

- **Error** is the largest over members, outputs and states, each state scaled by its own peak. The reference is
  SciPy's DOP853 at rtol 1e-13, and LSODA at 1e-12 for the stiff (c), (e) and (f).
- **Time** is that of the fastest run whose measured error is within the bound. Each solver tries each of its settings
  at each power of ten of its tolerance, and the promising ones are refined to an eighth of a decade. The two fastest
  runs of every solver are then timed in turns, warm, by the wall clock, and the best repeat counts.
  [trials.csv](trials.csv) lists every run.
- **Smallest value** is the lowest output of the two runs in the row. Every true value is 0 or more.
- **From a new model**, each solver repeats its fastest run at 1e-6 in a fresh process with empty caches. The clock
  starts after the imports and before the model is built. nsfd goes on for {tiered:g} s of runs after any compiling,
  and the others for {other:g} s. Answers beyond those are extrapolated from the median of the later runs.
- **Set-up** is all the waiting in that process: building the model, and what is taken beyond a warm run by the first
  and by each later one that stands out from its neighbours, as when nsfd optimises a model. What a library compiles
  once in a process, for all problems, counts on each workload.
- **nsfd** is timed through `solve`, and `sweep` for (b), with only `rtol` set, and warmed by {settled:g} s of the same
  calls. The others get the equations written out separately, and the better of two ratios of atol to rtol where they
  have both.
- **SciPy** calls a right-hand side compiled by numba. On the stiff workloads it gets a compiled Jacobian, banded on
  (f). On (b), RK45 solves all members as one NumPy system, which is far faster than a loop over them.
- **CyRK** runs `nbsolve2_ivp` on a C callback, from a compiled loop, with the best of its methods RK45, Tsit5,
  DOP853, Vern7 and Vern8, or on (c) and (e) LSODA, BDF and Radau. On (f) it runs banded LSODA through `pysolve_ivp`,
  which alone takes a band. It estimates its Jacobians, since neither call takes one.
- **heyoka** runs with fast maths; on (b) in batch mode, with the best of three batch sizes.
- **diffrax** runs Tsit5 or Dopri8, or Kvaerno5 on the stiff workloads, wholly under `jax.jit` in double precision; on
  (b) vectorised over batches of 100, and on (f) with a tridiagonal solver.
- **RoadRunner** is libRoadRunner on the equations as SBML reactions, with CVODE's Adams or BDF method. On the stiff
  workloads it runs BDF with its sparse Jacobian and the better of KLU and a dense solver, on (f) KLU. Its named
  arrays, Python properties and changeable starts are off. So is its reduction by conserved totals, which would give
  up the sparse Jacobian.

Measured with {versions}. The code is in `baselines/peers/`; `python -m baselines.peers b` runs one workload.
"""


def write(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    save_figure(figures.work_precision(results), folder / "work_precision.png")
    save_figure(figures.time_to_answers(results), folder / "time_to_answers.png")
    write_atomic(folder / "trials.csv", _csv(results))
    verdicts = "\n".join(_verdict(work, by_solver) for work, by_solver in results.items())
    page = _PAGE.format(
        verdicts=verdicts, table=work_precision(results), answers=time_to_answers(results), machine=_machine(),
        versions=_versions(), sample=SAMPLE, settled=SETTLED, tiered=TIERED_SECONDS, other=OTHER_SECONDS,
    )  # fmt: skip
    write_atomic(folder / "README.md", page)


def work_precision(results: Results) -> str:
    rows = []
    for work, by_solver in results.items():
        (ours,) = (result for result in by_solver if result.solver == "nsfd")
        for result in by_solver:
            row = [f"({work.key})" if result is by_solver[0] else "", result.solver]
            if result.absent:
                rows.append([*row, result.absent])
                continue
            best = [next(iter(result.meeting(target)), None) for target in TARGETS]
            for target, trial in zip(TARGETS, best, strict=True):
                if trial:
                    ratio = trial.seconds / ours.seconds(target)
                    row += [_digits(1e3 * trial.seconds) + " †" * (trial.scale > 1), _digits(ratio)]
                else:
                    row += ["not reached", ""]
            smallest = min((trial.smallest for trial in best if trial), default=math.nan)
            rows.append([*row, f"{smallest:.2g}", f"{result.setup:.2f}"])
    times = [text for target in TARGETS for text in (f"ms at {_power(target)}", "Against nsfd")]
    return _table(rows, [*times, "Smallest value", "Set-up, s"])


def time_to_answers(results: Results) -> str:
    def cell(result: SolverResult, rivals: list[SolverResult], count: int) -> str:
        series = result.soonest(count)
        assert series
        least = min(way.total(count) for rival in rivals if (way := rival.soonest(count)))
        emphasis = "*" * (not series.measured(count)) + "**" * (series.total(count) == least)
        marks = " †" * (series.scale > 1) + " ‡" * (series is result.plain)
        return emphasis + _digits(series.total(count)) + emphasis + marks

    rows = []
    for work, by_solver in results.items():
        ran = [result for result in by_solver if result.fresh]
        for result in ran:
            cells = (cell(result, ran, count) for count in COUNTS)
            rows.append([f"({work.key})" if result is ran[0] else "", result.solver, *cells])
    return _table(rows, [f"{count:,}" for count in COUNTS])


def _table(rows: list[list[str]], columns: list[str]) -> str:
    headers = ["Workload", "Solver", *columns]
    rows = [row + [""] * (len(headers) - len(row)) for row in rows]
    return tabulate(rows, headers, "pipe", disable_numparse=True, colalign=["left", "left", *["right"] * len(columns)])


def _verdict(work: Workload, by_solver: list[SolverResult]) -> str:
    parts = []
    for target in TARGETS:
        ratio, peer = lead(by_solver, target)
        outcome = "{} times as fast as" if ratio >= 1 else "**slower**, at {} of the speed of"
        parts.append(f"{outcome.format(_digits(ratio))} {peer} at an error of {_power(target)}")
    setup = {result.solver: result.setup for result in by_solver}
    cost = f" Its set-up takes {setup['nsfd']:.2f} s, and that of {peer} {setup[peer]:.2f} s."
    missing = [result.solver for result in by_solver if result.absent == "not installed"]
    caveat = f" Not installed, so not compared: {', '.join(missing)}." if missing else ""
    return f"- ({work.key}) {work.title}: against the fastest peer, nsfd is {', and '.join(parts)}.{cost}{caveat}"


def _csv(results: Results) -> str:
    rows = [["workload", "solver", "setting", "tolerance", "error", "seconds", "smallest"]]
    for work, by_solver in results.items():
        for result in by_solver:
            for trial in sorted(result.trials, key=lambda trial: (trial.setting, -trial.tolerance)):
                numbers = (f"{x:.3g}" for x in (trial.tolerance, trial.error, trial.seconds, trial.smallest))
                rows.append([work.key, result.solver, trial.setting, *numbers])
    return csv_text(rows)


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def _power(target: float) -> str:
    return f"1e{round(math.log10(target))}"


def _machine() -> str:
    name = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        facts = Path("/proc/cpuinfo").read_text()
        name = "".join(re.findall(r"model name\s*: (.*)", facts)[:1]) or name
    features = llvm.get_host_cpu_features()
    widths = (f"{kind}, {bits}-bit vectors" for flag, (kind, bits) in _VECTORS.items() if features.get(flag))
    return f"{name} ({llvm.get_host_cpu_name()}, {os.cpu_count()} cores, {next(widths, 'unknown vector width')})"


def _versions() -> str:
    found = [f"Python {platform.python_version()}"]
    for package in ("llvmlite", "numba", "SciPy", "CyRK", "heyoka", "diffrax", "JAX", "libRoadRunner"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{package} {importlib.metadata.version(package)}")
    return ", ".join(found)
