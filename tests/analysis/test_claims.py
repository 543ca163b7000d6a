"""The search for counterexamples, alone and on a step, and the criterion for eigenvalues."""

from fractions import Fraction

import numpy as np
import pytest

from nsfd_core.analysis.audit.claims import check
from nsfd_core.analysis.audit.counterexamples import counterexample
from nsfd_core.analysis.audit.elementary import stability, stability_changes
from nsfd_core.analysis.audit.fixed_points import fixed_points_at
from nsfd_core.analysis.audit.positivity import positivity
from nsfd_core.analysis.audit.region import Region
from nsfd_core.analysis.audit.schur import schur_conditions
from nsfd_core.analysis.proof.proofs import equal, prove
from nsfd_core.analysis.stepmap import StepMap
from nsfd_core.expr.graph import PHI, H, const, exp, symbol

x, y = symbol("x"), symbol("y")


def test_the_search_finds_a_small_region_and_is_seeded():
    claim, ranges = (x - 3) ** 2 + (y - 7) ** 2 >= 1e-4, {x: (0, 100), y: (0, 100)}
    found = counterexample(claim, ranges)
    assert np.hypot(found[x] - 3, found[y] - 7) < 0.01 and found == counterexample(claim, ranges)
    assert counterexample(claim, ranges, given=[x >= 4]) is None


@pytest.mark.parametrize("claim", [equal((x + 1e17) - 1e17, x), (1e-9 * x + 1) - 1 >= 1e-9 * x, 1 - exp(-1e3 * x) < 1])
def test_rounding_is_no_counterexample(claim):
    assert counterexample(claim, {x: (1e-3, 10)}) is None


def test_a_claim_for_all_parameters():
    step = StepMap("rsv", "mickens-washington")
    claim = equal(sum(step.next), 1 + (sum(step.y) - 1) * exp(-step.names.mu * H))
    finding = check(step, claim, Region(free="all"))
    assert finding.status == "proved" and any("mu" in line and line.endswith("> 0") for line in finding.assumptions)
    assert check(StepMap("rsv", "mickens-washington", denominator="h"), claim).status == "fails"


def test_a_claim_on_a_level_set():
    step = StepMap("whooping-cough", "nsfd")
    assert check(step, step.next[0] <= 1, Region(total=1)).status == "proved"
    assert check(step, step.next[0] <= 1).status == "fails"


def test_the_cap_on_a_denominator_raises_no_alarm():
    step = StepMap("michaelis-menten", "chapwanya-28")
    assert check(step, equal((1 + step.names.a * PHI) * exp(-step.names.a * H), 1)).status == "proved"


def test_a_theorem_that_holds_only_for_the_given_parameters():
    step = StepMap("mseir", "khalsaraei", denominator="h")
    assert positivity(step, Region(h=(0, 6.9))).status == "proved"
    assert positivity(step, Region(h=(0, 7.1))).status == "fails"
    bounds = [step.names.epsilon >= 0.01, step.names.epsilon <= 1]
    witness = positivity(step, Region(free=["epsilon"], given=bounds, h=(0, 5))).witness
    assert witness.h * witness.parameters["epsilon"] > 0.999 and "--set epsilon=" in witness.replay
    assert positivity(StepMap("mseir", "khalsaraei"), Region(free="all")).status == "proved"


def test_stability_is_searched_over_parameters():
    step, steps = StepMap("michaelis-menten", "euler"), (0, 10)
    assert stability(step, Region(h=steps)).status != "fails"
    finding = stability(step, Region(h=steps, free=["a"]))
    assert finding.details["h"] == pytest.approx(2 / finding.witness.parameters["a"])


def test_published_stability_limit_and_spurious_fixed_point():
    endemic = (1.92427402361, 0.0082669711783, 1.37782852972)
    assert stability_changes(StepMap("covid-sir", "rk4"), endemic) == pytest.approx([3.02574791])
    found = sorted(map(tuple, fixed_points_at(StepMap("mm-sir", "chapwanya-51"), 2)))
    assert np.array(found) == pytest.approx(np.array([(666.547195287, 190.544459836, 142.908344877), (1000, 0, 0)]))


def test_the_schur_conditions_agree_with_eigenvalues():
    chance, verdicts = np.random.default_rng(1), []
    for size in [1, 2, 3, 4, 5] * 12:
        matrix = chance.integers(-99, 100, (size, size))
        divisor = int(61 * size**0.5)
        rows = [[const(Fraction(int(entry), divisor)) for entry in row] for row in matrix]
        verdicts.append(bool(prove(schur_conditions(rows))))
        assert verdicts[-1] == (np.abs(np.linalg.eigvals(matrix / divisor)).max() < 1)
    assert 10 < sum(verdicts) < 50
