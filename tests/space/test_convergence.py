"""The error in space, against manufactured solutions u = t^alpha w(x)."""

import math

import numpy as np
import pytest

import app
from tests.answers import ml, on_mesh

SINES = {1: "sin(pi*x)", 2: "sin(pi*x) * sin(pi*y)", 3: "sin(pi*x) * sin(pi*y) * sin(pi*z)"}


def manufactured(w, operated):
    return {"source": f"gamma(1 + alpha) * {w} + t**alpha * ({operated})", "exact": f"t**alpha * {w}"}


def order(equation, coarse, fine, dimension=1, degree=3, tolerance=1e-8, **tables):
    solver = {"tolerance": tolerance, "norm": "l2" if dimension == 3 else "max"}
    problems = (on_mesh(equation, [cells] * dimension, degree, solver, **tables) for cells in (coarse, fine))
    first, second = (app.solve(problem).summary["max_error"] for problem in problems)
    return math.log(first / second) / math.log(fine / coarse)


@pytest.mark.parametrize(
    ("dimension", "cells", "tolerance"), [(1, (6, 12), 1e-8), (2, (4, 8), 1e-6), (3, (2, 4), 1e-5)]
)
def test_cubic_elements_are_of_fourth_order(dimension, cells, tolerance):
    w = SINES[dimension]
    assert (
        3.7
        < order(manufactured(w, f"{dimension} * pi**2 * {w}"), *cells, dimension, tolerance=tolerance)
        < 4.5
    )


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_other_degrees(degree):
    assert order(manufactured(SINES[1], "pi**2 * sin(pi*x)"), 5, 10, degree=degree) == pytest.approx(
        degree + 1, abs=0.25
    )


def test_variable_tensor_diffusion_with_advection_and_reaction():
    w, wx, wy = SINES[2], "pi * cos(pi*x) * sin(pi*y)", "pi * sin(pi*x) * cos(pi*y)"
    wxy = "pi**2 * cos(pi*x) * cos(pi*y)"
    diffused = f"-{wx} + (3 + x + y**2) * pi**2 * {w} - x*y * {wxy} - y/2 * {wy} - x/2 * {wx} - 2*y * {wy}"
    equation = manufactured(w, f"{diffused} + (1 + y) * {wx} - x * {wy} + (x - 0.5) * {w}")
    equation |= {
        "diffusion": [["1 + x", "x*y/2"], ["x*y/2", "2 + y**2"]],
        "advection": ["1 + y", "-x"],
        "reaction": "x - 0.5",
    }
    assert order(equation, 4, 8, 2, tolerance=1e-6) > 3.7


@pytest.mark.parametrize("as_callable", [False, True])
def test_a_source_that_is_not_zero_on_the_boundary(as_callable):
    equation = manufactured("x * (1 - x) * exp(x)", "x * (3 + x) * exp(x)")
    if as_callable:  # taken at the nodes
        equation["source"] = lambda x, t: (
            x[0] * np.exp(x[0]) * (math.gamma(1.5) * (1 - x[0]) + t**0.5 * (3 + x[0]))
        )
    assert order(equation, 4, 8) > 3.8


def test_a_source_that_does_not_separate_converges_on_the_boundary_too():
    u, rate = "(t + 1) * sin(x + t*y)", "(t + 1) * (1 + t**2) * sin(x + t*y)"

    def derivative(x, t):
        """Of (t + 1) sin(x + t y), from the series of the exponential."""
        z = 1j * x[1] * t
        terms = sum((z**n * (n + 1) + 1j * x[1] * z**n) * t**0.5 / math.gamma(n + 1.5) for n in range(18))
        return (np.exp(1j * x[0]) * terms).imag

    def source(x, t):
        return derivative(x, t) + eval(rate, {"x": x[0], "y": x[1], "t": t, "sin": np.sin})

    equation = {"source": source, "exact": u, "initial": "sin(x)"}
    assert order(equation, 2, 4, 2, tolerance=1e-7, boundary=[{"on": "all", "value": u}]) > 3.6


def test_a_discontinuous_initial_value():
    solution = app.solve(
        on_mesh({"initial": "H(0.5 - x)"}, [40], solver={"tolerance": 1e-6}, probes=[[0.3], [0.55]])
    )
    k = np.pi * np.arange(1, 40_000)
    for t in (1e-4, 0.01, 1):
        modes = 2 * (1 - np.cos(k / 2)) / k * ml(-(k**2) * t**0.5, 0.5)
        assert solution.probes(t) == pytest.approx(np.sin(np.outer([0.3, 0.55], k)) @ modes, abs=2e-6)


@pytest.mark.parametrize("norm", ["max", "l2"])
@pytest.mark.parametrize("cells", [[6], [20], [4, 4], [8, 8]])
def test_the_space_estimate_is_close_for_a_smooth_solution(cells, norm):
    w = SINES[len(cells)]
    equation = manufactured(w, f"{len(cells)} * pi**2 * {w}")
    true = app.solve(on_mesh(equation, cells, solver={"tolerance": 1e-8, "norm": norm})).summary["max_error"]
    summary = app.solve(on_mesh(equation, cells, solver={"space_check": "auto", "norm": norm})).summary
    assert true / 1.5 < summary["space_error_estimate"] < 1.5 * true


def test_the_suggested_resolution_meets_the_tolerance():
    problem = on_mesh({"source": "50 * sin(3*pi*x)"}, [4], solver={"space_check": True, "tolerance": 1e-5})
    cells = int(str(app.solve(problem)).partition("mesh.cells = [")[2].partition("]")[0])
    assert 2e-6 < app.solve(problem.replace({"mesh.cells": [cells]})).summary["space_error_estimate"] < 1.2e-5
