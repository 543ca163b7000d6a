"""Seeded random models, and checks of the analysis on them that use only SciPy, SymPy and mpmath."""

import mpmath
import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from nsfd_core import Model, analyse


def _epidemic(random, k):
    stages = [f"I{j}" for j in range(random.integers(1, 4))]
    pools = ["S", "V"][: random.integers(1, 3)]
    states, mu = [*pools, *stages, "R"], k(0.05, 0.3)
    everyone = " + ".join(states)
    divisor = random.choice(["1", "1", f"({everyone})", f"(1 + {k()}*{stages[-1]})", f"(1 + {k()}*S)"])
    force = " + ".join(f"{k(0.1, 4)}*{stage}" for stage in stages[random.integers(len(stages)) :])
    flows = [f"-> S : {random.choice([str(k()), f'{mu}*({everyone})'])}", *(f"{x} -> : {mu}*{x}" for x in states)]
    flows += [f"{pool} -> I0 : {k(0.1, 1)}*{pool}*({force})/{divisor}" for pool in pools]
    flows += [f"{a} -> {b} : {k()}*{a}" for a, b in zip(stages, [*stages[1:], "R"], strict=True)]
    flows += [f"S -> V : {k()}*S"] * ("V" in pools)
    extras = [f"R -> S : {k()}*R", f"R -> I0 : {k()}*R", f"I0 -> : {k()}*I0", f"R -> I0 : {k(1, 20)}*R*{stages[-1]}"]
    return states, flows + [flow for flow in extras if random.random() < 0.2], []


def _community(random, k):
    states = list("xyzw"[: random.integers(2, 5)])
    flows = [f"-> {x} : {k()}*{x}" if x == "x" or random.random() < 0.5 else f"{x} -> : {k()}*{x}" for x in states]
    flows += [f"{x} -> : {k()}*{x}^2" for x in states if random.random() < 0.7]
    for j, b in enumerate(states[1:], 1):
        a = states[random.integers(j)]
        meeting = f"{a}*{b}" + random.choice(["", "", f"/({k()} + {a})"])
        flows += [f"{a} -> : {k()}*{meeting}", random.choice([f"-> {b}", f"-> {b}", f"{b} ->"]) + f" : {k()}*{meeting}"]
    return states, flows, []


def _reactions(random, k):
    states = list("ABCD"[: random.integers(2, 5)])
    complexes = [sorted(random.choice(states, random.integers(0, 3))) for _ in range(4)]
    pairs = [(complexes[j], complexes[(j + 1) % 4]) for j in range(random.integers(2, 5))]
    pairs += [(b, a) for a, b in pairs if random.random() < 0.7] + [([x], []) for x in states if random.random() < 0.3]
    flows = [f"{' + '.join(a)} -> {' + '.join(b)} : {'*'.join([str(k()), *a])}" for a, b in pairs if a != b]
    return states, flows or ["A -> B : A"], []


def _oscillator(random, k):
    terms = ["1", "x", "y", "x*y", "x^3", "y^3", "x^2*y"]
    flows = [f"x -> : {k()}*x^{random.choice([1, 3])}", f"-> x : {k()}*y", f"y -> : {k()}*x"]
    for _ in range(random.integers(3)):
        flows.append(f"{random.choice(['x', 'y'])} -> : {k(0.05, 1)}*{random.choice(terms)}")
    return ["x", "y"], flows, ["x", "y"]


def random_flows(seed):
    """The states, flows, signed states and start of an epidemic, a community, a network or an oscillator."""
    random = np.random.default_rng(seed)

    def k(low=0.2, high=3):
        return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.2g}")

    states, flows, signed = [_epidemic, _community, _epidemic, _reactions, _community, _oscillator][seed % 6](random, k)
    return states, flows, signed, {x: k() for x in states}


def random_model(seed):
    _, flows, signed, start = random_flows(seed)
    return Model(flows, initial=start, signed=signed)


def in_sympy(text, names):
    return sympy.sympify(text.replace("^", "**"), {name: sympy.Symbol(name) for name in names}, rational=True)


def equations_of(states, flows):
    """The right-hand sides in SymPy, read from the text of the flows without the library."""
    rhs = dict.fromkeys(states, sympy.S.Zero)
    for flow in flows:
        arrow, rate = flow.split(" : ")
        for sign, side in zip((-1, 1), arrow.split("->"), strict=True):
            for name in filter(None, map(str.strip, side.split("+"))):
                rhs[name] += sign * in_sympy(rate, states)
    return list(rhs.values())


