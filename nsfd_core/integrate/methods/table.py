"""The adaptive methods, by name. The fixed-step schemes are listed in schemes/table.py."""

from nsfd_core.integrate.adaptive import Adaptive
from nsfd_core.integrate.methods.dop853 import Dop853
from nsfd_core.integrate.methods.patankar import Mprk22, Mprk43

ADAPTIVE: dict[str, type[Adaptive]] = {"auto": Dop853, "mprk22": Mprk22, "mprk43": Mprk43}
