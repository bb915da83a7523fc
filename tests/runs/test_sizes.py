"""What a relative or default tolerance refers to, and what rounding lets it be at a point source."""

import math

import numpy as np
import pytest
from scipy.special import erfc, exp1

import app
from tests.answers import fault, on_mesh, without_mesh

# The box of the case is so large that a sphere around its source has the same solution.
AS_A_SPHERE = {
    "mesh": {"shape": "interval", "upper": [1e-3], "symmetry": "spherical", "adapt": "probes"},
    "points": [{"at": [0], "supply": 1e-15}],
    "output.probes": [[3e-4]],
}
AT_THE_PROBE = 1e-15 / (4 * math.pi * 5e-10 * 3e-4) * erfc(3e-4 / math.sqrt(4 * 5e-10 * 30))


@pytest.mark.parametrize(
    ("changes", "share"),
    [
        ({}, 1e-3),
        ({"solver.relative_tolerance": None}, 1e-4),
        ({"mesh.adapt": False, "mesh.cells": [50], "output.probes": [[3e-4], [0]]}, 1e-3),
    ],
)
def test_the_size_is_that_of_the_probes_and_not_of_a_singular_node(changes, share):
    solution = app.solve(fault("relative-at-point-source", AS_A_SPHERE).replace(changes))
    assert solution.probes(30)[0] == pytest.approx(AT_THE_PROBE, rel=share)
    assert solution.summary["solution_size"] == pytest.approx(AT_THE_PROBE, rel=0.01)
    assert 0.9 < solution.summary["tolerance"] / (share * AT_THE_PROBE) <= 1
    assert solution.summary["warnings"] == []


def test_values_that_cancel_or_decay_keep_their_size():
    adapting = {"shape": "interval", "adapt": "probes"}
    equation = {"alpha": 1, "initial": "sin(2 * pi * x)"}
    summary = app.solve(
        on_mesh(equation, solver={"relative_tolerance": 1e-3}, probes=[[0.5]], mesh=adapting)
    ).summary
    assert summary["solution_size"] == pytest.approx(2 / math.pi, rel=0.01) and summary["warnings"] == []


def test_outputs_below_a_raised_default_get_a_warning_whose_advice_works():
    (warning,) = app.solve(fault("huge-late-values")).summary["warnings"]
    assert "outputs up to t = 100 are below the tolerance" in warning and "final_time = 100." in warning
    solution = app.solve(fault("huge-late-values", {"equation.final_time": 100}))
    assert solution.probes(3)[0] == pytest.approx(0.38823, abs=1e-4) and solution.summary["warnings"] == []


@pytest.mark.parametrize(
    ("source", "solver", "times", "is_warned"),
    [
        ("1e-20 * exp(45 * t)", {}, 20, True),
        ("exp(30 * t)", {"relative_tolerance": 1e-4}, 20, True),
        ("1e-9 + H(t - 0.5)", {"relative_tolerance": 1e-4}, [0.1, 0.4], True),
        ("1e-20 * exp(45 * t)", {"tolerance": 1e-5}, 20, False),
        ("1", {}, {"from": 1e-9, "count": 20, "spacing": "log"}, False),
        ("1e25 * t", {}, 20, False),
        ("1e25 * H(t - 0.93)", {}, 20, False),
        ("exp(-((t - 0.8) / 0.03)**2)", {"relative_tolerance": 1e-4}, 20, False),
    ],
)
def test_only_a_tolerance_that_later_growth_has_set_gets_that_warning(source, solver, times, is_warned):
    problem = without_mesh(solver, alpha=0.8, source=source).replace({"output.times": times})
    warnings = app.solve(problem).summary["warnings"]
    assert ["are below the tolerance" in warning for warning in warnings] == [True] * is_warned


def theis(radii, times):
    return 0.01 / (4 * math.pi * 1e-3) * exp1(np.square(radii) * 1e-4 / (4e-3 * np.array(times)[:, None]))


def test_the_last_digits_of_a_point_source_do_not_stop_a_pumping_test():
    solution, times = app.solve(fault("pumping-test")), [60, 600, 3600]
    assert solution.summary["tolerance"] == 1e-4 and solution.summary["steps"] < 150
    assert solution.probes(times) == pytest.approx(theis([0.1, 30], times), abs=1e-4)
