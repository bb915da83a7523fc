"""What two degrees both get wrong is seen in the residual: thin layers, and what symmetry hides."""

import math

import mpmath
import numpy as np
import pytest
from scipy.special import erf, erfcx

import app
from tests.answers import fault, inverse_laplace, on_mesh
from tests.processes import script

LAYER_AT_PROBE = 0.794687


def within_claims(solution, name, t, right):
    """Whether the column is within the error that the summary gives for it."""
    columns = solution.totals(t) | {"p1": solution.probes(t)[0]}
    return abs(columns[name] - right) <= solution.summary["column_errors"][name]


def test_a_layer_at_a_probe():
    solution = app.solve(fault("layer-at-probe"))
    assert solution.probes(10)[0] == pytest.approx(LAYER_AT_PROBE, abs=1e-3)
    assert within_claims(solution, "p1", 10, LAYER_AT_PROBE) and not solution.summary["warnings"]


def test_a_layer_at_a_probe_in_2d_on_two_ranks(tmp_path):
    code = f"""
        import app
        from tests.answers import fault

        walls = [{{"on": "all", "type": "neumann"}}, {{"on": "left", "type": "robin", "coefficient": 1e-8}}]
        mesh = {{"shape": "rectangle", "upper": [1e-3, 5e-4], "adapt": "probes"}}
        changes = {{"mesh": mesh, "boundary": walls, "output.probes": [[0, 2.3e-4]]}}
        solution = app.solve(fault("layer-at-probe", changes | {{"solver.tolerance": 1e-2}}))
        assert abs(solution.probes(10)[0] - {LAYER_AT_PROBE}) < 1e-2
        assert "outflow_rate_left" in solution.summary["warnings"][0]
    """
    script(code, tmp_path, ranks=2)


def test_a_layer_that_an_immobile_species_adds_up():
    assert app.solve(fault("layer-in-immobile")).probes(10, species="b")[0] == pytest.approx(
        99.2527, abs=0.02
    )


def slab(left, probe=0.0, **tables):
    """Ordinary diffusion into a layer of the width 1e-6 at t = 1."""
    boundary = [{"on": "all", "type": "neumann"}, {"on": "left"} | left]
    problem = on_mesh({"alpha": 1, "diffusion": 1e-12}, probes=[[probe]], boundary=boundary, **tables)
    return problem.replace({"mesh.adapt": "probes", "solver.tolerance": 1e-3, "output.times": [1]})


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (slab({"value": 1}, probe=1e-6), 1 - erf(0.5)),
        (slab({"value": "t < 0.75"}, probe=1e-6), erf(1.0) - erf(0.5)),
        (slab({"type": "supply", "value": 1e-7}), 0.2 / math.sqrt(math.pi)),
        (slab({"type": "neumann", "value": "1e-7 * (t < 0.19)"}), 0.02 / math.sqrt(math.pi)),
        (slab({"type": "neumann"}, 0.37, points=[{"at": [0.37], "supply": 1e-7}]), 0.1 / math.sqrt(math.pi)),
    ],
    ids=["beside a fixed value", "after a fixed value", "at a supply", "after a pulse", "at a point"],
)
def test_other_layers_at_probes(problem, right):
    assert app.solve(problem).probes(1)[0] == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize("adapt", [True, "probes"])
def test_cells_that_share_the_symmetry_of_the_data(adapt):
    solution = app.solve(fault("symmetric-cells", {"mesh.adapt": adapt}))
    assert solution.probes(1)[0] == pytest.approx(erfcx(16 * np.pi**2), abs=1e-6)


def test_a_fixed_mesh_reports_what_symmetry_hides():
    solution = app.solve(fault("symmetric-cells", {"mesh.adapt": False, "solver.space_check": True}))
    assert 0.7 * 1.6e-4 < solution.summary["space_error_at_outputs"] < 3 * 1.6e-4


def test_a_rate_is_resolved_or_named():
    right = inverse_laplace(lambda z: 1e-7 * z**-0.4, 60)  # sqrt(D) z^(-alpha / 2), from a half-space
    solution = app.solve(fault("unresolved-rate"))
    assert solution.totals(60)["outflow_rate_right"] == pytest.approx(right, rel=0.01)
    assert within_claims(solution, "outflow_rate_right", 60, right) and not solution.summary["warnings"]
    fixed = app.solve(
        fault("unresolved-rate", {"mesh.adapt": False, "mesh.cells": [200], "solver.space_check": True})
    )
    (warning,) = (one for one in fixed.summary["warnings"] if "outflow" in one)
    assert "outflow_rate_right" in warning and "outflow_rate_left" not in warning


def test_a_rate_soon_after_a_jump_has_its_time_error_and_a_warning():
    def rate(z):  # of a slab that starts at 1 between two sinks
        return mpmath.tanh(z**0.25 / 2) / z**0.25

    def of_step(z):
        return rate(z) / z

    equation = {"alpha": 0.5, "final_time": 100, "initial": 1, "supply": "0.1 * pulse(t, 50, 50.1)"}
    tables = {"solver": {"tolerance": 1e-2}, "output": {"times": [25, 50.2, 100]}}
    solution = app.solve(app.Problem(equation=equation, mesh={"shape": "interval"}, **tables))
    right = inverse_laplace(rate, 50.2) + 0.1 * (
        inverse_laplace(of_step, 0.2) - inverse_laplace(of_step, 0.1)
    )
    error = abs(solution.totals(50.2)["outflow_rate_left"] - right)
    assert error <= solution.summary["column_errors"]["outflow_rate_left"]
    assert any("outflow_rate_left" in one and "t = 50.2" in one for one in solution.summary["warnings"])


def test_a_probe_in_a_thin_layer_takes_the_cells_and_a_distant_one_takes_none():
    walls = [{"on": "all", "type": "neumann"}, {"on": "left", "type": "robin", "coefficient": 1e-8}]
    mesh = {"shape": "rectangle", "upper": [1e-3, 5e-4], "adapt": "probes", "max_unknowns": 8000}
    changes = {"mesh": mesh, "boundary": walls, "output.probes": [[0, 2.3e-4], [8e-4, 2.3e-4]]}
    solution = app.solve(fault("layer-at-probe", changes))
    assert solution.probes(10) == pytest.approx([LAYER_AT_PROBE, 1], abs=1e-3)
