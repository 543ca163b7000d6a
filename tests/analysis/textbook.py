"""Models whose global stability is a known theorem, and some that are known not to have it."""

from nsfd_core import Model


def equations(signed=None, parameters=None, infected=None, **rhs):
    return Model(equations=rhs, initial=dict.fromkeys(rhs, 1), signed=signed, parameters=parameters, infected=infected)


def deaths(states):
    return [f"{state} -> : mu*{state}" for state in states]


def sir(incidence="beta*S*I", extra=(), **more):
    flows = ["-> S : Lambda", f"S -> I : {incidence}", "I -> R : gamma*I", *deaths("SIR"), *extra]
    parameters = {"Lambda": 1, "beta": 0.1, "gamma": 0.2, "mu": 0.1} | more
    return Model(flows, parameters=parameters, initial={"S": 9, "I": 1, "R": 0}, infected=["I"])


def seir(births="Lambda", incidence="beta*S*I", **more):
    flows = [f"-> S : {births}", f"S -> E : {incidence}", "E -> I : sigma*E", "I -> R : gamma*I", *deaths("SEIR")]
    parameters = {"beta": 0.1, "sigma": 0.3, "gamma": 0.2, "mu": 0.1} | ({"Lambda": 1} if births == "Lambda" else {})
    start = {"S": 9, "E": 0, "I": 1, "R": 0}
    return Model(flows, let={"N": "S + E + I + R"}, parameters=parameters | more, initial=start, infected=["E", "I"])


def virus():
    rhs = {"T": "lam - d*T - beta*T*V", "I": "beta*T*V - a*I", "V": "k*I - u*V"}
    parameters = {"lam": 10, "d": 0.1, "beta": 0.01, "a": 1, "k": 45, "u": 5}
    return equations(parameters=parameters, infected=["I", "V"], **rhs)


def ages(count):
    flows = [
        "-> S[a] : mu*N[a]",
        "S[a] -> I[a] : S[a]*sum(0.3*I[b]/(1 + abs(a - b) + a/3) for b in a)",
        "I[a] -> R[a] : I[a]/5",
        *deaths(["S[a]", "I[a]", "R[a]"]),
    ]
    parameters = {"mu": 0.02, "N[a]": [1 + k / 4 for k in range(count)]}
    start = {"S[a]": "0.9*N[a]", "I[a]": "0.1*N[a]", "R[a]": 0}
    return Model(flows, strata={"a": count}, parameters=parameters, initial=start, infected=["I"])


# The right-hand sides of models with a globally stable equilibrium.
STABLE = {
    "SEIR": {"S": "1 - .08*S*I - .1*S", "E": ".08*S*I - .4*E", "I": ".3*E - .3*I"},
    "SEIR, R0 < 1": {"S": "1 - .02*S*I - .1*S", "E": ".02*S*I - .4*E", "I": ".3*E - .3*I"},
    "asymptomatic class": {
        "S": "1 - .1*S*(I + A/2) - .1*S", "E": ".1*S*(I + A/2) - .4*E", "A": ".12*E - .3*A", "I": ".18*E - .3*I",
    },
    "virus": {"T": "10 - .1*T - .01*T*V", "I": ".01*T*V - I", "V": "45*I - 5*V"},
    "virus and killer cells": {
        "T": "10 - .1*T - .01*T*V", "I": ".01*T*V - I - .5*I*Z", "V": "45*I - 5*V", "Z": ".1*I*Z - .2*Z",
    },
    "cholera": {"S": "1 - .03*S*I - .02*S*W - .1*S", "I": ".03*S*I + .02*S*W - .3*I", "W": ".5*I - .4*W"},
    "host and vector": {
        "S": "1 - .05*S*W - .1*S", "I": ".05*S*W - .3*I", "U": "2 - .06*U*I - .2*U", "W": ".06*U*I - .2*W",
    },
    "two groups": {
        "S": "1 - S*(.04*I + .01*J) - .1*S", "I": "S*(.04*I + .01*J) - .3*I",
        "U": "2 - U*(.02*I + .03*J) - .1*U", "J": "U*(.02*I + .03*J) - .4*J",
    },
    "relapse": {"S": "1 - .05*S*I - .1*S", "I": ".05*S*I - .4*I + .05*R", "R": ".3*I - .15*R"},
    "leaky vaccine": {"S": "1 - .1*S*I - .15*S", "V": ".05*S - .02*V*I - .1*V", "I": ".1*S*I + .02*V*I - .3*I"},
    "two strains": {"S": "1 - .05*S*I - .04*S*J - .1*S", "I": ".05*S*I - .3*I", "J": ".04*S*J - .3*J"},
    "SIS": {"S": "1 - .05*S*I - .1*S + .2*I", "I": ".05*S*I - .3*I"},
    "SIRS": {"S": "1 - .08*S*I - .1*S + .3*R", "I": ".08*S*I - .35*I", "R": ".2*I - .4*R"},
    "logistic prey": {"X": "X*(1 - X) - X*Y", "Y": "2*X*Y - Y"},
    "saturating incidence": {
        "S": "1 - .1*S*I/(1 + .5*I) - .1*S", "I": ".1*S*I/(1 + .5*I) - .3*I", "R": ".2*I - .1*R",
    },
    "R0 exactly 1": {"S": "1 - .03*S*I - .1*S", "I": ".03*S*I - .3*I", "R": ".2*I - .1*R"},
    "chemostat": {"S": "1 - S - 3*S*x/(1 + S)", "x": "1.5*S*x/(1 + S) - .4*x"},
    "coexistence": {"x": "x*(1 - x - .5*y)", "y": "y*(1 - .7*x - y)"},
    "exclusion": {"x": "x*(1 - x - .5*y)", "y": "y*(1 - 1.7*x - y)"},
    "reversible reaction": {"A": "C - 2*A*B", "B": "C - 2*A*B", "C": "2*A*B - C"},
}  # fmt: skip

NOT_STABLE = {
    "centre": {"x": "x*(1 - y)", "y": "y*(x - 2)"},
    "past a Hopf point": {"x": "x*(1 - x) - 2*x*y/(0.3 + x)", "y": "x*y/(0.3 + x) - 0.2*y"},
    "two stable states": {"X": "X*(X - .2)*(2 - X)"},
    "founder control": {"x": "x*(1 - x - 1.5*y)", "y": "y*(1 - 1.7*x - y)"},
    "backward at R0 = 1": {"I": "I*((1 + 4*I)*(1 - I) - 1) - 0.000001*I"},
    "tied strains": {"S": "1 - .05*S*I - .05*S*J - .1*S", "I": ".05*S*I - .3*I", "J": ".05*S*J - .3*J"},
    "escape": {"x": "x^2 - x"},
}