def holds_at_50_digits(rhs, states, point):
    """Whether Newton's method takes the point, by under 1e-6 of each state, to a residual below 1e-50."""
    symbols, moving = sympy.symbols(states), [j for j, x in enumerate(point) if x]
    f = sympy.lambdify(symbols, rhs, "mpmath")
    jacobian = sympy.lambdify(symbols, sympy.Matrix(rhs).jacobian(symbols), "mpmath")
    with mpmath.workdps(200):
        x = [mpmath.mpf(value) for value in point]
        for _ in range(150):
            if max(map(abs, residual := f(*x))) < 1e-50:
                return all(abs(a - b) <= 1e-6 * abs(b) for a, b in zip(x, point, strict=True))
            full = jacobian(*x)
            J = mpmath.matrix([[full[i, j] for j in moving] for i in range(len(rhs))])
            step = mpmath.lu_solve(J.T * J + 1e-120 * mpmath.eye(len(moving)), J.T * mpmath.matrix(residual))
            for j, change in zip(moving, step, strict=True):
                x[j] -= change
    return False


def random_starts(report, count, seed):
    """Initial states that span four orders of magnitude, or that share the model's conserved totals if it has any."""
    random, start = np.random.default_rng(seed), np.array(list(report["initial"].values()), dtype=float)
    signed = np.isin(list(report["initial"]), report["signed"])
    weights = np.array([[total["weights"].get(x, 0) for x in report["initial"]] for total in report["conserved"]])
    for _ in range(count):
        if not len(weights):
            yield 10 ** random.uniform(-2, 2, len(start)) * np.where(signed, random.choice([-0.1, 0.1], len(start)), 1)
            continue
        direction = random.normal(size=len(start))
        direction -= np.linalg.pinv(weights) @ weights @ direction
        direction[np.abs(direction) < 1e-12] = 0
        room = min([10, *(-start / np.where(direction, direction, 1))[(direction < 0) & ~signed]])
        yield start + random.uniform(0, 0.999) * room * direction


def try_on_solutions(report, rhs, seed):
    """From random starts, V must fall, and the solution must arrive; or come nearer, where that is slow."""
    found, states = report["global_stability"], list(report["initial"])
    symbols, limit = sympy.symbols(states), np.array(list(found["equilibrium"].values()))
    f, V = sympy.lambdify(symbols, rhs), sympy.lambdify(symbols, in_sympy(found["function"] or "0", states))
    hyperbolic = any(point["stable"] and point["eigenvalues"][:1] < [[-1e-3]] for point in report["equilibria"])
    times = np.append(0, np.geomspace(1e-3, 2e4 if hyperbolic else 2e3, 80))
    atol = 1e-12 if report["signed"] else 1e-140  # so that a state which all but vanishes keeps its digits
    for start in random_starts(report, 3, seed):
        y = solve_ivp(lambda t, y: f(*y), times[[0, -1]], start, "LSODA", times, rtol=1e-10, atol=atol).y
        distances, values = np.abs(y - limit[:, None]).max(axis=0), V(*y) + 0 * times
        arrived = distances[-1] < 1e-4 * (1 + np.abs(limit).max())
        assert arrived or not hyperbolic and distances[-10:].max() < 1.05 * distances[-25:-10].max(), (seed, start)
        assert np.diff(values).max() <= 1e-7 * (1 + np.abs(values).max()), (seed, start)


def check_against_scipy(seed):
    """Check each equilibrium and any proof independently, and return the status of global stability."""
    states, flows, _, _ = random_flows(seed)
    report, rhs = analyse(random_model(seed), global_stability=True).as_dict(), equations_of(states, flows)
    for point in report["equilibria"]:
        assert holds_at_50_digits(rhs, states, list(point["state"].values())), (seed, point)
    if report["global_stability"]["status"] == "proved":
        try_on_solutions(report, rhs, seed)
    return report["global_stability"]["status"]


