"""The methods that choose their own steps: "auto", and "mprk22" and "mprk43" without h."""

from nsfd_core.engine.adaptive.progress import Outcome
from nsfd_core.engine.adaptive.solver import ADAPTIVE, Solver, tolerances

__all__ = ["ADAPTIVE", "Outcome", "Solver", "tolerances"]
