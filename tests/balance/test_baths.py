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


def test_an_output_time_that_rounds_past_a_sample_has_the_samples_value():
    problem = app.Problem(
        equation={"alpha": 1, "final_time": 2.4, "form": "balance", "initial": 1},
        mesh={"shape": "interval", "cells": [4]},
        boundary=[{"on": "left", "type": "neumann"}],
        reservoirs={
            "bath": {"on": "right", "volume": 1, "initial": 1, "sampling": {"times": [0.7], "volume": 0.5}}
        },
        output={"times": 24},
    )
    assert 2.4 * 7 / 24 > 0.7
    totals = app.solve(problem).totals(problem.output_times[7:9])
    assert totals["reservoir_bath"][0] == pytest.approx(1)
    assert totals["withdrawn_bath"] == pytest.approx([0, 0.5])


def column(**tables):
    return app.Problem(
        equation={"alpha": 1, "final_time": 6, "form": "balance", "diffusion": 0.05, "advection": [1]},
        mesh={"shape": "interval", "cells": [20]},
        boundary=[{"on": "left", "type": "supply", "value": "pulse(t, 0, 0.5)", "coefficient": 1}],
        reservoirs={"bath": {"on": "right", "volume": 0.2}},
        solver={"space_check": False},
        **tables,
    )


def test_a_column_drains_into_a_bath_on_a_coarse_mesh():
    totals = app.solve(column()).totals([6])
    assert totals["amount"] + 0.2 * totals["reservoir_bath"] == pytest.approx([0.5], abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "warns"),
    [({"advection": [0.5]}, True), ({"capacity": 2}, False), ({"alpha": 0.6, "advection": [0.5]}, False)],
)
def test_a_drift_that_loses_water_at_a_regions_edge_gets_a_warning(keys, warns):
    warnings = app.solve(column(regions={"far": {"where": "x > 0.5"} | keys})).summary["warnings"]
    assert any("jumps across the edge of a region at x = (0.5)" in one for one in warnings) == warns
