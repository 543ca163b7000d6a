"""Wrote every_kind.pickle.xz, in the folder of release feeadcc and with it on the path.

That release could not pickle a comparison.
"""

import contextlib
import lzma
import pickle
from pathlib import Path

from nsfd_core import Model, analyse, audit, derive, fit, load_model, solve, sweep


def decay(t, y, k):
    return [-k * y[0], k * y[0]]


MODELS = ["ages", "births", "doses", "lockdown", "mobility", "neuron", "pulse", "seair", "spread", "stages"]
models = {name: load_model(f"examples/{name}.toml") for name in MODELS}
models["sbml"] = load_model("examples/influenza.xml")
models["traced"] = Model.from_function(decay, initial={"A": 1, "B": 0}, parameters={"k": 0.5})
prey, school = "examples/predator_prey.toml", ("examples/school.toml", "examples/school.csv")
results = {f"model {name}": model for name, model in models.items()}
results |= {f"solution {name}": solve(model, (0, 4), t_eval=[0, 2, 4]) for name, model in models.items()}
results |= {
    "solution of a scheme file": solve("rsv", (0, 1), "examples/rsv_scheme.toml", h=0.5),
    "sweep": sweep("examples/seair.toml", (0, 4), parameters={"mu": [0.01, 0.02]}, t_eval=[2, 4], outputs=["Rt"]),
    "sweep with a failure": sweep(models["traced"], (0, 4), parameters={"k": [0.5, -1e6]}, t_eval=[2, 4]),
    "analysis": analyse("examples/seair.toml", sensitivity=True),
    "analysis with a diagram": analyse("examples/reinfection.toml", vary={"beta": (6, 10, 20)}),
    "analysis with strata": analyse("examples/ages.toml"),
    "derivation": derive("examples/seair.toml"),
    "derivation of pesn": derive(prey, "pesn2"),
    "derivation with strata": derive("examples/ages.toml"),
    "audit": audit("covid-sir", "euler"),
    "audit for all": audit("michaelis-menten", "nsfd", for_all=True),
}
found = fit(*school, observe={"in_bed": "I"}, free=["beta", "gamma"], loss="negbin")
found.predict([15, 16])
results["fit"] = found


def views(result):
    """What a program could read from the result."""
    seen = {"text": str(result)}
    if hasattr(result, "latex"):
        result.latex()
    if hasattr(result, "as_dict"):
        seen["as_dict"] = result.as_dict()
    if hasattr(result, "y"):
        seen["y"] = result.y.tolist()
    if isinstance(result, Model):
        seen["end"] = solve(result, (0, 4), t_eval=[4]).y.tolist()
    return seen


saved = {}
for name, result in results.items():
    saved[name] = {"pickles": [pickle.dumps(result)]} | views(result)
    with contextlib.suppress(AttributeError):  # the release could not pickle some results once they had been read
        saved[name]["pickles"].append(pickle.dumps(result))
if __name__ == "__main__":
    Path(__file__).with_name("every_kind.pickle.xz").write_bytes(lzma.compress(pickle.dumps(saved)))
