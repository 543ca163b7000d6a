"""The model and schemes as the page shows them, under the paper's numbers."""

from __future__ import annotations

from reproduce.frame.report import Report


def show(report: Report) -> None:
    report.equations(
        "The model (6)",
        r"S' &= b - F - \mu S, \qquad I' = F - (d_0+\gamma+\mu)I, \qquad R' = \gamma I - \mu R",
        r"F &= k(1-\alpha SI) + \alpha k\beta SI",
    )
    report.equations(
        "Schemes (10) and (16), with the denominator (11)",
        r"(S_{n+1}-S_n)/\phi &= b - F_n - \mu S_{n+1}, \qquad \phi = (1-e^{-\alpha kh})/(\alpha k)",
        r"(I_{n+1}-I_n)/\phi &= F_n - (d_0+\gamma+\mu)I_{n+1}",
        r"(R_{n+1}-R_n)/\phi &= \gamma I_{n+1} - \mu R_{n+1}",
        r"F_n &= k - k\alpha S_nI_n + \alpha k\beta S_{n+1}I_n && (10)",
        r"F_n &= k - k\alpha S_{n+1}I_n + \alpha k\beta S_{n+1}I_n && (16)",
    )
    for equation in (10, 16):
        report.scheme(f"conte-{equation}", f"scheme ({equation})")
