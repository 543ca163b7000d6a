"""Two large models, each written both for nsfd and as a SciPy script."""

from pathlib import Path

import numpy as np

AGES = """
infected = ["E", "I"]
flows = [
  "S[age] -> E[age] : q*S[age]*sum(C[age, b]*I[b]/N[b] for b in age)",
  "E[age] -> I[age] : E[age]/3",
  "I[age] -> H[age] : severe[age]*I[age]",
  "I[age] -> R[age] : I[age]/5",
  "H[age] -> R[age] : H[age]/10",
]
[strata]
age = 85
[parameters]
q = 0.04
N[age] = "8e5 - 5000*age"
severe[age] = "0.0002*age"
C[age, age] = { file = "contacts.csv" }
[initial]
S[age] = "N[age] - 10"
E[age] = 0
I[age] = 10
H[age] = 0
R[age] = 0
"""

AGES_IN_SCIPY = """
import numpy as np
from scipy.integrate import odeint

C, age = np.loadtxt("contacts.csv", delimiter=","), np.arange(1, 86)
N, severe = 8e5 - 5000 * age, 0.0002 * age
mixing, start = 0.04 * C / N, np.concatenate([N - 10, 0 * N, 0 * N + 10, 0 * N, 0 * N])

def f(y, t):
    S, E, I, H, R = y.reshape(5, -1)
    new, onsets, admitted, well, released = S * (mixing @ I), E / 3, severe * I, I / 5, H / 10
    return np.concatenate([-new, new - onsets, onsets - admitted - well, admitted - released, well + released])

def run(rtol=1e-6, atol=1e-3):
    return odeint(f, start, np.arange(366.0), rtol=rtol, atol=atol).T
"""

SPREAD_IN_SCIPY = """
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.special import exprel

n, a, b, K, mu, gamma, c, d = 1000, 0.1, 1, 1000, 0.04, 0.03, 0.05, 0.1
dx = 40 / n
x = -20 + dx * (np.arange(n) + 0.5)
right, left = c / dx**2 / exprel(-d * dx / c), c / dx**2 / exprel(d * dx / c)
A = sparse.diags([left, right, -left - right, left, right], [1 - n, -1, 0, 1, n - 1], (n, n), "csr")
start = np.concatenate([K - 100 * np.exp(-x * x / 4), 100 * np.exp(-x * x / 4), 0 * x])

def f(t, y):
    S, I, R = y.reshape(3, n)
    new = a * S * I / (1 + b * (S + I + R))
    return np.concatenate([mu * (K - S) - new + A @ S, new - (gamma + mu) * I + A @ I, gamma * I - mu * R + A @ R])

def jacobian(t, y):
    S, I, R = y.reshape(3, n)
    D, one, diag = 1 + b * (S + I + R), np.ones(n), sparse.diags
    r = -a * b * S * I / D**2
    s, i = a * I / D + r, a * S / D + r
    rows = [A + diag(-mu - s), diag(-i), diag(-r)], [diag(s), A + diag(i - gamma - mu), diag(r)]
    return sparse.bmat([*rows, [None, diag(gamma * one), A - diag(mu * one)]], "csc")

def run():
    return solve_ivp(f, (0, 50), start, "BDF", t_eval=[50], jac=jacobian, rtol=1e-6, atol=1e-6).y
"""


def write_ages(folder: Path) -> Path:
    """An invented matrix: most contacts are with one's own age, and some a generation away."""
    apart = np.abs(np.subtract.outer(np.arange(85), np.arange(85)))
    noise = np.random.default_rng(0).uniform(0.9, 1.1, apart.shape)
    contacts = noise * (0.04 + 0.6 * np.exp(-apart / 7) + 0.2 * np.exp(-((apart - 30.0) ** 2) / 50))
    np.savetxt(folder / "contacts.csv", contacts, "%.6f", ",")
    (folder / "ages.toml").write_text(AGES)
    return folder / "ages.toml"


def write_patches(folder: Path, side: int) -> Path:
    """SIR on a square of patches, with travel between neighbours."""
    pairs = [("row, col", other) for other in ("row + 1, col", "row, col + 1")]
    travel = [f"{X}[{a}] -> {X}[{b}] : m*{X}[{a}]" for X in "SIR" for pair in pairs for a, b in (pair, pair[::-1])]
    flows = ["S[row, col] -> I[row, col] : beta*S[row, col]*I[row, col]", "I[row, col] -> R[row, col] : I[row, col]/5"]
    (folder / f"patches{side}.toml").write_text(
        f"flows = {flows + travel}\n[strata]\nrow = {side}\ncol = {side}\n[parameters]\nbeta = 0.5\nm = 0.1\n"
        '[initial]\n"S[row, col]" = 1\n"I[row, col]" = 0\n"I[1, 1]" = 0.01\n"R[row, col]" = 0\n'
    )
    return folder / f"patches{side}.toml"


def write_spread(folder: Path, cells: int) -> Path:
    text = (Path(__file__).parents[2] / "examples" / "spread.toml").read_text()
    (folder / f"spread{cells}.toml").write_text(text.replace("cells = 400", f"cells = {cells}"))
    return folder / f"spread{cells}.toml"
