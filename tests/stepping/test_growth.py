"""Negative lambda, and nonlinear terms."""

import math

import numpy as np
import pytest

import app
from tests.answers import ml, on_mesh, response, without_mesh, worst_ratio

DEFAULTS = {"solver.growth": "mittag-leffler", "solver.weights": "normalized"}


def power_law(origins, offsets):
    return (origins + offsets) ** 0.6


def test_the_papers_restarts():
    solution = app.solve(app.read_case("paper-growth"))
    assert solution.summary["breakpoints"] == pytest.approx(
        [0, 0.369507, 0.612299, 0.796592, 0.946283], abs=1e-4
    )
    assert solution.summary["max_error"] < solution.summary["time_error_bound"] == pytest.approx(5e-4)
    assert worst_ratio(solution, power_law) <= 1


def test_restarts_with_normalized_weights_keep_the_tolerance():
    solution = app.solve(app.read_case("paper-growth", {"solver.weights": "normalized"}))
    assert solution.summary["time_error_bound"] <= 1e-4 and worst_ratio(solution, power_law) <= 1


@pytest.mark.parametrize("final_time", [1, 10, 18])
def test_long_times_by_default(final_time):
    solution = app.solve(app.read_case("paper-growth", DEFAULTS | {"equation.final_time": final_time}))
    assert solution.summary["time_error_bound"] <= 1e-4 and worst_ratio(solution, power_law) <= 1


def test_growth_out_of_reach_is_refused_before_the_first_step_and_relative_works():
    problem = without_mesh(reaction=-1, source=0, initial=1, final_time=100)
    with pytest.raises(app.ToleranceError, match='growth = "relative"') as refusal:
        app.solve(problem)
    assert refusal.value.solution.summary["steps"] == 0
    solution = app.solve(problem.replace({"solver.growth": "relative"}))
    assert solution.summary["time_error_bound"] <= 1e-4 * ml(100**0.4, 0.4)
    assert worst_ratio(solution, lambda origins, offsets: ml((origins + offsets) ** 0.4, 0.4)) <= 1


def test_a_negative_reaction_that_diffusion_overcomes_costs_no_growth():
    equation = {"reaction": -3, "source": "sin(pi*x)", "final_time": 1e6}
    solution = app.solve(on_mesh(equation, [24], probes=[[0.5]]))
    assert solution.summary["lambda"] == -3 and solution.summary["time_error_bound"] <= 1e-4
    assert worst_ratio(solution, lambda s, after: response(s + after, 0.5, math.pi**2 - 3)) <= 1


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("term", ["u**3 - u", "-u**2", "10 * u / (1 + u)", "sqrt(max(u, 0))"])
def test_nonlinear_terms_against_a_manufactured_solution(alpha, term):
    exact = "(0.1 + H(t - 0.5) * (t - 0.5)**alpha / 3)"
    source = f"H(t - 0.5) * gamma(1 + alpha) / 3 + {term.replace('u', exact)}"
    solution = app.solve(
        without_mesh({"tolerance": 1e-5}, alpha=alpha, reaction=0, nonlinear=term, source=source, initial=0.1)
    )
    assert solution.summary["time_error_bound"] <= 1e-5
    assert worst_ratio(solution, lambda s, after: 0.1 + np.maximum(s - 0.5 + after, 0) ** alpha / 3) <= 1


def test_lambda_follows_the_solution():
    problem = without_mesh(alpha=0.5, reaction=0, nonlinear=lambda x, t, u: -(u**2), source="gamma(1.5) - t")
    solution = app.solve(problem)
    assert solution.summary["lambda"] == pytest.approx(-2, abs=1e-3)
    assert solution.summary["time_error_bound"] <= 1e-4
    assert worst_ratio(solution, lambda s, after: np.sqrt(s + after)) <= 1


@pytest.mark.parametrize("norm", ["max", "l2"])
def test_a_nonlinear_problem_in_2d_with_moving_boundary_values(norm):
    u = "(t**alpha * (1 + x*y) / 2)"
    equation = {
        "nonlinear": "u**3 - u",
        "source": f"gamma(1 + alpha) * (1 + x*y) / 2 + {u}**3 - {u}",
        "exact": u,
    }
    summary = app.solve(
        on_mesh(equation, [3, 3], solver={"norm": norm}, boundary=[{"on": "all", "value": u}])
    ).summary
    assert 1e-7 < summary["max_error"] <= summary["time_error_bound"] <= 1e-4


@pytest.mark.parametrize("initial", [1, 10])
def test_blow_up_ends_with_the_time_and_the_results_so_far(initial):
    with pytest.raises(app.ToleranceError, match="blows up") as failure:
        app.solve(
            without_mesh(alpha=0.99, reaction=0, source=0, nonlinear="-u**2", initial=initial, final_time=2)
        )
    solution = failure.value.solution
    # Close to u' = u^2, which blows up at 1 / u(0).
    assert solution.summary["reached_time"] == pytest.approx(1 / initial, rel=0.06)
    assert solution.probes(0.3 / initial)[0] == pytest.approx(initial / 0.7, rel=0.03)
    assert (solution.summary["status"], solution.summary["time_error_bound"]) == ("failed", None)


def test_a_pole_that_the_overshoot_reaches_is_named_and_its_remedy_works():
    equation = {"nonlinear": "u / (0.1 + u)", "supply": -1e-3}  # a sink, so that u may pass any level
    problem = on_mesh(equation, boundary=[{"on": "left", "value": 1}], probes=[[0.5]])
    with pytest.raises(app.ToleranceError, match="guard a pole"):
        app.solve(problem)
    guarded = app.solve(problem.replace({"equation.nonlinear": "max(u, 0) / (0.1 + max(u, 0))"}))
    assert guarded.summary["time_error_bound"] <= 1e-4 and 0.3 < guarded.probes(1)[0] < 0.5


def test_the_onset_after_a_late_jump_is_no_blow_up():
    problem = without_mesh({"order": 1, "max_steps": 1000, "tolerance": 1e-7}, source="H(t - 0.9)")
    with pytest.raises(app.ToleranceError, match="more than 1,000 steps"):
        app.solve(problem)
