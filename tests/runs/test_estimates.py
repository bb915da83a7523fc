"""guarantee = "estimate", against an integrator of the same linear elements."""

import re

import numpy as np
import pytest

import app
from tests.answers import fault, ml, on_mesh, without_mesh
from tests.integrators import extrapolated, integrate, linear_elements, on_a_point
from tests.processes import QUIET, ROOT, cli, probes, summary

ESTIMATE = {"guarantee": "estimate"}
NO_FLUX = [{"on": "all", "type": "neumann"}]


def nodal_values(solution, times):
    order = solution.function(0).function_space.tabulate_dof_coordinates()[:, 0].argsort()
    return np.array([solution.function(t).x.array[order] for t in times])


def assert_estimated(solution, error):
    outcome = solution.summary
    assert (outcome["status"], outcome["time_error_bound"]) == ("ok", None)
    assert error <= min(outcome["tolerance"], 3 * outcome["time_error_estimate"])
    assert outcome["time_error_estimate"] <= outcome["tolerance"]


@pytest.mark.parametrize(
    ("alpha", "length", "diffusion", "initial", "g", "slope"),
    [
        (0.7, 1, 0.05**2, "0.5 * cos(2*pi*x) + 0.1 * x", "u**3 - u", "3 * u**2 - 1"),
        (0.8, 40, 1, "exp(-x**2)", "u**2 - u", "2 * u - 1"),
    ],
    ids=["Allen-Cahn", "Fisher-KPP"],
)
def test_fronts(alpha, length, diffusion, initial, g, slope):
    equation = {"alpha": alpha, "final_time": 40, "diffusion": diffusion, "initial": initial, "nonlinear": g}
    mesh = {"shape": "interval", "cells": [60], "degree": 1, "upper": [length]}
    solution = app.solve(on_mesh(equation, solver=ESTIMATE, mesh=mesh, boundary=NO_FLUX))
    _, mass, stiffness = linear_elements(60, length)
    operator = diffusion * np.linalg.solve(mass, stiffness)
    times, values = extrapolated(
        alpha,
        40,
        800,
        2.5,
        nodal_values(solution, [0])[0],
        lambda t, u: -operator @ u - eval(g),
        lambda t, u: -operator - np.diag(eval(slope)),
    )
    assert_estimated(solution, np.abs(nodal_values(solution, times[::4]) - values[::4]).max())


def test_a_dead_core():
    equation = {"alpha": 0.9, "nonlinear": "50 * sqrt(max(u, 0))"}
    problem = on_mesh(equation, [40], 1, boundary=[{"on": "left", "value": 1}], solver={"tolerance": 1e-4})
    solution = app.solve(problem.replace({"solver.guarantee": "estimate"}))
    _, mass, stiffness = linear_elements(40)
    inside = slice(1, -1)
    operator, inlet = (np.linalg.solve(mass[inside, inside], stiffness[inside, at]) for at in (inside, 0))
    spill = np.linalg.solve(mass[inside, inside], mass[inside, 0])

    def value(v):  # in v, the root is as mild as the rest
        return np.where(v > 0, v**2, v)

    def slope(v):
        return np.where(v > 0, 2 * v, 1.0)

    times = np.linspace(0, 1, 2001) ** 4
    values = integrate(
        0.9,
        times,
        np.where(spill < 0, np.sqrt(np.abs(spill)), -spill),
        lambda t, v: -operator @ value(v) - inlet - 50 * (np.maximum(v, 0) + spill),
        lambda t, v: -operator * slope(v) - 50 * np.diag(v > 0),
        value,
        slope,
    )
    error = np.abs(nodal_values(solution, times[1::10])[:, inside] - values[1::10]).max()
    claimed = solution.summary["time_error_bound"] or 3 * solution.summary["time_error_estimate"]
    assert error <= min(claimed, 1e-4) and abs(values[-1, 30]) < 1e-6


