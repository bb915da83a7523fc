"""A g with a singularity that only the elements' undershoot reaches."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import app
from app.problem.continuation import continued
from app.problem.times import single_time
from app.space.assembly.singularities import nearest_singularity
from tests.answers import on_mesh
from tests.processes import ROOT


def steady_state(g, left, diffusion=1.0):
    """The solution of diffusion * u'' = g(u) on (0, 1), with u(0) = left and u'(1) = 0."""
    x = np.linspace(0, 1, 200)
    found = solve_bvp(
        lambda x, y: [y[1], g(y[0]) / diffusion],
        lambda start, end: [start[0] - left, end[1]],
        x,
        np.zeros((2, len(x))),
        tol=1e-8,
        max_nodes=20_000,
    )
    assert found.success
    return lambda x: found.sol(x)[0]


def test_michaelis_menten_is_certified_as_it_is_written(tmp_path):
    problem = app.read_case(ROOT / "tests/faults/michaelis-menten.toml", {"output.report": False})
    solution = app.solve(problem, tmp_path / "out")
    exact = steady_state(lambda u: 0.01 * u / (0.005 + abs(u)), 0.2, 2e-3)
    assert exact([0.1, 0.2]) == pytest.approx([0.089518, 0.026105], abs=1e-6)
    assert solution.probes(1000) == pytest.approx(exact([0.1, 0.2]), abs=1e-4)
    assert app.load(tmp_path / "out").bound(1000) <= 1e-4


@pytest.mark.parametrize(
    ("term", "initial", "left", "regular"),
    [
        ("5 * u**1.5", 0, 1, lambda u: 5 * abs(u) ** 1.5),
        ("(u - 1) / (1.02 - u)", 1, 0, lambda u: (u - 1) / (0.02 + abs(1 - u))),
        (lambda x, t, u: u / (0.05 + u), 0, 1, lambda u: u / (0.05 + abs(u))),
    ],
    ids=["end of the domain", "pole above", "callable"],
)
def test_other_singularities(term, initial, left, regular):
    equation = {"alpha": 1, "final_time": 20, "nonlinear": term, "initial": initial}
    boundary = [{"on": "left", "value": left}, {"on": "right", "type": "neumann"}]
    solution = app.solve(on_mesh(equation, probes=[[0.5]], boundary=boundary))
    assert solution.summary["time_error_bound"] <= 1e-4
    assert solution.probes(20)[0] == pytest.approx(steady_state(regular, left)(0.5), abs=1e-4)


def test_a_species_that_cannot_turn_negative():
    species = {"food": {"nonlinear": "cells * food / (0.02 + food)"}, "cells": {"diffusion": 0, "initial": 1}}
    boundary = [{"on": "left", "value": 1, "species": "food"}, {"on": "right", "type": "neumann"}]
    problem = on_mesh({"alpha": 1, "final_time": 20}, probes=[[0.5]], species=species, boundary=boundary)
    solution = app.solve(problem.replace({"solver.guarantee": "estimate"}))
    exact = steady_state(lambda u: u / (0.02 + abs(u)), 1)
    assert solution.probes(20)[0] == pytest.approx(exact(0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("function", "place"),
    [
        (lambda u: u / (1e-6 + u), -1e-6),
        (lambda u: 1000 * u + 1 / (0.3 + u) ** 2, -0.3),
        (np.sqrt, 0.0),
        (lambda u: np.log(u + 2), -2.0),
        (lambda u: u**3 - np.sin(u) + np.heaviside(u, 0), None),
        (lambda u: 1 / (1e-10 + (u + 0.3) ** 2), None),
    ],
)
def test_the_nearest_singularity_is_found(function, place):
    with np.errstate(all="ignore"):
        assert nearest_singularity(function, 0.5, -1.0) == (place and pytest.approx(place, rel=1e-3))


def test_the_continuation_changes_nothing_inside_the_range():
    g = on_mesh({"nonlinear": "u / (1 + u)"}).materials[0].nonlinear
    values = continued(g, {0: (-0.5, np.inf)}).values(
        np.zeros((3, 3)), single_time(0), np.array([[-1, -0.5, 3]])
    )
    assert values[0].tolist() == [-2, -1, 0.75]
