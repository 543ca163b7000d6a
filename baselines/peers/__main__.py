"""Run one workload and print the times, without touching results/."""

import argparse

from baselines.peers.race import TARGETS, lead, race_in_new_process
from baselines.peers.solvers import SOLVERS
from baselines.peers.workloads import WORKLOADS

parser = argparse.ArgumentParser(prog="python -m baselines.peers", description=__doc__)
parser.add_argument("workload", choices=WORKLOADS)
parser.add_argument("solvers", nargs="*", help="parts of names, such as nsfd cyrk (default: all)")
args = parser.parse_args()
chosen = [name for name in SOLVERS if not args.solvers or any(part.lower() in name.lower() for part in args.solvers)]
by_solver = race_in_new_process(args.workload, chosen)
for target in TARGETS:
    print(f"error at most {target:g}")
    for result in by_solver:
        line = result.absent or "not reached"
        for best in result.meeting(target)[:1]:
            line = (
                f"{1e3 * best.seconds:9.3f} ms  error {best.error:.1e}  smallest {best.smallest:8.1e}  "
                f"set-up {result.setup:5.2f} s  tolerance {best.tolerance:.1e}, {best.setting}"
            )
        print(f"  {result.solver:13}{line}")
    if "nsfd" in chosen and len(chosen) > 1:
        print("  nsfd is {:.2f} times as fast as {}".format(*lead(by_solver, target)))
