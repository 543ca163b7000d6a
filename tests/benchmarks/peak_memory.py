"""Prints the peak memory that making and running a model adds to a process: python peak_memory.py MODEL METHOD."""

import resource
import sys

import numpy as np

import nsfd_core.integrate.methods.routines  # noqa: F401
from nsfd_core import load_model, solve
from nsfd_core.integrate.choice import choose_method
from nsfd_core.integrate.integrator import Integrator


def peak():
    """The peak memory of this process. On Linux `ru_maxrss` is no use, since it starts from the parent's peak."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with open("/proc/self/status", encoding="ascii") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


if __name__ == "__main__":
    path, method = sys.argv[1:]
    solve("mseir", (0, 1), "rk4", h=1)  # so that the imports and the compiler itself do not count
    before, model = peak(), load_model(path)
    chosen = choose_method(model.system, method, 1e-3, None, None, None)
    Integrator.of(model.system, chosen).run(chosen, model.values, (0.0, 0.01), np.array([0.01]))
    print(peak() - before)
