"""The promise: error <= bound at every instant, inside the first steps too."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad

import app
from tests.answers import JUMPS, PAPER_VALUES, jump_response, ml, response, without_mesh, worst_ratio

TOLERANCES = {1: 1e-2, 2: 1e-3, 3: 1e-5, 4: 1e-6, 5: 1e-7, 6: 1e-9, 7: 1e-9, 8: 1e-9}


@pytest.mark.parametrize("alpha", [0.05, 0.2, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("order", TOLERANCES)
def test_jumps_at_every_order(alpha, order):
    solution = app.solve(without_mesh({"order": order, "tolerance": TOLERANCES[order]}, alpha=alpha))
    assert solution.summary["time_error_bound"] <= TOLERANCES[order]
    assert 0.01 < worst_ratio(solution, partial(jump_response, alpha=alpha)) <= 1


def test_nothing_locks_where_first_steps_are_far_below_rounding():
    solution = app.solve(without_mesh({"tolerance": 1e-6}, alpha=0.05))
    first_steps = [step.width for step in solution.steps if step.start == 0]
    assert len(first_steps) == 4 and max(first_steps) < 1e-100


@pytest.mark.parametrize("alpha", [0.05, 0.4, 0.9])
@pytest.mark.parametrize("power", [-0.02, 0.03, 0.5, 1])
def test_power_onsets(alpha, power):
    problem = without_mesh({"tolerance": 1e-5}, alpha=alpha, source=f"H(t - 1/3) * (t - 1/3)**{power}")
    assert worst_ratio(app.solve(problem), lambda s, after: response(s - 1 / 3 + after, alpha, 1, power)) <= 1


@pytest.mark.parametrize(("alpha", "order"), [(0.1, 8), (0.2, 8), (0.6, 3), (0.95, 6)])
def test_the_residual_stays_under_the_barrier_between_its_samples(alpha, order):
    """Recomputed from the solution's values alone, by Gauss-Jacobi and adaptive quadrature."""
    solution = app.solve(
        without_mesh({"order": order, "tolerance": 1e-3, "weights": "unit"}, alpha=alpha, source=1)
    )
    steps, nodes = solution.steps[:5], (1 - np.cos(np.pi * (np.arange(order + 1) + 0.5) / (order + 1))) / 2
    fits = [
        np.polynomial.Chebyshev.fit(nodes, solution.probes(0, s.start + s.width * nodes)[:, 0], order, [0, 1])
        for s in steps
    ]
    slopes, worst = [fit.deriv() for fit in fits], 0
    for index, step in enumerate(steps):
        for theta in np.concatenate([np.geomspace(1e-9, 0.03, 25), np.linspace(0.03, 1, 50)]):
            t = step.start + step.width * theta
            derivative = step.width**-alpha * quad(slopes[index], 0, theta, weight="alg", wvar=(0, -alpha))[0]
            for past, slope in zip(steps[:index], slopes, strict=False):
                reach = (t - past.start) / past.width
                rule = partial(quad, slope, b=reach, weight="alg", wvar=(0, -alpha))
                smooth = partial(
                    quad, lambda s, slope=slope, reach=reach: slope(s) * (reach - s) ** -alpha, 0, 1
                )
                derivative += past.width**-alpha * (
                    rule(a=0)[0] - rule(a=1)[0] if reach < 1.1 else smooth()[0]
                )
            residual = 1 - fits[index](theta) - derivative / math.gamma(1 - alpha)
            worst = max(worst, abs(residual) / (1e-3 * (1 + t**-alpha / math.gamma(1 - alpha))))
    assert 0.5 < worst < 0.95


@pytest.mark.parametrize(
    ("weights", "total"), [("unit", 4), ("geometric", 1.875), ([1, 2, 3, 0.5], 6.5), ("normalized", 0.9)]
)
def test_the_bound_is_the_tolerance_times_the_weights(weights, total):
    solution = app.solve(without_mesh({"weights": weights}))
    assert solution.summary["time_error_bound"] == pytest.approx(1e-4 * total)
    assert solution.summary["breakpoints"] == list(JUMPS)
    assert worst_ratio(solution, partial(jump_response, alpha=0.4)) <= 1


