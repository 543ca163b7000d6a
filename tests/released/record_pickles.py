"""Wrote results.pickle, with release 74db6c2 on the path."""

import pickle
from pathlib import Path

from nsfd_core import Model, audit, solve, sweep

model = Model(
    ["A -> B : rate"],
    let={"rate": "k*A"},
    initial={"A": "2*k", "B": 0},
    parameters={"k": 0.5},
    events=[{"at": 5, "set": {"B": "0"}}],
)
results = {
    "solution": solve(model, (0, 2), t_eval=[2]),
    "sweep": sweep(model, (0, 2), parameters={"k": [0.5, 1]}, t_eval=[2]),
    "audit": audit("michaelis-menten", "euler"),
}
if __name__ == "__main__":
    Path(__file__).with_name("results.pickle").write_bytes(pickle.dumps(results | {"text": str(results["audit"])}))
