"""A dominant drift in 1D, which one rank solves with banded matrices."""

import numpy as np
import pytest
from scipy.special import erfc, erfcx

import app


@pytest.mark.parametrize("order", [3, 8])
def test_a_front_follows_the_solution_of_ogata_and_banks(order):
    diffusion, times = 0.005, np.linspace(0.3, 0.7, 9)
    problem = app.Problem(
        equation={"alpha": 1, "final_time": 0.7, "diffusion": diffusion, "advection": [1]},
        mesh={"shape": "interval", "upper": [1.5], "cells": [150]},
        boundary=[{"on": "left", "value": 1}, {"on": "right", "type": "neumann"}],
        solver={"tolerance": 1e-4, "order": order, "space_check": False},
        output={"probes": [[0.5]]},
    )
    solution, width = app.solve(problem), 2 * np.sqrt(diffusion * times)
    behind, ahead = (0.5 - times) / width, (0.5 + times) / width
    exact = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2
    assert solution.probes(times)[:, 0] == pytest.approx(exact, abs=1e-4)
    assert solution.record.sub_problems[0].entries[0].read_vectors().basis is None
