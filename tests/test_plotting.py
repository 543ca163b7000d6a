"""What every figure has in common."""

import itertools

import numpy as np
import pytest
from matplotlib import pyplot

from nsfd_core import Model, analyse, audit, fit, solve, sweep
from nsfd_core.plotting import new_figure, without_offsets

# It stays within 1 of a million, which matplotlib would write as an offset.
FLAT = Model(["-> y : a", "y -> : y"], parameters={"a": 1e6}, initial={"y": 1e6 + 1})
FIELD = Model([], space={"x": [0, 1], "cells": 4, "diffusion": {"u": 1}}, initial={"u": "1e6 + x"})
DATA = {"t": np.arange(1, 6), "y": 1e6 + np.array([0.37, 0.13, 0.06, 0.01, 0.01])}
PLOTS = {
    "run": lambda: solve(FLAT, (0, 1)).plot,
    "field": lambda: lambda **more: solve(FIELD, (0, 1)).plot("u", **more),
    "sweep": lambda: sweep(FLAT, (0, 1), parameters={"a": [1e6, 1e6 + 1]}).plot,
    "fit": lambda: fit(FLAT, DATA, observe={"y": "y"}, free=["a"], restarts=0).plot,
    "diagram": lambda: analyse(FLAT, vary={"a": (1e6, 1e6 + 1, 3)}).plot,
}


def offsets(drawn):
    (figure := drawn.figure).canvas.draw()
    pyplot.close(figure)
    return {axis.get_offset_text().get_text() for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)}


@pytest.mark.filterwarnings("ignore::nsfd_core.NsfdWarning")
@pytest.mark.parametrize("kind", PLOTS)
def test_no_axis_has_an_offset(kind):
    plot = PLOTS[kind]()
    assert offsets(plot()) == offsets(plot(ax=new_figure().gca())) == {""}


def test_nor_has_a_portrait():
    assert offsets(audit(FLAT, "nsfd", global_stability=True).plot()) == {""}


@pytest.mark.parametrize("limits", [(1e6, 1e6 + 1), (1e-5, 9e-5), (0, 100)])
def test_labels_do_not_overlap(limits):
    ax = new_figure(3.5, 3).add_subplot(xlim=limits)
    without_offsets(ax).figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels() if label.get_text()]
    assert len(boxes) >= 2 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
