"""Nonlinear terms whose slope changes along the solution, or is narrow in u or in t."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad

import app
from app.problem.derivative import Derivative
from app.stepping.barriers.excess import Excess
from tests.answers import fault, ml, on_mesh, without_mesh
from tests.integrators import on_a_point


def worst_ratio(solution, times, values):
    errors = np.abs(solution.probes(times[1:])[:, 0] - values[1:])
    return max(errors / [solution.bound(t) for t in times[1:]])


@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.7, 0.99])
def test_the_excess_is_just_above_the_mittag_leffler_function(alpha):
    excess, times = Excess([Derivative(alpha)]), np.r_[0, np.geomspace(1e-9, 12, 20)]
    for start, end in itertools.pairwise(times):
        assert 1.1 < excess.advance(end - start, -1.0, 1.0) / (ml(end**alpha, alpha) - 1) < 2


def test_the_excess_covers_a_rebound_at_the_start_of_a_long_step():
    def largest(widths):
        excess = Excess([Derivative(0.8)])
        excess.advance(1.0, -3.0, 3.0), excess.advance(0.05, 1e4, 0.0)
        return max(excess.advance(width, 0.0, 0.0) for width in widths)

    assert largest([100.0]) > 0.9 * largest(np.diff(np.r_[0, np.geomspace(1e-4, 100, 200)]))


@pytest.mark.parametrize(
    "changes",
    [{}, {"equation.final_time": 1000}, {"equation.initial": 1e-7}, {"solver.growth": "relative"}],
    ids=str,
)
def test_logistic_growth_is_certified(changes):
    problem = fault("logistic", changes)
    solution = app.solve(problem)
    start = changes.get("equation.initial", 0.1)
    times, values = on_a_point(
        0.8, problem.final_time, start, lambda t, u: u * (1 - u), 1000, 2 + (start == 0.1)
    )
    assert worst_ratio(solution, times, values) <= 1
    assert solution.summary["time_error_bound"] <= (1e-3 if "solver.growth" in changes else 1e-4)
    assert solution.summary["steps"] < 40
    if start == 0.1:
        assert solution.probes(30)[0] == pytest.approx(0.984949, abs=1e-5)


def test_a_solution_that_has_become_stable_regains_its_tolerance():
    solution = app.solve(fault("logistic", {"equation.initial": 1e-8, "equation.final_time": 1000}))
    assert solution.steps[0].term.amplitude < 1e-11 and solution.residuals[-1].barrier.min() > 1e-6


def test_instability_that_comes_and_goes_does_not_add_up():
    solution = app.solve(
        without_mesh(alpha=0.9, final_time=100, reaction=0, source=1, nonlinear="(1 + 2*sin(t)) * u")
    )
    times, values = on_a_point(0.9, 100, 0.0, lambda t, u: 1 - (1 + 2 * math.sin(t)) * u, 1500, 1.5)
    assert solution.summary["lambda"] < -0.99 and solution.summary["time_error_bound"] <= 1e-4
    assert solution.probes(times[50:])[:, 0] == pytest.approx(values[50:], abs=1e-4)


@pytest.mark.parametrize("norm", ["max", "l2"])
@pytest.mark.parametrize("final_time", [1, 1e4])
def test_the_elements_brief_undershoot_costs_nothing(norm, final_time):
    problem = fault("second-order-kinetics", {"solver.norm": norm, "equation.final_time": final_time})
    solution = app.solve(problem.replace({"output.probes": [[0.25]]}))
    assert solution.summary["lambda"] < -7 and solution.summary["time_error_bound"] <= 1e-4
    if final_time > 1:  # the steady state has u'^2 = 20 u^3 + u'(1)^2
        from scipy.optimize import brentq

        def distance(u, slope):
            return quad(lambda v: (20 * v**3 + slope**2) ** -0.5, u, 1)[0]

        slope = brentq(lambda slope: distance(0, slope) - 1, 0.01, 2)
        steady = brentq(lambda u: distance(u, slope) - 0.25, 0, 1)
        assert solution.probes(final_time)[0] == pytest.approx(steady, abs=3e-4)


WALLS = {
    "smooth": "2 * exp(-((u - {at}) / {width})**2)",
    "box": "2 * max(0, min(1, 2 - 2 * abs(u - {at}) / {width}))",
    "gated": "2 * exp(-((u - {at}) / {width})**2) * (t > 0.01)",
    "moving": "2 * exp(-((u - {at} + 1e-4 * t) / {width})**2)",
}


@pytest.mark.parametrize("wall", [*WALLS, "callable"])
@pytest.mark.parametrize(("at", "width"), [(0.4, 2e-3), (0.0731, 1e-4), (0.9317, 1e-4)])
def test_a_narrow_wall_in_u_stops_the_solution(wall, at, width):
    """The constant at which g exceeds the source is a supersolution."""
    term = WALLS.get(wall, "").format(at=at, width=width) or (
        lambda x, t, u: 2 * np.exp(-(((u - at) / width) ** 2))
    )
    solution = app.solve(fault("narrow-reaction", {"equation.nonlinear": term}))
    assert at - 2 * width - 2e-4 < solution.probes(1)[0] < at + solution.bound(1)


def test_the_narrow_reaction_has_its_value():
    times, values = on_a_point(0.9, 1, 0.0, lambda t, u: 1 - 2 * np.exp(-(((u - 0.4) / 0.002) ** 2)), 1500, 1)
    solution = app.solve(fault("narrow-reaction"))
    assert solution.probes(times[-500:])[:, 0] == pytest.approx(values[-500:], abs=solution.bound(1))
    assert values[-1] == pytest.approx(0.398, abs=5e-4)


def test_a_narrow_wall_in_one_part_of_a_mesh():
    equation = {"alpha": 0.9, "diffusion": 1e-9, "source": 1}
    equation["nonlinear"] = "2 * exp(-((u - 0.4) / 0.002)**2) * (abs(x - 0.375) < 0.01)"
    problem = on_mesh(equation, [8], 1, probes=[[0.375], [0.75]], boundary=[{"on": "all", "type": "neumann"}])
    assert app.solve(problem).probes(1) == pytest.approx([0.3983, 1 / math.gamma(1.9)], abs=3e-4)


@pytest.mark.parametrize("as_callable", [False, True])
def test_a_pulse_in_g_that_vanishes_at_one_value_of_u(as_callable):
    def pulse(t):
        return 50 * np.exp(-(((t - 0.6123) / 3e-3) ** 2))

    term = "50 * exp(-((t - 0.6123) / 3e-3)**2) * (u - 1)"
    term = (lambda x, t, u: pulse(t) * (u - 1)) if as_callable else term
    solution = app.solve(without_mesh(alpha=0.9, reaction=0, source=0, initial=0.5, nonlinear=term))
    times, values = on_a_point(0.9, 1, 0.5, lambda t, u: pulse(t) * (1 - u), 1500, 1)
    assert values[-1] > 0.55 and solution.probes(times)[:, 0] == pytest.approx(values, abs=1e-4)


def test_a_callable_that_refuses_values_far_from_the_solution():
    def table(x, t, u):
        if np.abs(u - 0.3).max() > 0.35:
            raise ValueError("outside the table")
        return u

    solution = app.solve(without_mesh(alpha=0.5, reaction=0, source=1, nonlinear=table))
    assert solution.probes(1)[0] == pytest.approx(1 - ml(-1.0, 0.5), abs=1e-4)


def test_a_relative_bound_grows_with_a_solution_and_is_refused_without_one():
    problem = without_mesh(
        {"growth": "relative"}, final_time=60, reaction=0, source=0, initial=1, nonlinear="-u"
    )
    solution, times = app.solve(problem), np.linspace(0, 60, 300)
    assert worst_ratio(solution, times, ml(times**0.4, 0.4)) <= 1
    assert solution.bound(60) < 0.02 * solution.probes(60)[0]
    with pytest.raises(app.ToleranceError, match="estimate"):
        app.solve(fault("allen-cahn-long", {"solver.growth": "relative"}))
