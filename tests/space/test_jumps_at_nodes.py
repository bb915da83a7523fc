"""Data that are taken at the nodes, and jump on a cell face, keep the elements' accuracy or get a warning."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from scipy.integrate import solve_ivp

import app
from app.parallel import Resources
from app.space.discretise import discretise
from app.space.measures.space_error import least_allowance
from tests.answers import inverse_laplace
from tests.processes import script

LEFT = "where(x < 0.5, 1, 0)"
STRIPES = "mod(floor(2 * x) + 1, 2)"
# The keys, and what they come to in the left and the right half. Sources are given by their transforms.
CASES = {
    "reaction in t": ({"reaction": f"5 * {LEFT} * (1 + 1e-12 * t)"}, {"reactions": (5, 0)}),
    "g": ({"nonlinear": f"5 * {STRIPES} * (u + 1e-12 * u^2)"}, {"reactions": (5, 0)}),
    "capacity": (
        {"nonlinear": "2 * u + 1e-12 * u^2", "capacity": f"1 + 4 * {LEFT}"},
        {"reactions": (2, 2), "capacities": (5, 1)},
    ),
    "source": ({"source": f"exp(-3 * t * {LEFT})"}, {"sources": lambda s: (1 / (s + 3), 1 / s)}),
}


def in_the_left_half(reactions=(0, 0), capacities=(1, 1), sources=lambda s: (0, 0), x=0):
    def transform(s):
        rates = [
            capacity * s**0.7 + reaction for capacity, reaction in zip(capacities, reactions, strict=True)
        ]
        left, right = (
            (capacity * s**-0.3 + source) / rate
            for capacity, source, rate in zip(capacities, sources(s), rates, strict=True)
        )
        first, second = (mpmath.sqrt(rate / 0.2) for rate in rates)
        ratio = first * mpmath.tanh(first / 2) / (second * mpmath.tanh(second / 2))
        return left + (right - left) * mpmath.cosh(first * x) / ((1 + ratio) * mpmath.cosh(first / 2))

    return inverse_laplace(transform, 1)


def tables(keys, cells=(20,), **others):
    return {
        "equation": {"alpha": 0.7, "final_time": 1, "diffusion": 0.2, "initial": 1} | keys,
        "mesh": {"shape": ("interval", "rectangle")[len(cells) - 1], "cells": list(cells)},
        "boundary": [{"on": "all", "type": "neumann"}],
        "solver": {"tolerance": 1e-6, "space_check": False},
        "output": {"probes": [[0] * len(cells)]},
    } | others


@pytest.mark.parametrize("name", CASES)
def test_each_side_of_a_formula_has_its_own_value(name):
    keys, halves = CASES[name]
    solution = app.solve(app.Problem(**tables(keys)))
    assert solution.probes(1) == pytest.approx([in_the_left_half(**halves)], abs=2e-6)
    assert not solution.summary["warnings"]


def test_a_table_in_x_has_sides_too(tmp_path):
    (tmp_path / "rate.csv").write_text("x,k\n0,5\n0.5,0\n2,0\n")
    case = tables({"nonlinear": "k(x) * (u + 1e-12 * u^2)"}, signals={"k": {"file": "rate.csv"}})
    solution = app.solve(app.Problem(**case, folder=tmp_path))
    assert solution.probes(1) == pytest.approx([in_the_left_half((5, 0))], abs=2e-6)
    assert not solution.summary["warnings"]


@pytest.mark.parametrize(("hold", "expected"), [("step", "bound"), ("linear", None)])
def test_an_immobile_species_keeps_the_steps_of_a_table(tmp_path, hold, expected):
    (tmp_path / "profile.csv").write_text("x,c\n0,1\n0.5,0\n2,0\n")
    species = {"free": {}, "bound": {"diffusion": 0, "initial": "c(x)"}}
    case = tables({}, species=species, signals={"c": {"file": "profile.csv", "hold": hold}})
    assert app.Problem(**case, folder=tmp_path).jumping_species == expected


def test_the_jump_of_one_species_parts_all_on_two_ranks(tmp_path):
    species = {"a": {"nonlinear": "a * b"}, "b": {"reaction": CASES["reaction in t"][0]["reaction"]}}
    code = f"""
        import app
        solution = app.solve(app.Problem(**{tables({}, (20, 2), species=species)!r}))
        assert abs(solution.probes(1, species="b")[0] - {in_the_left_half((5, 0))!r}) < 4e-6
    """
    script(code, tmp_path, ranks=2)


def test_the_outflow_of_a_source_with_two_sides_closes_the_balance():
    keys = {"alpha": 1, "initial": 0} | CASES["source"][0]
    totals = app.solve(app.Problem(**tables(keys, boundary=[]))).totals(1)
    supplied = (1 - np.exp(-3)) / 6 + 1 / 2
    assert totals["amount"] + totals["outflow_left"] + totals["outflow_right"] == pytest.approx(
        supplied, abs=2e-6
    )


@pytest.mark.parametrize(
    ("key", "problem"),
    [
        ("equation.nonlinear", tables({"nonlinear": lambda x, t, u: (x[0] < 0.5) * u})),
        ("equation.reaction", tables({"reaction": "floor(20 * x) * (1 + t)"})),
        (
            "boundary[1].value",
            tables(
                {},
                (2, 4),
                boundary=[{"on": "left", "type": "robin", "coefficient": 1, "value": "H(y - 0.5)"}],
            ),
        ),
    ],
    ids=["callable", "many sides", "Robin value"],
)
def test_a_jump_that_cannot_be_parted_gets_a_warning(key, problem):
    (warning,) = app.solve(app.Problem(**problem)).summary["warnings"]
    assert warning.startswith(f"{key} jumps on a cell face")


ABRUPT = {
    "ramp": ({"reaction": "5 * min(max(1e9 * (0.5 - x), 0), 1) * (1 + 1e-12 * t)"}, {"reactions": (5, 0)}),
    "tanh": (
        {"nonlinear": "2.5 * (1 - tanh(1e9 * (x - 0.5) + 40)) * (u + 1e-12 * u^2)"},
        {"reactions": (5, 0)},
    ),
    "small jump": ({"nonlinear": lambda x, t, u: (5 + 0.05 * (x[0] < 0.5)) * u}, {"reactions": (5.05, 5)}),
}


@pytest.mark.parametrize(("name", "degree"), [("ramp", 2), ("ramp", 3), ("tanh", 4), ("small jump", 3)])
def test_the_estimate_allows_for_what_is_not_parted(name, degree):
    keys, halves = ABRUPT[name]
    changes = {"mesh.degree": degree, "output.times": [1], "output.probes": [[0.5]]}
    solution = app.solve(app.Problem(**tables(keys, solver={"tolerance": 1e-7})).replace(changes))
    error = abs(solution.probes(1)[0] - in_the_left_half(**halves, x=0.5))  # which peaks at the jump
    assert error < solution.summary["total_error_estimate"] < 1.6 * error


@pytest.mark.parametrize("goal", [True, "probes"])
def test_adapting_meets_the_tolerance_beside_a_ramp(goal):
    keys, halves = ABRUPT["ramp"]
    problem = app.Problem(**tables(keys, solver={"tolerance": 1e-4}))
    solution = app.solve(problem.replace({"output.times": [1], "mesh.adapt": goal}))
    assert solution.probes(1) == pytest.approx([in_the_left_half(**halves)], abs=1e-4)


def beside_a_ramp(width, places):
    """The steady state of u'' = (1 + 9 ramp) u with u(0) = 1 and u'(1) = 0, by shooting from the right."""
    stops, state, values = sorted({0, 0.4371 - width, 0.4371, 1, *places}, reverse=True), [1, 0], {}
    for start, end in pairwise(stops):
        values[end] = state = solve_ivp(
            lambda x, y: [y[1], np.interp(x, [0.4371 - width, 0.4371], [1, 10]) * y[0]],
            (start, end),
            state,
            rtol=1e-11,
            atol=1e-12,
        ).y[:, -1]
    return [values[x][0] / values[0][0] for x in places]