@pytest.mark.parametrize("case", PAPER_VALUES)
@pytest.mark.parametrize("controller", ["predictive", "search"])
@pytest.mark.parametrize("strategy", ["shift", "barrier", "split"])
def test_the_papers_examples(case, controller, strategy):
    solution = app.solve(app.read_case(case, {"solver.controller": controller, "solver.strategy": strategy}))
    summary = solution.summary
    assert solution.probes([0.25, 0.500001, 1])[:, 0] == pytest.approx(
        PAPER_VALUES[case], abs=summary["time_error_bound"]
    )
    assert summary["time_error_bound"] <= 4e-4
    if (controller, strategy) == ("predictive", "shift"):
        assert summary["steps"] <= 80 and summary["trials"] <= 1.5 * summary["steps"]


@pytest.mark.parametrize("centre", [0.0123, 0.4567, 0.98765])
@pytest.mark.parametrize("form", ["{pulse}", "{pulse} * exp(-x*t*1e-300)"])
def test_a_narrow_smooth_pulse_is_resolved_wherever_it_falls(centre, form):
    alpha, width = 0.6, 1e-4
    source = form.format(pulse=f"100 * exp(-((t - {centre}) / {width})**2)")
    problem = app.Problem(
        equation={"alpha": alpha, "final_time": 1, "source": source},
        mesh={"shape": "interval", "cells": [2]},
        boundary=[{"on": "all", "type": "neumann"}],
        output={"probes": [[0.5]]},
    )
    solution = app.solve(problem)
    for t in (centre, centre + 3 * width, 1.0):
        shape, end = lambda s: 100 * math.exp(-(s**2)), (t - centre) / width
        near = partial(quad, shape, -8, end, weight="alg", wvar=(0, alpha - 1))
        far = partial(quad, lambda s, shape=shape, end=end: shape(s) * (end - s) ** (alpha - 1), -8, 8)
        exact = (near if end < 8 else far)()[0] * width**alpha / math.gamma(alpha)
        assert abs(solution.probes(t)[0] - exact) <= solution.bound(t)


def test_a_fast_oscillation_is_not_aliased():
    alpha, frequency = 0.5, 2 * math.pi * 1024
    solution = app.solve(
        without_mesh({"tolerance": 1e-3}, alpha=alpha, reaction=0, source=f"sin({frequency} * t)")
    )
    for t in (0.31, 0.7502, 1.0):
        exact = frequency * t ** (1 + alpha) * float(ml(-((frequency * t) ** 2), 2, 2 + alpha))
        assert abs(solution.probes(t)[0] - exact) <= solution.bound(t)


def test_max_step_resolves_what_the_scan_cannot():
    problem = without_mesh({"max_step": 1e-3}, source=lambda x, t: 100.0 * (0.61234 < t < 0.61254))
    solution = app.solve(problem)
    assert max(step.width for step in solution.steps) <= 1e-3 * (1 + 1e-9)
    assert solution.summary["breakpoints"] == [0, 0.61234, 0.61254]


def test_a_long_pulse_train():
    solution = app.solve(without_mesh(final_time=150, source="1 - mod(floor(t), 2)"))
    t = np.array([0.5, 77.0001, 149.3, 150])
    exact = sum((-1) ** k * response(t - k, 0.4, 1) for k in range(150))
    assert np.abs(solution.probes(t)[:, 0] - exact).max() <= solution.summary["time_error_bound"] <= 1e-4


def test_output_times_never_change_the_steps():
    few, many = (app.solve(app.read_case("paper-jumps", {"output.times": times})) for times in ([1], 777))
    assert few.steps == many.steps