@pytest.mark.parametrize("rest", [0, 0.5])
def test_a_tiny_seed_beside_an_unstable_state_is_not_lost(rest):
    seed, term = 1e-14 if rest == 0 else 1e-7, f"(u - {rest})**3 - (u - {rest})"
    problem = without_mesh(ESTIMATE, alpha=0.8, final_time=60, reaction=0, source=0, nonlinear=term)
    solution = app.solve(problem.replace({"equation.initial": rest + seed}))
    times, values = on_a_point(0.8, 60, seed, lambda t, u: u - u**3, 2000, 1.5)
    assert values[-1] > 0.9 and solution.probes(times)[:, 0] == pytest.approx(rest + values, abs=1e-4)


@pytest.mark.parametrize("strategy", ["shift", "split"])
def test_linear_growth_beyond_a_bound(strategy):
    problem = without_mesh(
        ESTIMATE | {"strategy": strategy}, reaction=-1, source="H(t - 50)", initial=1, final_time=60
    )
    solution, t = app.solve(problem), np.linspace(0, 60, 200)
    exact = ml(t**0.4, 0.4) + ml(np.maximum(t - 50, 0) ** 0.4, 0.4) - 1
    assert_estimated(solution, np.abs(solution.probes(t)[:, 0] - exact).max())
    assert solution.summary["tolerance"] <= 1e-4 * exact[-1]


def test_a_bound_is_still_given_where_there_is_one():
    outcome = app.solve(fault("logistic", {"solver.guarantee": "estimate"})).summary
    assert outcome["time_error_bound"] <= 1e-4 and outcome["time_error_estimate"] is None


def test_a_blow_up_is_still_named():
    with pytest.raises(app.ToleranceError, match="blows up"):
        app.solve(without_mesh(ESTIMATE, alpha=0.9, reaction=0, source=0, nonlinear="-u**2", initial=3))


def test_the_refusal_points_to_the_estimate_which_never_says_bound(command, tmp_path):
    words = "run", ROOT / "tests/faults/allen-cahn-long.toml", "--out", "out"
    refusal = command(*words, *QUIET[:4])
    assert refusal.returncode == 3 and 'solver.guarantee = "estimate"' in refusal.stderr
    assert "Failed at" not in refusal.stdout
    result = command(*words, "--force", "--set=solver.guarantee=estimate")
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "out/report.html").read_text())
    assert result.returncode == 0 and not re.search(
        r"\bbound(s|ed)?\b|_bound", result.stdout + page, re.IGNORECASE
    )
    outcome = summary(tmp_path / "out")
    assert (
        outcome["total_error_estimate"] == outcome["time_error_estimate"] + outcome["space_error_at_outputs"]
    )
    assert app.load(tmp_path / "out").bound(1) == np.inf


def test_resuming_a_refusal_as_an_estimate_on_two_ranks_and_extending_it(tmp_path):
    words = "run", ROOT / "tests/faults/allen-cahn-long.toml", "--out", "out", "--resume", *QUIET
    cli(*words, cwd=tmp_path, status=3)
    cli(*words, "--set=solver.guarantee=estimate", cwd=tmp_path, ranks=2)
    first = app.load(tmp_path / "out").steps
    longer = {"solver.guarantee": "estimate", "equation.final_time": 60}
    cli(*words, *(f"--set={key}={value}" for key, value in longer.items()), cwd=tmp_path)
    assert app.load(tmp_path / "out").steps[: len(first)] == first
    whole = app.solve(fault("allen-cahn-long", longer | {"solver.tolerance": 1e-6}))
    estimate = summary(tmp_path / "out")["time_error_estimate"]
    assert probes(tmp_path / "out") == pytest.approx(whole.probes(np.linspace(0, 60, 21)), abs=estimate)


def test_zero_order_kinetics_ends_at_zero():
    problem = without_mesh(
        ESTIMATE, alpha=0.5, final_time=3, reaction=0, source=0, nonlinear="H(u)", initial=1
    )
    solution, t = app.solve(problem), np.linspace(0, 3, 400)
    assert_estimated(
        solution, np.abs(solution.probes(t)[:, 0] - np.maximum(1 - 2 * np.sqrt(t / np.pi), 0)).max()
    )
