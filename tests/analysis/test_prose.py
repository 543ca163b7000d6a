"""Mathematics within a sentence of LaTeX."""

import pytest

from nsfd_core.analysis.derive.latex import escape, name_to_latex, typeset


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("It keeps S + I = (b + mu*n)/mu.", r"It keeps $S + I = (b + \mu\,n)/\mu$."),
        ("It keeps S + 2*I = K.", r"It keeps $S + 2\,I = K$."),
        ("It keeps S + I = n*1.5.", r"It keeps $S + I = n \cdot 1.5$."),
        ("along h = dx^2/2, at t = 1, 2", r"along $h = \Delta x^2/2$, at $t = 1$, $2$"),
        ("from 1e-05 to h = 2.5e+03", r"from $10^{-5}$ to $h = 2.5 \cdot 10^{3}$"),
        ("with cos(2*pi*(t + a)) as 0", r"with $\operatorname{cos}(2\,\pi\,(t + a))$ as 0"),
        ("if k*x^10 <= y^(a - 1) (at h = 1)", r"if $k\,x^{10} \le  y^{(a - 1)}$ (at $h = 1$)"),
        ("with 2*(a + t % 7) or 2*(a + b if c else d)", r"with 2*(a + t \% 7) or 2*(a + b if c else d)"),
    ],
)
def test_a_formula_is_set_whole_or_not_at_all(text, expected):
    assert typeset(text, escape, name_to_latex) == expected
