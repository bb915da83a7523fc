"""Solutions that decline far below the tolerance and come back, against closed forms."""

import numpy as np
import pytest
from scipy.special import expit

import app
from tests.answers import fault, on_mesh, without_mesh

ESTIMATE = {"guarantee": "estimate"}
NO_FLUX = [{"on": "all", "type": "neumann"}]


def logistic(t, fall, turn, rise=1.0):
    return expit(rise * np.maximum(t - turn, 0) - fall * np.minimum(t, turn))


@pytest.mark.parametrize("fall", [4.61, 12])
def test_a_population_that_nearly_dies_out_comes_back(fall):
    changes = {"equation.nonlinear": f"-where(t < 4, -{fall}, 1) * u * (1 - u)"} if fall != 4.61 else {}
    solution, t = app.solve(fault("regrowth", changes)), np.linspace(0, 60, 200)
    assert solution.probes(t)[:, 0] == pytest.approx(logistic(t, fall, 4), abs=1e-4)


def test_a_mode_that_outlasts_a_spell_of_fast_diffusion():
    equation = {"alpha": 1, "final_time": 33, "reaction": -1, "initial": "1 - abs(2 * x - 1)"}
    # Two linear cells leave one unknown, on which L is 12 times the diffusion.
    equation["diffusion"] = "where(t < 3, 11, 0.001) / 12"
    solution = app.solve(on_mesh(equation, [2], 1, ESTIMATE | {"tolerance": 1e-2}, [[0.5]]))
    assert solution.probes(33)[0] == pytest.approx(np.exp(-0.03), abs=1e-2)


def test_a_steady_linear_problem_keeps_a_seed_beside_a_mode_that_decays():
    equation = {"alpha": 1, "final_time": 60, "reaction": -0.5, "initial": "x - 0.5 + 1e-10"}
    solution = app.solve(on_mesh(equation, [8], 1, ESTIMATE | {"tolerance": 0.1}, [[0.5]], boundary=NO_FLUX))
    assert solution.probes(60)[0] == pytest.approx(1e-10 * np.exp(30), abs=0.1)


def test_a_distance_that_is_lost_to_rounding_is_refused():
    # 1 - u falls to 2e-22.
    term = "-where(t < 1, 20, -1) * u * (1 - u)"
    problem = without_mesh(
        ESTIMATE, alpha=1, final_time=60, reaction=0, source=0, nonlinear=term, initial=1 - 1e-13
    )
    with pytest.raises(app.ToleranceError, match="too sensitive"):
        app.solve(problem.replace({"solver.tolerance": 1e-2}))


def test_a_resting_interface_keeps_its_long_steps():
    equation = {"alpha": 1, "final_time": 1e5, "diffusion": 0.02, "nonlinear": "u**3 - u", "initial": "x"}
    boundary = [{"on": "right", "type": "neumann"}]
    solution = app.solve(
        on_mesh(equation, [12], 2, ESTIMATE | {"tolerance": 1e-3}, [[0.2]], boundary=boundary)
    )
    assert solution.probes(1e5)[0] == pytest.approx(np.tanh(1), abs=2e-3) and len(solution.steps) < 40
