"""Under Wine, `platform` aborts Python when it asks WMI about the system, which importing SciPy makes it do."""

import ctypes
import platform
import sys
from typing import NoReturn


def _no_wmi(*_: object) -> NoReturn:
    raise OSError("Wine has no WMI")


if sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
    vars(platform)["_wmi_query"] = _no_wmi  # it then answers by other means
