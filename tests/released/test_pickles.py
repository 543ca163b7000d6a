import lzma
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from nsfd_core import solve

EVERY_KIND = pickle.loads(lzma.decompress(Path(__file__).with_name("every_kind.pickle.xz").read_bytes()))


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("name", EVERY_KIND)
def test_every_kind_of_result_that_feeadcc_pickled_loads_whole_and_can_be_pickled_again(name):
    saved = EVERY_KIND[name]
    for loaded in map(pickle.loads, saved["pickles"]):
        text = str(loaded)
        again = pickle.loads(pickle.dumps(loaded))
        assert str(again) == text
        if "y" in saved:
            np.testing.assert_array_equal(again.y, saved["y"])
        if "end" in saved:
            np.testing.assert_allclose(solve(again, (0, 4), t_eval=[4]).y, saved["end"], rtol=1e-4, atol=1e-8)
        if "as_dict" in saved:
            now, then = again.as_dict(), saved["as_dict"]
            assert now.keys() >= then.keys()
            assert all(now[key] == pytest.approx(x) for key, x in then.items() if isinstance(x, float))
        if name.startswith("derivation"):
            assert again.latex().count("\\begin{") == again.latex().count("\\end{") > 0


def test_results_that_the_release_pickled_still_load():
    saved = pickle.loads(Path(__file__).with_name("results.pickle").read_bytes())
    assert saved["solution"]["rate"] == pytest.approx([0.5 / math.e])
    assert solve(saved["solution"].model, (0, 6), parameters={"k": 1})["B"][-1] == pytest.approx(
        2 * (math.exp(-5) - math.exp(-6)), rel=1e-5
    )
    assert saved["sweep"]["A"][:, 0] == pytest.approx([1 / math.e, 2 / math.e**2], rel=1e-5)
    assert saved["sweep"].initial["A"].tolist() == [1, 2]
    assert not saved["audit"].passed
    assert_shows_every_finding(saved["audit"], saved["text"])


@pytest.mark.parametrize("name", ["audit", "audit for all"])
def test_an_audit_that_a_release_pickled_shows_every_finding(name):
    for loaded in map(pickle.loads, EVERY_KIND[name]["pickles"]):
        assert_shows_every_finding(loaded, EVERY_KIND[name]["text"])


def assert_shows_every_finding(audit, released_text):
    text = " ".join(str(audit).split())
    heading, *sections, _ = released_text.split("\n\n")
    title, parameters = heading.split("\n")
    assert text.startswith(title) and parameters.removeprefix("with ").removeprefix("for ") in text
    assert len(sections) == 6
    for section in sections:
        finding, _, assumed = " ".join(section.split()).partition(" Assumes: ")
        assert finding in text
        for assumption in filter(None, assumed.removesuffix(".").split("; ")):
            if signs := re.fullmatch(r"([\w, ]+) (>=? 0)", assumption):
                listed = re.findall(rf"[:;] ([\w, ]+) {signs[2]}", text)
                assert set(signs[1].split(", ")) <= set(", ".join(listed).split(", "))
            else:  # The summary lists the parameters' values, which stands for that assumption.
                assert assumption in text or assumption == "the parameters have the values given"


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("name", ["squares", "negbin", "mixed"])
def test_fits_that_the_release_pickled_still_load_and_predict(name):
    saved = pickle.loads(Path(__file__).with_name("fits.pickle").read_bytes())[name]
    for found in map(pickle.loads, saved["fits"]):
        assert found.estimates == pytest.approx(saved["estimates"], rel=1e-4)
        for value, ends in saved["intervals"].items():
            assert found.intervals[value] == pytest.approx(ends, rel=2e-3)
        assert found.r0_interval == pytest.approx(saved["r0"], rel=2e-3)
        for column, band in found.predict([11, 12, 13]).items():
            low, _, high = old = np.array(saved["bands"][column])
            # The release's sampler missed part of a tail in the mixed fit, so an upper end may lie further out.
            assert (abs(band - old) <= np.array([[0.15], [0.05], [0.4]]) * (high - low) + 1).all()
            assert found.forecast(3, [0.5]).to_frame().query("column == @column")["value"].tolist() == band[1].tolist()
    assert name != "squares" or found.backtest(1, 2).cuts == [8]
