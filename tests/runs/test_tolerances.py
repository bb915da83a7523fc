"""Tolerances in anyone's units."""

import math

import numpy as np
import pytest

import app
from tests.answers import fault, jump_response, on_mesh, response, without_mesh, worst_ratio
from tests.processes import QUIET, summary

LEAN = {"output.report": False, "output.fields": False}
SIZE = 1.968327337080  # of the solution without a mesh, which is largest at the end


def scaled(scale, solver=None):
    return without_mesh(solver, source=f"{scale} * (H(t) + H(t - 1/3) + H(t - 1/2) + H(t - 3/4))")


@pytest.mark.parametrize("strategy", ["shift", "split"])
@pytest.mark.parametrize(
    ("scale", "solver", "tolerance"),
    [
        (1, {}, 1e-4),
        (0.06, {}, 1e-4),
        (1e5, {}, 1e-4),
        (0.04, {}, 0.04e-4 * SIZE),
        (1e-30, {}, 1e-34 * SIZE),
        (1e25, {}, 1e21 * SIZE),
        (1e5, {"relative_tolerance": 1e-6}, 0.1 * SIZE),
        (1e-9, {"relative_tolerance": 1e-3, "tolerance": 1e-4}, 1e-12 * SIZE),
        (1e3, {"relative_tolerance": 1e-3, "tolerance": 1e-4}, 1e-4),
    ],
)
def test_the_tolerance_in_force(scale, solver, tolerance, strategy):
    solution = app.solve(scaled(scale, solver | {"strategy": strategy}))
    assert 0.93 * tolerance < solution.summary["tolerance"] <= tolerance
    assert solution.summary["time_error_bound"] <= tolerance and solution.summary["warnings"] == []
    assert worst_ratio(solution, lambda s, after: scale * jump_response(s, after, 0.4)) <= 1


@pytest.mark.parametrize("solver", [{}, {"relative_tolerance": 1e-4}])
def test_a_solution_that_is_zero(solver):
    solution = app.solve(on_mesh({}, solver=solver, probes=[[0.5]]))
    assert solution.probes(1) == 0 and solution.summary["warnings"] == []


def test_a_tiny_pulse_that_no_early_sample_meets():
    solution = app.solve(without_mesh(reaction=0, source="1e-12 * exp(-((t - 0.55) / 1e-3)**2)"))
    expected = 1e-15 * math.sqrt(math.pi) * 0.45**-0.6 / math.gamma(0.4)
    assert solution.probes(1)[0] == pytest.approx(expected, rel=1e-2)


def test_the_size_is_taken_in_the_norm():
    equation = {"source": "sin(pi*x/1e-8)", "diffusion": 1e-16 / math.pi**2}
    mesh = {"shape": "interval", "cells": [8], "upper": [1e-8]}
    solution = app.solve(on_mesh(equation, solver={"norm": "l2"}, mesh=mesh))
    assert solution.summary["tolerance"] == pytest.approx(1e-8 * response(1, 0.5, 1) / math.sqrt(2), rel=0.06)


def test_a_trace_through_a_column():
    solution = app.solve(fault("column"))
    expected = [2.660723e-7, 1.694388e-8, 1.434458e-10, 2.079523e-12]
    assert solution.probes([3, 10, 100, 1000])[:, 0] == pytest.approx(expected, rel=2e-3)


def test_large_units():
    solution = app.solve(fault("large-units", {"output.times": [400]}))
    assert solution.summary["tolerance"] == pytest.approx(
        1e-4 * solution.function(400).x.array.max(), rel=0.05
    )
    # By then the flow from the source is all but steady: it splits between the ends by its mean position.
    x = np.linspace(0, 5e-8, 20001)
    moment = np.trapezoid(2e27 * x * np.exp(-(((x - 5e-9) / 5e-9) ** 2) / 2), x)
    assert solution.probes(400)[0] == pytest.approx(moment / 2 / 1e-13, rel=2e-3)


def test_a_tolerance_above_the_solution_gets_a_warning(command, tmp_path):
    words = "run", "paper-jumps", *QUIET, "--set=equation.source=1e-7 * sin(x)"
    result = command(*words, "--out", "loose")
    (warning,) = summary(tmp_path / "loose")["warnings"]
    assert result.returncode == 0 and warning in result.stdout and "about 5.6e-08" in warning
    assert command(*words, "--out", "tight", "--set=solver.relative_tolerance=1e-4").returncode == 0
    assert summary(tmp_path / "tight")["warnings"] == []


@pytest.mark.parametrize("solver", [{}, {"relative_tolerance": 1e-4}])
def test_a_resumed_run_keeps_its_tolerance(tmp_path, solver):
    problem = scaled(1e-6, solver).replace(LEAN)
    first = app.solve(problem.replace({"equation.final_time": 0.4}), tmp_path)
    solution = app.solve(problem, tmp_path, resume=True)
    assert solution.summary["tolerance"] == first.summary["tolerance"] < 1e-10
    assert solution.steps[: len(first.steps)] == first.steps


def test_a_run_that_is_stopped_before_its_size_is_known(tmp_path):
    def stop(progress):
        raise app.InputError("stopped")

    problem = scaled(1e-6).replace(LEAN)
    with pytest.raises(app.InputError, match="stopped"):
        app.solve(problem, tmp_path, progress=stop)
    assert app.solve(problem, tmp_path, resume=True).probes(1)[0] == pytest.approx(1e-6 * SIZE, rel=1e-4)


@pytest.mark.parametrize("solver", [{}, {"relative_tolerance": 1e-4}])
@pytest.mark.parametrize("final_time", [18, 26])
def test_a_size_that_only_grown_errors_have_sets_no_tolerance(solver, final_time):
    problem = app.read_case("paper-growth", {"solver": solver, "equation.final_time": final_time})
    try:
        outcome = app.solve(problem).summary
    except app.ToleranceError as refusal:
        assert final_time == 26 and "errors may grow" in str(refusal)
    else:
        assert outcome["max_error"] <= outcome["tolerance"] <= 1e-4 * final_time**0.6


@pytest.mark.parametrize("source", ["1e12 * pulse(t, 0.2, 0.5)", "1e14 * max(t - 0.2, 0)"])
def test_a_large_source_that_starts_late_is_no_blow_up(source):
    pulse = 1e12 * (response(0.8, 0.7, 1) - response(0.5, 0.7, 1))
    exact = pulse if "pulse" in source else 1e14 * response(0.8, 0.7, 1, 1)
    assert app.solve(without_mesh(alpha=0.7, source=source)).probes(1)[0] == pytest.approx(exact, rel=1e-4)
    with pytest.raises(app.ToleranceError, match="below the rounding"):
        app.solve(without_mesh({"tolerance": 1e-4}, alpha=0.7, source=source))


@pytest.mark.parametrize("solver", [{}, {"relative_tolerance": 1e-4}])
def test_an_extension_that_outgrows_the_stored_tolerance_starts_again(tmp_path, solver):
    problem = without_mesh(solver, source="1e-12 + H(t - 2)").replace(LEAN)
    app.solve(problem, tmp_path)
    solution = app.solve(problem.replace({"equation.final_time": 3}), tmp_path, resume=True)
    assert solution.probes(3)[0] == pytest.approx(response(1, 0.4, 1), abs=1e-4)