def exponential_model(seed):
    """Two right-hand sides in x and y, how far out a scan looks, and whether the states are signed."""
    random = np.random.default_rng(seed)

    def u(low, high):
        return round(float(random.uniform(low, high)), 3)

    def k(low, high):
        return float(f"{10 ** random.uniform(low, high):.3g}")

    def term():
        power = random.choice(["1", "x", "y", "x*y", "x^2", "y^2"])
        return f"{k(-1, 1)}*{power}*exp({u(-1.5, 1)}*{random.choice(['x', 'y'])})"

    def bump():
        return f"{u(-3, 3)}*exp(-(x - {u(-2, 2)})^2*{u(0.3, 3)} - (y - {u(-2, 2)})^2*{u(0.3, 3)})"

    match seed % 6:
        case 0:
            rate = f"{k(-2.3, -0.3)}*(1 - x)*exp(y)"
            return f"-x + {rate}", f"{u(3, 22)}*{rate} - {u(1, 4)}*y", (1, 25), False
        case 1:
            rate = f"{k(-2, -0.3)}*x*exp(y/(1 + y/{u(8, 40)}))"
            return f"1 - x - {rate}", f"{u(5, 25)}*{rate} - {u(1, 4)}*y", (1, 30), False
        case 2:
            f, g = (f"{u(1, 6)}/(1 + exp({u(-4, 4)}*x + {u(-4, 4)}*y + {u(-8, 8)})) - {state}" for state in "xy")
            return f, g, (7, 7), False
        case 3:
            f, g = (f"{term()} + {term()} - {state}*({term()} + {k(-1, 0)})" for state in "xy")
            return f, g, (30, 30), False
        case 4:
            f = f"x*({u(2, 9)}*x*exp(-{u(0.2, 1)}*x) - {u(0.1, 1)}) - y*(1 - exp(-{u(0.3, 3)}*x))"
            g = f"y*({u(0.5, 3)}*x*exp(-{u(0.1, 1)}*x) - {u(0.1, 0.8)} - {k(-2, 0)}*y) + {k(-3, -1)}"
            return f, g, (60, 60), False
    f, g = (f"{bump()} + {bump()} + {bump()} - {u(0.1, 1)}*{state}" for state in "xy")
    return f"{f} + {u(-1, 1)}*y", g, (12, 12), True


def scanned(rhs, tops, signed):
    """The roots that SciPy finds from each cell of a grid of a million in which both equations change sign."""
    f = sympy.lambdify(sympy.symbols("x y"), rhs)
    near_one = 1 - np.geomspace(1e-9, 0.01, 60)
    if signed:
        axes = [np.linspace(-top, top, 1000) for top in tops]
    else:
        axes = [np.unique([*np.geomspace(1e-12, top, 300), *np.linspace(0, top, 700)[1:], *near_one]) for top in tops]
    with np.errstate(all="ignore"):
        values = f(*np.meshgrid(*axes, indexing="ij"))
        corners = [np.array([z[:-1, :-1], z[1:, :-1], z[:-1, 1:], z[1:, 1:]]) for z in values]
        cells = np.argwhere(np.all([(z.min(axis=0) <= 0) & (z.max(axis=0) >= 0) for z in corners], axis=0))
        roots = []
        for i, j in cells[:: 1 + len(cells) // 400]:
            root = fsolve(lambda z: f(*z), [axes[0][i], axes[1][j]], full_output=True, xtol=1e-13)[0]
            good = np.abs(f(*root)).max() < 1e-9 and (signed or root.min() > 1e-11)
            if good and not any(np.allclose(root, other, rtol=1e-5, atol=1e-9) for other in roots):
                roots.append(root)
    return roots


def check_against_a_scan(seed):
    """How many roots the scan finds, and how many the search; the search must find them all, and no false one."""
    *texts, tops, signed = exponential_model(seed)
    equations = dict(zip("xy", texts, strict=True))
    model = Model(equations=equations, initial={"x": 0.4, "y": 0.4}, signed=["x", "y"] * signed)
    rhs = [in_sympy(text, "xy") for text in texts]
    found, wanted = [list(point["state"].values()) for point in analyse(model).equilibria], scanned(rhs, tops, signed)
    for root in wanted:
        assert any(np.allclose(root, point, rtol=1e-5, atol=1e-8) for point in found), (seed, root, found)
    for point in found:
        assert holds_at_50_digits(rhs, ["x", "y"], point), (seed, point)
    return len(wanted), len(found)
