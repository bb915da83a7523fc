"""Ordinary diffusion and several Caputo terms, against Laplace transforms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import app
from app.problem.derivative import Derivative
from app.stepping.barriers.onset import Onset
from app.stepping.growth import growth_factor
from scripts.audit.relaxation import Relaxation
from tests.answers import JUMPS, inverse_laplace, on_mesh, without_mesh, worst_ratio

MODELS = {
    "ordinary": (1.0, ()),
    "nearly ordinary": (0.99999, ()),
    "mobile and immobile": (1.0, ((0.3, 2.0),)),
    "mostly immobile": (1.0, ((0.1, 300.0),)),
    "three terms": (0.8, ((0.5, 0.7), (0.1, 3.0))),
}


def stated(alpha, lower):
    return {"alpha": alpha, "terms": [{"alpha": order, "weight": weight} for order, weight in lower]}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("rate", [0.0, 1.0, 1e4, -6.0])
def test_jumps_stay_within_the_bound(name, rate):
    alpha, lower = MODELS[name]
    relaxation = Relaxation([(alpha, 1.0), *lower], np.array([rate]))

    def exact(origins, offsets):
        ages = [(origins - jump) + offsets for jump in JUMPS]
        return sum((age > 0) * relaxation(np.maximum(age, 1e-300), 0)[:, 0] for age in ages)

    solution = app.solve(without_mesh({"tolerance": 1e-6}, reaction=rate, **stated(alpha, lower)))
    assert solution.summary["time_error_bound"] <= 1e-6
    assert worst_ratio(solution, exact) <= 1


def test_ordinary_diffusion_has_its_own_answer_and_is_the_limit():
    def solved(alpha):
        equation = {"alpha": alpha, "initial": "sin(pi * x)", "diffusion": 0.2}
        return app.solve(on_mesh(equation, (24,), solver={"tolerance": 1e-7}, probes=[[0.5]]))

    times = np.array([1e-3, 0.1, 1])
    ordinary = solved(1).probes(times)[:, 0]
    assert ordinary == pytest.approx(np.exp(-0.2 * np.pi**2 * times), abs=5e-7)
    assert solved(1 - 1e-9).probes(times)[:, 0] == pytest.approx(ordinary, abs=2e-7)


@pytest.mark.parametrize("case", ["paper-jumps", "paper-powers"])
def test_ordinary_diffusion_takes_no_more_steps_than_alpha_near_one(case):
    steps = [
        app.solve(app.read_case(case, {"equation.alpha": alpha, "solver.space_check": False})).summary[
            "steps"
        ]
        for alpha in (1, 0.99)
    ]
    assert steps[0] <= 4 / 3 * steps[1]


def test_a_nonlinear_term_at_order_one():
    problem = without_mesh({"tolerance": 1e-6}, alpha=1, final_time=30, reaction=0, source=0, initial=0.1)
    solution = app.solve(problem.replace({"equation.nonlinear": "u * (u - 1)"}))
    assert worst_ratio(solution, lambda origins, offsets: 1 / (1 + 9 * np.exp(-origins - offsets))) <= 1


@pytest.mark.parametrize("name", MODELS)
def test_the_growth_factor_is_above_the_true_growth_and_near_it(name):
    alpha, lower = MODELS[name]
    derivative = Derivative(alpha, lower)
    rate, times = derivative.symbol_at(0.1), np.array([1e-4, 0.03, 0.3, 1.5])
    true = Relaxation(derivative.terms, np.array([-rate]))(times, 0, is_held=True)[:, 0]
    factors = growth_factor(derivative, rate, times) / true
    assert factors.min() >= 1 - 1e-9 and factors.max() < 5 and factors[-1] < 1.001


@pytest.mark.parametrize("alpha", [0.98, 0.3])
@pytest.mark.parametrize("age", [1e-6, 1.0, 1e4])
def test_the_barrier_of_a_rise_is_below_its_derivative(alpha, age):
    onset = Onset(Derivative(alpha), 1.0)

    # In s = age * v^5 the rise is smooth.
    def slope(v):
        return age**0.2 / (1 + age**0.2 * v) ** 2 * (age * (1 + v + v**2 + v**3 + v**4)) ** -alpha

    derivative = quad(slope, 0, 1, weight="alg", wvar=(0, -alpha))[0] / math.gamma(1 - alpha)
    assert 0.85 * derivative < onset.residual(np.array([age]), 0.0)[0] < derivative


@pytest.mark.parametrize("name", ["ordinary", "three terms"])
def test_a_run_resumes_far_beyond_its_final_time(name, tmp_path):
    alpha, lower = MODELS[name]
    problem = without_mesh({"tolerance": 1e-6}, source=1, reaction=0.01, **stated(alpha, lower))
    app.solve(problem, tmp_path)
    app.solve(problem.replace({"equation.final_time": 500}), tmp_path, resume=True)
    solution = app.load(tmp_path)

    def transform(z):
        return 1 / z / (z**alpha + sum(weight * z**order for order, weight in lower) + 0.01)

    for t in (0.5, 7, 500):
        assert abs(solution.probes(t)[0] - inverse_laplace(transform, t)) <= solution.bound(t) <= 1e-6
    with pytest.raises(app.InputError, match=r"equation.terms changed"):
        changed = {"equation.final_time": 500, "equation.terms": [{"alpha": 0.2, "weight": 1}]}
        app.solve(problem.replace(changed), tmp_path, resume=True)
