"""The models and schemes as the page shows them, under the paper's numbers."""

from __future__ import annotations

from reproduce.frame.report import Report


def show(report: Report) -> None:
    report.equations(
        "The kinetics (12), and its schemes",
        r"u' &= -\frac{au}{1+bu}",
        r"\phi_1 &= \frac{e^{a\Delta t}-1}{a}, \qquad \phi_2 = \frac{1-e^{-a\Delta t}}{a}",
        r"u^{k+1} &= \tfrac1b W\big(bu^k e^{bu^k - a\Delta t}\big) && (23)",
        r"(u^{k+1}-u^k)/\phi_1 &= -au^{k+1}/(1+bu^k) && (28)",
        r"(u^{k+1}-u^k)/\phi_1 &= -au^{k+1}/(1+bu^{k+1}) && (29)",
        r"(u^{k+1}-u^k)/\phi_2 &= -au^k/(1+bu^k) && (30)",
    )
    report.equations(
        "The SIR model (38)",
        r"S' &= \mu K - F - \mu S, \qquad I' = F - (\mu+\gamma)I, \qquad R' = \gamma I - \mu R",
        r"F &= aSI/(D + bS), \qquad D = 1 + bI + bR",
    )
    report.equations(
        "Its schemes (41) and (50), which (42) and (51) solve",
        r"(S_{k+1}-S_k)/\phi &= \mu K - F_k - \mu S_{k+1}",
        r"(I_{k+1}-I_k)/\phi &= F_k - (\mu+\gamma)I_{k+1}",
        r"(R_{k+1}-R_k)/\phi &= \gamma I_{k+1} - \mu R_{k+1}",
        r"F_k &= \frac{aS_{k+1}I_k}{D_k + bS_{k+1}}, \qquad \phi = \frac{1-e^{-\mu\Delta t}}{\mu} && (41)",
        r"F_k &= \frac{D_k}{b\phi}\Big(x - W\big(xe^{x-c\Delta t}\big)\Big), \qquad \phi = \frac{1-e^{-c\Delta t}}{c},"
        r" \qquad x = \frac{bS_k}{D_k}, \qquad c = \frac{aI_k}{D_k} && (50)",
    )
    report.equations(
        "The system (52) for u = (S, I, R), with f from (38); and our reading of its recipe for c = 0, with G one step "
        "of (42) or (51)",
        r"u_t + d\,u_x &= f(u) + c\,u_{xx} && (52)",
        r"u_m^{k+1} &= G(u_{m-1}^k), \qquad \Delta x = d\,\Delta t",
    )
    for equation in (22, 23, 28, 29, 30, 42, 51):
        report.scheme(f"chapwanya-{equation}", f"scheme ({equation})")
