"""What flows to a bath without a film is what it gains, whatever its wall touches."""

import pytest

import app
from tests.processes import script

BALANCES = """
    import numpy as np

    import app

    baths = {"bath": {"on": "left", "volume": 2, "initial": 1}}
    meeting = baths | {"second": {"on": "bottom", "volume": 0.5}}
    for shape, cells, reservoirs in (("interval", [4], baths), ("rectangle", [2, 2], meeting)):
        for diffusion in ("1", "1 + 3*t"):
            problem = app.Problem(
                equation={"alpha": 0.6, "final_time": 1, "form": "balance", "diffusion": diffusion},
                mesh={"shape": shape, "cells": cells},
                solver={"tolerance": 1e-5, "space_check": False},
                reservoirs=reservoirs,
            )
            totals = app.solve(problem).totals([0.1, 1])
            for name, bath in reservoirs.items():
                gain = bath["volume"] * (totals[f"reservoir_{name}"] - bath.get("initial", 0))
                assert np.abs(gain).min() > 1e-3
                assert np.abs(gain - totals[f"outflow_{bath['on']}"]).max() < 1e-5, (shape, diffusion, name)
            out = sum(totals[key] for key in totals if key.startswith("outflow_") and "rate" not in key)
            assert np.abs(totals["amount"] + totals["trapped"] + out).max() < 1e-5, (shape, diffusion)
    print("closed")
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_bath_gains_what_flows_through_its_wall(tmp_path, ranks):
    assert script(BALANCES, tmp_path, ranks).stdout.count("closed") == ranks


@pytest.mark.parametrize(
    "mesh", [{"shape": "interval", "cells": [12]}, {"shape": "rectangle", "cells": [3, 3]}]
)
def test_a_nonlinear_term_at_the_wall_acts_as_the_same_reaction_does(mesh):
    def totals(loss):
        problem = app.Problem(
            equation={"alpha": 0.6, "final_time": 1, "form": "balance"} | loss,
            mesh=mesh,
            solver={"tolerance": 1e-5, "space_check": False},
            reservoirs={"bath": {"on": "left", "volume": 2, "initial": 1}},
        )
        return app.solve(problem).totals([0.1, 1])

    linear, nonlinear = totals({"reaction": 2}), totals({"nonlinear": "2*u + 1e-9*u**3"})
    for name in ("reservoir_bath", "amount", "outflow_left"):
        assert nonlinear[name] == pytest.approx(linear[name], abs=2e-5)
