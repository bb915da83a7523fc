"""What the bound takes from the operator: comparison functions, drifts, magnification and rounding."""

import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
from dolfinx import mesh
from mpi4py import MPI

import app
from tests.answers import dense_instants, fault, inverse_laplace, ml, on_mesh, response, worst_ratio
from tests.integrators import linear_elements

NO_FLUX = [{"on": "all", "type": "neumann"}]


def test_an_unstable_pocket_is_refused_or_solved_rightly():
    def transform(z):
        """At x = 0.4. The slow half acts as a weak Robin term."""
        s = z**0.9
        k, slow = mpmath.sqrt(20 - s), mpmath.sqrt(s / 1e-4)
        fast_level, slow_level = 1 / (s - 20), 1 / s
        leak = 1e-4 * slow
        load = leak * (slow_level - fast_level * (1 - mpmath.cos(k / 2))) - fast_level * k * mpmath.sin(k / 2)
        sine = load / (k * mpmath.cos(k / 2) + leak * mpmath.sin(k / 2))
        return 1e-8 / z * (fast_level * (1 - mpmath.cos(0.4 * k)) + sine * mpmath.sin(0.4 * k))

    with pytest.raises(app.ToleranceError, match=r"lambda = -10\.0"):
        app.solve(fault("unstable-pocket"))
    exact = math.exp(15) * inverse_laplace(lambda z: transform(z + 15), 1.0)
    assert app.solve(fault("unstable-pocket", {"equation.final_time": 1})).probes(1)[0] == pytest.approx(
        exact, rel=0.08
    )
    solution = app.solve(
        fault("unstable-pocket", {"equation.final_time": 2.5, "solver.guarantee": "estimate"})
    )
    assert np.abs(solution.function(2.5).x.array).max() == pytest.approx(1.3e5, rel=0.05)


def test_diffusion_slows_a_growth():
    solution = app.solve(fault("weak-growth"))
    assert solution.probes(1)[0] == pytest.approx(2.866315, abs=2e-6)
    assert solution.summary["time_error_bound"] <= 1e-4


@pytest.mark.parametrize("alpha", [0.2, 0.9])
@pytest.mark.parametrize("rate", [-1.0, -0.05, 0.05, 3.0])
def test_a_reaction_that_diffusion_nearly_balances(alpha, rate):
    equation = {"alpha": alpha, "reaction": rate - math.pi**2, "source": "sin(pi*x)", "final_time": 5}
    solution = app.solve(on_mesh(equation, [40], probes=[[0.5]]))
    assert worst_ratio(solution, lambda s, after: response(s + after, alpha, rate)) <= 1


def test_a_drift_that_speeds_up_is_stable():
    solution = app.solve(fault("speeding-drift", {"output.probes": [[1]]}))
    travel = math.log(3) / 2  # the integral of 1 / speed
    exact = inverse_laplace(lambda z: mpmath.exp(-travel * z**0.8) / z, 20)
    assert solution.summary["lambda"] == 0 and solution.probes(20)[0] == pytest.approx(exact, abs=2e-4)


def test_a_drift_that_is_singular_on_the_axis_gives_the_sphere():
    equation = {"advection": ["-2/x"], "initial": 1}
    solution = app.solve(
        on_mesh(equation, [20], probes=[[0.5]], boundary=[{"on": "left", "type": "neumann"}])
    )
    exact = inverse_laplace(lambda z: (1 - 2 * mpmath.sinh(z**0.25 / 2) / mpmath.sinh(z**0.25)) / z, 1)
    assert solution.probes(1)[0] == pytest.approx(exact, abs=1e-4)


def test_the_l2_norm_with_a_free_inflow():
    equation = {"advection": [40], "source": "H(t - 0.5)"}
    solution = app.solve(on_mesh(equation, [20], solver={"norm": "l2"}, probes=[[0.5]], boundary=NO_FLUX))
    assert worst_ratio(solution, lambda s, after: response(s - 0.5 + after, 0.5, 0)) <= 1


@pytest.mark.parametrize("grading", [1, 3])
def test_a_stiff_robin_term_on_hexahedra(grading):
    """Trilinear elements on a tensor grid have the products of the interval's modes."""
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4, mesh.CellType.hexahedron)
    domain.geometry.x[:] **= grading
    solution = app.solve(fault("stiff-robin", {"mesh": {"domain": domain, "degree": 1}}))
    x = np.linspace(0, 1, 5) ** grading
    mass, stiffness = np.zeros((2, 5, 5))
    for cell, h in enumerate(np.diff(x)):
        _, own_mass, own_stiffness = linear_elements(1, h)
        mass[cell : cell + 2, cell : cell + 2] += own_mass
        stiffness[cell : cell + 2, cell : cell + 2] += 0.01 * own_stiffness
    rates, modes = scipy.linalg.eigh(stiffness + np.diag([1e6, 0, 0, 0, 1e6]), mass)
    parts = modes * (modes.T @ mass.sum(axis=1))
    all_rates = rates[:, None, None] + rates[:, None] + rates
    nodes = np.searchsorted(x, solution.function(0).function_space.tabulate_dof_coordinates().T - 1e-9)
    for t in dense_instants(solution)[1][::3]:
        exact = np.einsum(
            "ia,jb,kc,abc->ijk", parts, parts, parts, t**0.2 * ml(-all_rates * t**0.2, 0.2, 1.2)
        )
        assert np.abs(solution.function(0, t).x.array - exact[*nodes]).max() <= solution.bound(0, t)


def test_a_closed_graded_interval_is_not_refused_for_its_smallest_cell():
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 24)
    domain.geometry.x[:] **= 4
    solution = app.solve(on_mesh({"source": "1 + x"}, mesh={"domain": domain}, boundary=NO_FLUX))
    assert solution.totals(1)["integral"] == pytest.approx(1.5 / math.gamma(1.5), abs=solution.bound(1))
    assert solution.summary["steps"] < 15
