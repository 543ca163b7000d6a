"""The solvers of the benchmark, each used in its fastest way. Where that depends on the problem, several are tried."""

from __future__ import annotations

from functools import partial

from baselines.peers.solvers.entry import Solver
from baselines.peers.solvers.with_cyrk import cyrk
from baselines.peers.solvers.with_diffrax import diffrax
from baselines.peers.solvers.with_heyoka import heyoka
from baselines.peers.solvers.with_nsfd import nsfd
from baselines.peers.solvers.with_roadrunner import roadrunner
from baselines.peers.solvers.with_scipy import odeint, solve_ivp

_SCIPY = ("scipy.integrate", "numba")

SOLVERS = {
    "nsfd": Solver(("nsfd_core", "llvmlite.binding", "llvmlite.ir"), nsfd, tiered=True),
    "SciPy RK45": Solver(_SCIPY, partial(solve_ivp, "RK45"), partial(solve_ivp, "RK45", plain=True)),
    "SciPy LSODA": Solver(_SCIPY, partial(solve_ivp, "LSODA"), partial(solve_ivp, "LSODA", plain=True)),
    "SciPy odeint": Solver(_SCIPY, odeint, partial(odeint, plain=True)),
    "CyRK": Solver(("CyRK", "CyRK.nb.numba_solver"), cyrk, partial(cyrk, plain=True)),
    "heyoka": Solver(("heyoka",), heyoka),
    "diffrax": Solver(("diffrax",), diffrax),
    "RoadRunner": Solver(("roadrunner",), roadrunner),
}
