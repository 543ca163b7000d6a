"""The runs that are compared with the release's, through the public calls alone."""

import subprocess
import sys
import warnings

import numpy as np

from baselines.release import ROOT
from nsfd_core import Model, NsfdWarning, fit, load_model, solve, sweep

EXAMPLES = ROOT / "examples"

MODELS = {
    "decay": lambda: Model(["u -> : k*u"], parameters={"k": 0.7}, initial={"u": 2}),
    # No breakpoint falls on a step, and the cap on treatment is a switch on a state.
    "campaign": lambda: Model(
        ["S -> I : beta*S*I", "I -> R : 0.1*I + min(0.2*I, 0.004)", "R -> S : 0.02*R"],
        let={"beta": "b0/2 if 20.3 < t < 41.1 else b0"},
        parameters={"b0": 0.45},
        initial={"S": 0.99, "I": 0.01, "R": 0},
        events=[{"at": 10.25, "every": 30.1, "set": {"S": "0.8*S", "R": "R + 0.2*S"}}],
    ),
}
ENDS = {
    "rsv": 3, "whooping-cough": 2, "michaelis-menten": 5, "mm-sir": 20, "mseir": 60, "covid-sir": 30,
    "births": 400, "doses": 50, "enzyme": 50, "pulse": 10, "robertson": 1e4, "school": 14, "seair": 100,
    "vector_host": 200, "decay": 5, "campaign": 100,
}  # fmt: skip

_GENERAL = ("nsfd", "mprk22", "mprk43", "euler", "midpoint", "heun", "rk4")
_MATRIX = ("matrix-1", "matrix-2", "matrix-3", "matrix-4")
_SCHEMES = {
    "rsv": (*_GENERAL, *_MATRIX, "mickens-washington", "rsv_scheme.toml"),
    "campaign": _GENERAL,
    "enzyme": ("nsfd", "mprk22", "mprk43"),
    "doses": ("nsfd", "mprk22", "mprk43"),
    "whooping-cough": _MATRIX,
    "mseir": ("khalsaraei",),
    "covid-sir": ("conte-10", "conte-16"),
    "decay": ("chapwanya-22", "chapwanya-24", "chapwanya-25"),
    "michaelis-menten": ("chapwanya-23", "chapwanya-28", "chapwanya-29", "chapwanya-30"),
    "mm-sir": ("chapwanya-42", "chapwanya-51"),
}
FIXED = [(name, scheme) for name, schemes in _SCHEMES.items() for scheme in schemes]
ADAPTIVE = {"auto": 1e-6, "mprk22": 1e-4, "mprk43": 1e-5}  # with the rtol of each
SWEEP_COMMAND = "sweep rsv --until 1 --vary b0=40:80:3 --vary I=0.001:0.002:2 --every 1/12 --rtol 1e-9"


def run(name, method, **options):
    """The states at 18 times, of which only the ends fall on a fixed step."""
    example = EXAMPLES / f"{name}.toml"
    model = MODELS[name]() if name in MODELS else load_model(example if example.exists() else name)
    scheme = EXAMPLES / method if method.endswith(".toml") else method
    with warnings.catch_warnings(action="ignore", category=NsfdWarning):
        return solve(model, (0, ENDS[name]), scheme, t_eval=np.linspace(0, ENDS[name], 18), **options).y


def fixed(name, scheme):
    """The step does not divide the span, so the last is shorter."""
    return run(name, scheme, h=ENDS[name] / 400.5)


def swept(method):
    members = {"parameters": {"b0": np.linspace(0.3, 0.6, 19)}, "initial": {"I": np.geomspace(1e-4, 1e-2, 19)}}
    steps = {"rtol": 1e-9} if method == "auto" else {"h": 0.5}
    times = np.linspace(0, 100, 8)
    return sweep(MODELS["campaign"](), (0, 100), method, t_eval=times, progress=False, **members, **steps).y


def fitted():
    model, data = EXAMPLES / "school.toml", EXAMPLES / "school.csv"
    found = fit(model, data, observe={"in_bed": "I"}, free=["beta", "gamma"], loss="negbin")
    return {
        "estimates": np.array([*found.estimates.values(), found.r0, found.dispersion["in_bed"], found.loss]),
        "intervals": np.array([*found.intervals.values(), found.r0_interval]),
    }


def record(folder):
    arrays = {f"fixed {name} {scheme}": fixed(name, scheme) for name, scheme in FIXED}
    for name in ENDS:
        arrays[f"tight {name}"] = run(name, "auto", rtol=1e-11)
        arrays |= {f"adaptive {name} {method}": run(name, method, rtol=rtol) for method, rtol in ADAPTIVE.items()}
    arrays |= {f"sweep {method}": swept(method) for method in ("auto", "nsfd")}
    arrays |= {f"fit {what}": values for what, values in fitted().items()}
    np.savez_compressed(folder / "trajectories.npz", **arrays)
    words = [*SWEEP_COMMAND.split(), "--out", folder / "sweep.npz"]
    subprocess.run([sys.executable, "-m", "nsfd_core.cli", *words], check=True)