@pytest.mark.parametrize(
    ("start", "width", "tolerance"),
    [("interval", 3e-4, 1e-6), ("interval", 2e-9, 1e-5), ("own", 1e-4, 1e-6), ("rectangle", 3e-4, 1e-3)],
)
def test_an_adapted_mesh_has_faces_at_the_kinks_of_nodal_data(start, width, tolerance):
    places, is_flat = [0.2, 0.4371, 0.9], start == "rectangle"
    given = {"domain": mesh.create_unit_interval(MPI.COMM_WORLD, 7)} if start == "own" else {"shape": start}
    g = f"(1 + 9 * min(max((x - 0.4371) / {width} + 1, 0), 1)) * (u + 1e-12 * u^2)"
    problem = app.Problem(
        equation={"alpha": 1, "final_time": 8, "nonlinear": g, "initial": 1},
        mesh=given | {"adapt": True},
        boundary=[{"on": "all", "type": "neumann"}, {"on": "left", "value": 1}],
        solver={"tolerance": tolerance},
        output={"times": [8], "probes": [[x, 0.37][: 1 + is_flat] for x in places]},
    )
    solution = app.solve(problem)
    assert solution.probes(8) == pytest.approx(beside_a_ramp(width, places), abs=tolerance)
    nodes = solution.function(8).function_space.mesh.geometry.x[:, 0]
    for kink in (0.4371 - width, 0.4371):
        assert np.abs(nodes - kink).min() < 1e-8


@pytest.mark.parametrize("cells", [(10,), (10, 10)])
@pytest.mark.parametrize(
    ("source", "is_abrupt"),
    [
        ("exp(-50 * (x - t)^2)", False),
        ("sin(9 * x * t) + abs(x - 0.5) * exp(x * t)", False),
        ("100 * exp(-x * t) + H((x - 0.5) * (1 + t))", True),
        ("exp(-x * t) * min(max((x - 0.5) / 0.008, 0), 1)", True),
    ],
)
def test_only_abrupt_data_raise_the_estimate(source, is_abrupt, cells):
    with Resources() as resources:
        operators = discretise(
            app.Problem(**tables({"source": source}, cells)), MPI.COMM_WORLD, resources
        ).operators
        assert least_allowance(operators) == (3 if is_abrupt else 1)


@pytest.mark.parametrize(
    ("guarded", "plain"),
    [
        ("where(x > 0, sin(x) / x, 1)", "sin(x + 1e-30) / (x + 1e-30)"),
        ("where(x > 0.3, sqrt(x - 0.3), 0)", "sqrt(max(x - 0.3, 0))"),
        ("where(x < 0.7, sqrt(0.7 - x), 0)", "sqrt(max(0.7 - x, 0))"),
    ],
)
def test_a_switch_still_guards_a_gap(guarded, plain):
    first, second = (
        app.solve(app.Problem(**tables({"nonlinear": f"H(t - 0.9) * {factor} * u^2"}))).probes(1)
        for factor in (guarded, plain)
    )
    assert first == pytest.approx(second, abs=4e-6)


def test_a_steep_root_is_no_jump():
    problem = app.Problem(**tables({"nonlinear": lambda x, t, u: np.sqrt(x[0]) * u}))
    assert not app.solve(problem).summary["warnings"]
