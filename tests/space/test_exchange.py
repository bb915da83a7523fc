"""Linear exchanges between species, with rates and capacities that differ by region."""

import pytest

import app
from tests.answers import fault
from tests.processes import script


def test_an_exchange_in_layers_of_other_capacities():
    solution = app.solve(fault("exchange-in-layers"))
    assert solution.summary["lambda"] == pytest.approx(0, abs=1e-12)
    assert solution.probes(1.06e6, species="a")[0] == pytest.approx(0.0139603, abs=1e-4)


def binding_in_one_half(gain=1):
    """b is 50 times a on the left, and a fifth of it on the right, once they are in balance."""

    def rates(on, off):
        return {
            "a": {"nonlinear": f"{on} * a - {off} * b"},
            "b": {"nonlinear": f"{off} * b - {gain * on} * a"},
        }

    left = rates(500, 10)
    return app.Problem(
        equation={"alpha": 1, "final_time": 100},
        species={"a": {"diffusion": 30, "initial": 1} | left["a"], "b": {"diffusion": 0} | left["b"]},
        regions={"right": {"where": "x > 0.5"} | rates(20, 100)},
        mesh={"shape": "interval", "cells": [20]},
        boundary=[{"on": "all", "type": "neumann"}],
        solver={"space_check": False},
        output={"probes": [[0.1]]},
    )


def check_balance():
    solution, free = app.solve(binding_in_one_half()), 1 / (1 + 50 / 2 + 0.2 / 2)
    assert solution.summary["time_error_bound"] <= 1e-4 and solution.summary["lambda"] == 0
    totals = solution.totals(100)
    assert totals["a.amount"] + totals["b.amount"] == pytest.approx(1, abs=2e-4)
    # Continuous elements smear the jump of b over a cell.
    assert solution.probes(100, species="a")[0] == pytest.approx(free, rel=0.01)


def test_an_exchange_whose_balance_differs_by_region_is_bounded(tmp_path):
    check_balance()
    script("from tests.space.test_exchange import check_balance; check_balance()", tmp_path, ranks=2)


def test_one_that_makes_more_than_it_takes_still_counts_as_growth():
    with pytest.raises(app.ToleranceError, match="lets errors grow"):
        app.solve(binding_in_one_half(gain=1.2))
