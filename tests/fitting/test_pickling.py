import pickle
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from nsfd_core import audit, solve, sweep


def reloaded(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "nsfd", "h": 0.1}, {"observe": "I + flow(S, I)/10", "loss": "negbin"}],
    ids=["auto", "fixed", "flow"],
)
def test_a_loaded_fit_goes_on_as_the_first_does(fit_school, options):
    found = fit_school(**options)
    early = reloaded(found)
    intervals, r0 = found.intervals, found.r0_interval
    late = pickle.dumps(found)
    assert b"nsfd_core.fitting.runs" not in late
    for copy in (early, pickle.loads(late)):
        assert (repr(copy), copy.estimates, copy.r0) == (repr(found), found.estimates, found.r0)
        assert (copy.intervals, copy.r0_interval) == (intervals, r0)
        np.testing.assert_array_equal(copy.fitted["in_bed"], found.fitted["in_bed"])
        drawn = (fit.plot(Figure()).axes[0].lines[1].get_ydata() for fit in (copy, found))
        np.testing.assert_array_equal(*drawn)


def test_a_loaded_fit_keeps_its_sharper_runs(fit_school):
    found = fit_school()
    before = reloaded(found).fitted["in_bed"]
    assert found._problem.sharpen()
    after = reloaded(found).fitted["in_bed"]
    assert not np.array_equal(before, after) and np.array_equal(after, found.fitted["in_bed"])


def test_another_process_needs_neither_the_data_nor_the_scheme_file(fit_school, examples, tmp_path):
    data, scheme = tmp_path / "school.csv", tmp_path / "scheme.toml"
    data.write_bytes((examples / "school.csv").read_bytes())
    scheme.write_text('[differences]\nS = "-beta*S_next*I/763"\nI = "beta*S_next*I/763 - gamma*I"\nR = "gamma*I"\n')
    found = fit_school(data=data, method=scheme, h=0.1)
    saved = pickle.dumps(found)
    data.unlink(), scheme.unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).fitted['in_bed'][5])"
    printed = subprocess.run([sys.executable, "-c", code], input=saved, capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(found.fitted["in_bed"][5], rel=1e-12)


def test_the_other_results_pickle(school):
    for result in (solve(school, (0, 5)), sweep(school, (0, 5), parameters={"beta": [1, 2]}, t_eval=[5])):
        np.testing.assert_array_equal(reloaded(result)["I"], result["I"])
    report = audit(school, "euler")
    assert not report.passed and str(reloaded(report)) == str(report)
