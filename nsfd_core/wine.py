"""Under Wine, Python aborts if the module `platform` queries WMI. Importing SciPy makes that query."""

import ctypes
import platform
import sys
from typing import NoReturn


def _no_wmi(*_: object) -> NoReturn:
    raise OSError("Wine has no WMI")


if sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
    vars(platform)["_wmi_query"] = _no_wmi  # `platform` then finds its answers without WMI
