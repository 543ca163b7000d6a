"""Lets the tests start under Wine, where asking WMI for the system's name, as hypothesis does, aborts Python."""

import ctypes
import platform
import sys


def _no_wmi(*_):
    raise OSError("Wine has no WMI")


if sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version"):
    platform._wmi_query = _no_wmi
