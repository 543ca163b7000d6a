"""Wrote fits.pickle, with release feeadcc on the path."""

import pickle
from pathlib import Path

from nsfd_core import Model, fit

model = Model(
    ["S -> I : beta*S*I/763", "I -> R : gamma*I"],
    initial={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 1, "gamma": 0.5},
    infected=["I"],
)
data = {
    "date": [f"1978-01-{day}" for day in range(22, 32)],
    "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128],
    "total": [2, 9, 33, 110, 301, 530, None, 715, 735, 741],
}
both = {"observe": {"in_bed": "rho*I", "total": "flow(S, I)"}, "cumulative": ["total"]}
cases = {
    "squares": {"observe": {"in_bed": "I"}, "free": ["beta", "gamma"]},
    "negbin": {"observe": {"in_bed": "I"}, "free": {"beta": (0, 5), "gamma": None}, "loss": "negbin"},
    "mixed": both | {"free": ["beta", "gamma", "rho"], "loss": {"in_bed": "lognormal", "total": "negbin"}},
}
saved = {}
for name, options in cases.items():
    found = fit(model, data, start="1978-01-21", **options)
    early = pickle.dumps(found)  # before anything has been worked out from it
    answers = {"intervals": found.intervals, "r0": found.r0_interval, "bands": found.predict([11, 12, 13])}
    answers["bands"] = {column: band.tolist() for column, band in answers["bands"].items()}
    saved[name] = answers | {"estimates": found.estimates, "fits": [early] + [pickle.dumps(found)] * (name == "negbin")}
if __name__ == "__main__":
    Path(__file__).with_name("fits.pickle").write_bytes(pickle.dumps(saved))
