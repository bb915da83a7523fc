"""Rounding errors that gather in tiny cells leave a right answer, or a refusal whose advice works."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import mesh
from mpi4py import MPI
from scipy.special import erfcx

import app
from app.space import finite_elements
from app.space.stability.rounding import gathered_rounding
from tests.processes import script


def graded(power, least_cell=0.0):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 150)
    x = domain.geometry.x[:, 0]
    x[:] = np.maximum(x**power, 150 * least_cell * x)
    return app.Problem(
        equation={"alpha": 0.5, "final_time": 1, "diffusion": 1, "initial": "cos(pi * x / 2)"},
        mesh={"domain": domain},
        boundary=[{"on": "all", "type": "neumann"}, {"on": "right", "value": 0}],
        solver={"tolerance": 1e-6, "space_check": False, "max_steps": 70},
        output={"probes": [[0]]},
    )


def check_as_far_as_solved(solution):
    times = np.geomspace(1e-8, 1, 30) * solution.summary["reached_time"]
    exact = erfcx(np.pi**2 / 4 * times**0.5)
    assert solution.probes(times)[:, 0] == pytest.approx(exact, abs=solution.summary["tolerance"])


def check(problem):
    solution = app.solve(problem)
    assert solution.summary["reached_time"] == 1
    check_as_far_as_solved(solution)


def check_right_or_after_advice(power):
    """Whether it is refused turns on the last digits. What was solved must be right, and the advice work."""
    try:
        check(graded(power))
    except app.ToleranceError as refusal:
        assert re.search("make (the smallest|those) cells larger|more than 70 steps", str(refusal))
        if refusal.solution.steps:
            check_as_far_as_solved(refusal.solution)
        check(graded(power, least_cell=1e-6))


@pytest.mark.parametrize("power", [2.5, 3.0, 3.3])
def test_cells_down_to_1e_7_are_solved(power):
    check(graded(power))


@pytest.mark.parametrize("power", [3.5, 3.7, 3.8, 3.9])
def test_smaller_ones_are_solved_at_once_or_when_enlarged_as_advised(power):
    check_right_or_after_advice(power)


def test_on_two_ranks(tmp_path):
    code = """
        import mpi4py.MPI
        from tests.space.test_tiny_cells import check, check_right_or_after_advice, graded
        check(graded(3.3))
        for power in (3.75, 3.9):
            check_right_or_after_advice(power)
    """
    script(code, tmp_path, ranks=2)


def test_the_tolerance_that_a_refusal_names_is_met(monkeypatch):
    def with_a_defect(*arguments):
        return replace(gathered_rounding(*arguments), effect=lambda u, operated: 1e-5)

    monkeypatch.setattr(finite_elements, "gathered_rounding", with_a_defect)
    with pytest.raises(app.ToleranceError, match="smallest cells") as refusal:
        app.solve(graded(3.0))
    (tolerance,) = re.findall(r"solver.tolerance = ([\d.e+-]+)", str(refusal.value))
    check(graded(3.0).replace({"solver.tolerance": float(tolerance)}))


def test_a_measurement_that_fails_is_no_pass(monkeypatch):
    def fail(shifts, resources):
        raise app.ToleranceError("the solver broke down")

    def without_a_solver(pencil, resolvents, *others):
        return gathered_rounding(pencil, SimpleNamespace(solver=fail), *others)

    monkeypatch.setattr(finite_elements, "gathered_rounding", without_a_solver)
    with pytest.raises(app.ToleranceError, match="broke down"):
        app.solve(graded(3.0))
