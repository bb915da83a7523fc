"""Coefficients that jump in t, in the reduced basis, against closed forms."""

import numpy as np
import pytest

import app
from tests.processes import script

# Some lie inside the first steps after the jumps.
TIMES = np.union1d(np.linspace(0.01, 1, 40), np.add.outer([0.2, 0.4, 0.5], [1e-7, 1e-5, 1e-3]))


def sine_mode(diffusion, **tables):
    """On top of a steady line between the walls' values."""
    return app.Problem(
        equation={"alpha": 1, "final_time": 1, "diffusion": diffusion, "initial": "x + sin(pi*x)"},
        mesh={"shape": "interval", "cells": [24]},
        boundary=[{"on": "right", "value": 1}],
        solver={"tolerance": 1e-6, "space_check": False},
        output={"probes": [[0.5]]},
        **tables,
    )


def is_reduced(solution):
    return [entry.read_vectors().basis is not None for entry in solution.record.sub_problems[0].entries]


@pytest.mark.parametrize(
    ("diffusion", "integral", "stays_reduced"),
    [
        ("0.1 + 0.3*H(t - 0.4)", 0.1 * TIMES + 0.3 * np.maximum(TIMES - 0.4, 0), True),
        ("0.1 + 0.3*pulse(t, 0.2, 0.5)", 0.1 * TIMES + 0.3 * np.clip(TIMES - 0.2, 0, 0.3), True),
        ("0.1*(1 + floor(6*t))", 0.1 * sum(np.maximum(TIMES - k / 6, 0) for k in range(6)), False),
    ],
)
def test_a_mode_decays_at_each_pieces_rate(diffusion, integral, stays_reduced):
    solution = app.solve(sine_mode(diffusion))
    assert solution.probes(TIMES)[:, 0] == pytest.approx(0.5 + np.exp(-(np.pi**2) * integral), abs=2e-6)
    assert is_reduced(solution)[0] and is_reduced(solution)[-1] == stays_reduced


def test_a_resumed_run_goes_on_with_the_operator_of_its_piece(tmp_path):
    problem = sine_mode("0.1 + 0.3*H(t - 0.4)")
    app.solve(problem.replace({"equation.final_time": 0.6}), tmp_path)
    resumed = app.solve(problem, tmp_path, resume=True)
    assert resumed.probes([1])[0, 0] == pytest.approx(0.5 + np.exp(-(np.pi**2) * 0.28), abs=3e-6)


@pytest.mark.parametrize("ranks", [1, 2])
def test_layers_that_swap_their_diffusions_reach_the_new_steady_state(tmp_path, ranks):
    code = """
        import app

        problem = app.Problem(
            equation={"alpha": 1, "final_time": 20, "diffusion": "where(x < 0.5, 1 + 3*H(t - 10), 2)"},
            mesh={"shape": "interval", "cells": [8]},
            boundary=[{"on": "right", "value": 1}],
            solver={"tolerance": 1e-6, "space_check": False},
            output={"probes": [[0.5]]},
        )
        before, after = app.solve(problem).probes([10, 20])[:, 0]
        assert abs(before - 2 / 3) < 1e-6 and abs(after - 1 / 3) < 1e-6
        print("steady")
    """
    assert script(code, tmp_path, ranks).stdout.count("steady") == ranks
