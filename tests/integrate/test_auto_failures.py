"""Runs that cannot be done end soon, and say why."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from nsfd_core import InputError, Model, SolveError, solve
from nsfd_core.integrate import workspace
from nsfd_core.integrate.choice import ADAPTIVE
from nsfd_core.integrate.solve import run_with_costs

FAILURES = {
    "blow-up": ({"y": "y^2"}, 1, "y blows up"),
    "a rate that turns NaN": ({"y": "sqrt(5 - t)"}, 5, "not a finite number"),
    "NaN through a state": ({"x": "1", "y": "sqrt(4 - x)"}, 3, "not a finite number"),
    "NaN inside a min": ({"x": "1", "y": "min(sqrt(4 - x), 1)"}, 3, "not a finite number"),
    "NaN at the start": ({"y": "sqrt(y - 2)"}, 0, "rate of change of y is not a finite number"),
    "a pole in time": ({"y": "1/(5 - t)^2"}, 5, "pole|not a finite number"),
    "a pole in a state": ({"x": "1", "y": "1/(6 - x)^2"}, 5, "pole|not a finite number"),
}


@pytest.mark.parametrize("method", ["auto", "mprk43"])
@pytest.mark.parametrize("name", FAILURES)
def test_a_run_stops_where_the_solution_does(name, method):
    rates, end, reason = FAILURES[name]
    with pytest.raises(SolveError, match=reason) as caught:
        solve(Model(equations=rates, initial=dict.fromkeys(rates, 1)), (0, 10), method, rtol=1e-4)
    assert caught.value.t == pytest.approx(end, rel=1e-3)


def test_equations_that_go_negative_are_not_clipped():
    model = Model(["-> y : cos(t)"], initial={"y": 0})
    with pytest.raises(SolveError, match="y is empty and still falling") as caught:
        solve(model, (0, 10))
    assert caught.value.t == pytest.approx(np.pi, rel=1e-5)
    with pytest.raises(SolveError, match=r'"-> y : cos\(t\)" is negative'):
        solve(model, (0, 10), "mprk43")


def test_a_hopeless_run_is_given_up_early(monkeypatch):
    monkeypatch.setattr(workspace, "REVIEW_INTERVAL", 500)
    model = Model(equations={"y": "y*cos(t)"}, initial={"y": 1})
    run = run_with_costs(model, (0.0, 1e12), np.array([1e12]))
    assert "would take over 1e+09" in run.failure.reason and run.steps < 5000


@pytest.mark.parametrize("t_eval", [None, [0, 0.5, 0.9, 1.5]])
def test_the_part_before_a_failure_can_be_kept(t_eval):
    kept = solve(Model(equations={"y": "y^2"}, initial={"y": 1}), (0, 2), t_eval=t_eval, on_failure="keep")
    assert kept.failure.t == pytest.approx(1, rel=1e-5) and kept.y.shape == (1, len(kept.t))
    early = kept.t < 0.95
    assert early.sum() >= 3 and kept.t[-1] <= kept.failure.t
    np.testing.assert_allclose(kept["y"][early], 1 / (1 - kept.t[early]), rtol=1e-5)


def test_a_failure_to_plan_again_after_an_event_shows_no_flow_counter():
    flows, speed_up = ["A -> B : A*((k*t) % 1)"], {"at": 1, "set": {"k": 1e9}}
    model = Model(flows, parameters={"k": 1}, initial={"A": 1, "B": 0}, events=[speed_up])
    with pytest.raises(SolveError, match="changes too often") as caught:
        solve(model, (0, 2), "rk4", h=0.1, outputs={"moved": "flow(A, B)"})
    assert caught.value.t == 1 and list(caught.value.state) == ["A", "B"]


@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.parametrize("t_eval", [None, [3]])
def test_an_empty_span_gives_the_start(method, t_eval):
    solution = solve("rsv", (3, 3), method, t_eval=t_eval)
    assert solution.t.tolist() == [3] and solution.y[:, 0].tolist() == [0.9988, 0.0012, 0]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"h": 0.1}, "takes no h"),
        ({"denominator": "h"}, "for fixed steps"),
        ({"rtol": 0}, "rtol is 0. Give a value from 1e-13 to 0.1"),
        ({"rtol": 1e-15}, "from 1e-13"),
        ({"rtol": 1}, "to 0.1"),
        ({"rtol": float("nan")}, "rtol: nan"),
        ({"rtol": "1e-3"}, "rtol: .* not a number"),
        ({"atol": -1}, "atol is -1"),
        ({"atol": [1e-3, 1e-3, 1e-3]}, "atol: .* not a number"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        solve("rsv", (0, 1), **options)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_compiled_run():
    script = (
        "import time; from nsfd_core import solve\n"
        "for _ in range(2): solve('rsv', (0, 1))\n"
        "print(flush=True); start = time.process_time()\n"
        "try: solve('rsv', (0, 2e7), t_eval=[2e7])\n"
        "except KeyboardInterrupt: print(time.process_time() - start)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert float(process.communicate(timeout=60)[0]) < 10  # the whole run would take minutes
        finally:
            process.kill()
