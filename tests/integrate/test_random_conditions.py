"""`auto` against a fine fixed step, on random models with seasonal and periodic conditions."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nsfd_core import Model, solve

WAVES = st.builds("{}({:.3f}*(t - {:.2f}))".format, st.sampled_from(["sin", "cos"]), st.floats(0.3, 8), st.floats(0, 5))
STATES = st.sampled_from("ABC")
SIGNALS = st.one_of(
    st.builds("{}*{}".format, STATES, WAVES),
    st.builds("{}*(1 + 0.3*{})".format, STATES, WAVES),
    st.builds("({} + {}*{})".format, STATES, WAVES, WAVES),
    st.builds("sin(t + 3*{})".format, STATES),
    st.builds("{}*exp(2*({} - 1))".format, STATES, WAVES),
)
LEVELS = st.floats(0.3, 1.3).map(lambda level: round(level, 3))
FACTORS = st.one_of(
    st.builds("(1 if {} > {} else 0)".format, SIGNALS, LEVELS),
    st.builds("(1 if {} > {} and {} < 0.5 else 0)".format, SIGNALS, LEVELS, WAVES),
    st.builds("(0 if {} < {} or {} < 0 else 1)".format, SIGNALS, LEVELS, SIGNALS),
    st.builds("5*max(0, {} - {})".format, SIGNALS, LEVELS),
    st.builds("(1 - min(1, 20*abs({} - {})))".format, SIGNALS, LEVELS),
)
FLOWS = st.builds(
    lambda pair, rate, factor: f"{pair[0]} -> {pair[1]} : {rate}*{pair[0]}*{factor}",
    st.permutations("ABC"),
    st.sampled_from([1e-4, 1e-2, 0.1]),
    FACTORS,
)


@given(st.lists(FLOWS, min_size=1, max_size=3), st.sampled_from([None, [20]]))
def test_auto_agrees_with_a_fine_fixed_step(flows, t_eval):
    model = Model(flows, initial={"A": 1, "B": 0.9, "C": 0.6})
    ours = solve(model, (0, 20), t_eval=t_eval, rtol=1e-9).y[:, -1]
    fine = solve(model, (0, 20), "midpoint", h=4e-5, t_eval=np.arange(21)).y
    moved = np.abs(np.diff(fine)).sum()  # the flows are slow, so one missed window would exceed this bound
    assert np.abs(ours - fine[:, -1]).max() <= 2e-3 * moved + 1e-8
