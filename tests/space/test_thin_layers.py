"""Layers and peaks far thinner than a cell get a warning, and advice that resolves them."""

import json
import re

import pytest

import app
from tests.answers import fault, on_mesh
from tests.processes import script
from tests.space.test_space_verdict import CHECKED, advised_cells

SPIKE = "(abs(x - 0.512) < 1e-6)"


def closed(equation, cells, left=None, place=(0,), **solver):
    """With the initial value 1, and insulated except on the left."""
    boundary = [{"on": "all", "type": "neumann"}, *([{"on": "left"} | left] if left else [])]
    return on_mesh(
        {"initial": 1} | equation, cells, solver=CHECKED | solver, probes=[place], boundary=boundary
    )


def robin(diffusion, coefficient, cells, **solver):
    return closed({"diffusion": diffusion}, cells, {"type": "robin", "coefficient": coefficient}, **solver)


def fed(value, **equation):
    return closed({"diffusion": 1e-8} | equation, [10], {"type": "neumann", "value": value})


def well(x, y):
    source = f"1e5 * ((x - {x})^2 + (y - {y})^2 < 1e-8)"
    return closed({"source": source}, [6, 6], place=(x, y), tolerance=1e-3)


def at_the_end(solution):
    return float(solution.probes(1).ravel()[0])


# Each with the right value at its probe.
MISSED = {
    "robin": (robin(1e-12, 1e-7, [50]), 0.899961),
    "weak robin": (robin(1e-8, 1e-6, [20], tolerance=1e-3), 0.98908),
    "wide robin": (robin(1e-6, 1e-4, [10], tolerance=1e-2), 0.899961),
    "neumann": (fed(1e-7), 1.001103),
    "source": (closed({"diffusion": 1e-10, "source": SPIKE}, [10], place=[0.512]), 1.10546),
    "initial": (closed({"diffusion": 1e-10, "initial": f"1 + {SPIKE}"}, [10], place=[0.512]), 1.07883),
    "well": (well(0.43, 0.51), 1.00773),
    "insulated slope": (closed({"diffusion": 1e-6, "initial": "x"}, [10]), 0.001103),
}


@pytest.mark.parametrize("name", MISSED)
def test_what_both_degrees_miss_gets_a_warning(name):
    problem, right = MISSED[name]
    solution = app.solve(problem.replace({"output.times": [1]}))
    (warning,), layer = solution.summary["warnings"], solution.summary["thin_layer"]
    assert warning.startswith("mesh ") and "far above its estimate" in warning
    assert not re.search(r"\bbound\b", warning)
    assert 0.5 < layer["error"] / abs(at_the_end(solution) - right) < 2
    assert advised_cells(solution) or "graded mesh file" in str(solution)


@pytest.mark.parametrize("name", ["weak robin", "wide robin", "neumann"])
def test_the_advice_gives_the_right_value(name):
    problem, right = MISSED[name]
    solution = app.solve(problem.replace({"mesh.cells": advised_cells(app.solve(problem))}))
    assert at_the_end(solution) == pytest.approx(right, abs=solution.summary["tolerance"])
    assert not solution.summary["warnings"] and "exceeds" not in str(solution)


@pytest.mark.parametrize(
    "problem",
    [
        on_mesh({"diffusion": 1e-3, "advection": [1], "source": 1}, [20], solver=CHECKED),
        closed({"diffusion": 1e-6, "source": "abs(x - 0.512) < 1e-4"}, [10], tolerance=5e-4),
    ],
)
def test_the_advice_needs_following_once(problem):
    solution = app.solve(problem.replace({"mesh.cells": advised_cells(app.solve(problem))}))
    assert "exceeds" not in str(solution)


def test_a_layer_at_a_contrast():
    problem = closed({"diffusion": "where(x < 0.5, 1e-6, 1e-10)", "initial": "x^2 * (3 - 2*x)"}, [10])
    assert app.solve(problem).summary["thin_layer"]["place"] == pytest.approx([0.5])


@pytest.mark.parametrize(
    "problem",
    [
        closed({"diffusion": 1e-12, "source": 1}, [10]),
        closed({"diffusion": 1e-12}, [10], {"type": "robin", "coefficient": 1e-7, "value": 1e-7}),
        closed({"diffusion": 1e-8, "initial": "cos(pi*x)"}, [10]),
        closed({"diffusion": 1e-10, "initial": f"cos(pi*x) + 1e-5 * {SPIKE}"}, [10]),
        closed({"source": "(x - 0.43)^2 + (y - 0.51)^2 < 0.05"}, [6, 6], place=(0, 0)),
        on_mesh({"diffusion": 1e-10, "source": "sin(pi*x)"}, [10], solver=CHECKED),
        robin(1e-12, 1e-7, [50], norm="l2", tolerance=1e-3),
        fault("column", {"solver.space_check": True}),
    ],
)
def test_no_false_alarm(problem):
    summary = app.solve(problem).summary
    assert summary["thin_layer"] is None and summary["space_error_estimate"] is not None


def test_several_ranks_agree_with_one(tmp_path):
    code = """
        from mpi4py import MPI
        from tests.space.test_thin_layers import *

        # One cell, so that a rank owns none.
        problems = [robin(1e-8, 1e-6, [1]), MISSED["source"][0], well(0.5, 0.5)]
        errors = [app.solve(problem).summary["thin_layer"]["error"] for problem in problems]
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(errors))
    """
    errors = json.loads(script(code, tmp_path, 2).stdout)
    assert errors == pytest.approx([0.011, 0.105, 0.003], rel=0.3)
