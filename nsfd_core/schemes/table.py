"""The table of built-in schemes by name, and the look-up of a method by its name or its scheme file.

On an ordinary model grunwald-letnikov is the same as nsfd. They differ for Caputo derivatives (`fractional.py`).
"""

from __future__ import annotations

import functools
import os

from nsfd_core.errors import InputError, quoted, unknown
from nsfd_core.schemes import chapwanya as ch
from nsfd_core.schemes import classical, conte, derived, matrix, mprk, pesn
from nsfd_core.schemes import khalsaraei as kh
from nsfd_core.schemes import mickens_washington as mw
from nsfd_core.schemes.files import load_scheme
from nsfd_core.schemes.locally_exact import locally_exact
from nsfd_core.schemes.published import explicit, implicit
from nsfd_core.schemes.step import Scheme
from nsfd_core.storage import PathLike

_MM = "michaelis-menten"

SCHEMES = {
    scheme.name: scheme
    for scheme in [
        Scheme("nsfd", derived.nsfd, order=1, positive=True, conservative=True),
        Scheme("grunwald-letnikov", derived.nsfd, order=1, positive=True, conservative=True),
        *(
            Scheme(f"pesn{order}", functools.partial(pesn.pesn, order), order, positive=True, conservative=True)
            for order in pesn.STAGES
        ),
        Scheme("locally-exact", locally_exact, order=2, positive=True, conservative=True),
        Scheme("mprk22", mprk.mprk22, order=2, positive=True, conservative=True),
        Scheme("mprk43", mprk.mprk43, order=3, positive=True, conservative=True),
        Scheme("euler", classical.euler, order=1, conservative=True),
        Scheme("midpoint", classical.midpoint, order=2, conservative=True),
        Scheme("heun", classical.heun, order=2, conservative=True),
        Scheme("rk4", classical.rk4, order=4, conservative=True),
        Scheme("matrix-1", matrix.matrix_1, order=1, conservative=True),
        Scheme("matrix-2", matrix.matrix_2, order=1, conservative=True),
        Scheme("matrix-3", matrix.matrix_3, order=1),
        Scheme("matrix-4", matrix.matrix_4, order=1),
        implicit("mickens-washington", "rsv", mw.mickens_washington, mw.phi, order=1, positive=True, conservative=True),
        explicit("khalsaraei", "mseir", kh.khalsaraei, kh.phi, order=1, positive=True, conservative=True),
        explicit("conte-10", "covid-sir", conte.conte_10, conte.phi, order=1),
        explicit("conte-16", "covid-sir", conte.conte_16, conte.phi, order=1),
        Scheme("chapwanya-22", ch.chapwanya_22, exact=True, positive=True),
        Scheme("chapwanya-24", ch.chapwanya_24, exact=True, positive=True),
        Scheme("chapwanya-25", ch.chapwanya_25, exact=True, positive=True),
        explicit("chapwanya-23", _MM, ch.chapwanya_23, None, exact=True, positive=True),
        explicit("chapwanya-28", _MM, ch.chapwanya_28, ch.phi_1, order=1, positive=True),
        explicit("chapwanya-29", _MM, ch.chapwanya_29, ch.phi_1, order=1, positive=True),
        explicit("chapwanya-30", _MM, ch.chapwanya_30, ch.phi_2, order=1, positive=True),
        explicit("chapwanya-42", "mm-sir", ch.chapwanya_42, ch.phi_sir, order=1, positive=True, conservative=True),
        explicit("chapwanya-51", "mm-sir", ch.chapwanya_51, ch.phi_k, order=1, positive=True, conservative=True),
    ]
}


class _ReadFile(str):
    """The path of a scheme file, with the scheme that it held when it was read."""

    scheme: Scheme


def pinned(method: PathLike) -> PathLike:
    """`method` in a form that can be pickled, and that keeps its scheme if its file is changed or deleted."""
    if isinstance(method, str) and method in SCHEMES:
        return method
    path = _ReadFile(method)
    path.scheme = find_scheme(method)
    return path


def find_scheme(method: PathLike) -> Scheme:
    """The scheme with that name, or the one in the scheme file at that path."""
    if not isinstance(method, str | os.PathLike):
        raise InputError(f"{quoted(method)} is not a method. Give a method's name or a scheme file's path.")
    if isinstance(method, _ReadFile):
        return method.scheme
    if isinstance(method, str) and method in SCHEMES:
        return SCHEMES[method]
    if method == "auto":
        raise InputError('"auto" chooses its own steps, so it is not a fixed-step scheme. Name one, such as "nsfd".')
    if os.path.lexists(method) or str(method).endswith(".toml") or os.sep in str(method):
        return load_scheme(method)
    raise InputError(f"{unknown('method', method, ['auto', *SCHEMES])} Or give the path of a scheme file.")
