import numpy as np
import pytest

import app
from tests.answers import on_mesh, without_mesh
from tests.processes import script

OWN_MESH = """
    from mpi4py import MPI
    import math, numpy as np, ufl
    from dolfinx import fem, mesh
    import app

    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, mesh.CellType.quadrilateral)
    x = ufl.SpatialCoordinate(domain)
    reaction = fem.Function(fem.functionspace(domain, ("DG", 0)))
    reaction.x.array[:] = 2
    right = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] <= 0.5)
    problem = app.Problem(  # u = (1 + t^alpha) x
        equation={
            "alpha": 0.5, "final_time": 1, "initial": x[0], "reaction": reaction,
            "diffusion": ufl.as_matrix([[1 + x[0], 0], [0, 1]]),
            "advection": lambda x: [x[1], 0 * x[0]],
            "source": lambda x, t: math.gamma(1.5) * x[0] + (1 + t**0.5) * (x[1] - 1 + 2 * x[0]),
            "exact": lambda x, t: (1 + t**0.5) * x[0],
        },
        mesh={"domain": domain, "degree": 2, "facet_tags": mesh.meshtags(domain, 1, right, 7),
              "cell_tags": mesh.meshtags(domain, 2, cells, 5)},
        regions={5: {"reaction": fem.Constant(domain, 2.0)}},
        boundary=[{"on": ["top", "bottom"], "type": "neumann"},
                  {"on": 7, "type": "robin", "coefficient": 1 + x[0], "value": "4 * (1 + t**alpha)"}],
        output={"report": False, "fields": False},
    )
    seen = []
    solution = app.solve(problem, "out", progress=seen.append)
    assert solution.summary["max_error"] <= solution.summary["time_error_bound"] <= 1e-4
    assert len(seen) == len(solution.steps) == len(solution.residuals)
    assert solution.function(0.25).function_space.mesh is domain
    assert abs(solution.totals(0.25)["integral_5"] - 1.5 / 8) < 1e-4
    for u in (solution.function(0.25), app.load("out").function(0.25)):
        assert np.allclose(u.x.array, 1.5 * u.function_space.tabulate_dof_coordinates()[:, 0], atol=1e-4)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_users_own_mesh_tags_and_ufl(tmp_path, ranks):
    script(OWN_MESH, tmp_path, ranks)
    assert app.load(tmp_path / "out").totals(1)["integral"] == pytest.approx(1, abs=1e-4)


def test_many_solves_leak_no_petsc_objects_or_communicators(tmp_path):
    code = """
        import gc, app, psutil
        from mpi4py import MPI
        from petsc4py import PETSc

        def free_communicators():
            taken = []
            try:
                while True:
                    taken.append(MPI.COMM_SELF.Dup())
            except MPI.Exception:
                return len([comm.Free() for comm in taken])

        def run(count):
            for number in range(count):
                solver = {"tolerance": 0.05, "norm": ["max", "l2"][number % 2], "order": 8}
                solver["strategy"] = "shift" if number % 3 else "split"
                app.solve(app.read_case("paper-jumps", {"solver": solver, "mesh.cells": [4]}))
            gc.collect()
            return free_communicators(), psutil.Process().memory_info().rss

        (communicators, memory), (later_communicators, later_memory) = run(6), run(18)
        assert later_communicators == communicators, (communicators, later_communicators)
        assert later_memory < memory + 4.5e6
    """
    script(code, tmp_path, ranks=2)


def test_without_history_only_the_output_times_are_kept():
    problem = on_mesh({"source": "H(t - 0.5)"}, probes=[[0.5]]).replace({"output.times": [0, 0.5, 0.75]})
    whole, light = (
        app.solve(problem),
        app.solve(problem.replace({"output.history": False, "output.report": False})),
    )
    for t in (0, 0.5, 0.75):
        assert np.array_equal(light.function(t).x.array, whole.function(t).x.array)
        assert light.probes(t) == whole.probes(t)
    with pytest.raises(app.InputError, match=r"output\.history"):
        light.function(0.5001)


def test_max_error_is_right_just_after_a_jump():
    exact = "H(t - 1/3) * (1 - ml(-(t - 1/3)**alpha, alpha))"
    summary = app.solve(
        without_mesh({"tolerance": 1e-6}, alpha=0.1, source="H(t - 1/3)", exact=exact)
    ).summary
    assert 0.2 * summary["time_error_bound"] < summary["max_error"] <= summary["time_error_bound"]


def test_progress_moves_through_the_tiny_first_steps():
    seen = []
    app.solve(without_mesh({"tolerance": 1e-7}, alpha=0.2, source=1), progress=seen.append)
    fractions = np.array([progress.fraction for progress in seen])
    assert np.all(np.diff(fractions) >= 0) and fractions[-1] == pytest.approx(1)
    assert np.abs(fractions - np.linspace(0, 1, len(seen))).max() < 0.3


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ({"source": lambda x, t: 1 / 0}, "equation.source: the function raised ZeroDivisionError"),
        ({"source": lambda x, t: [1, 2]}, "returned shape"),
        ({"nonlinear": lambda u: u}, r"must take \(x, t, u\)"),
        ({"capacity": lambda x, t: 1}, r"must take \(x\)"),
    ],
)
def test_faulty_callables(equation, message):
    with pytest.raises(app.InputError, match=message):
        app.solve(on_mesh(equation))


def test_times_outside_the_solution_are_refused():
    solution = app.solve(without_mesh())
    for t in (-1e-9, 1.001, float("nan")):
        with pytest.raises(app.InputError, match="outside"):
            solution.probes(t)


def test_a_callable_that_returns_ufl_is_refused_unless_that_is_a_number():
    from dolfinx import fem, mesh
    from mpi4py import MPI

    line = mesh.create_unit_interval(MPI.COMM_SELF, 8)
    f, two = fem.Function(fem.functionspace(line, ("Lagrange", 1))), fem.Constant(line, 2.0)
    problem = on_mesh({}, mesh={"domain": line})
    for key, function in (
        ("source", lambda x, t: f * t),
        ("source", lambda x, t: x[0] * two),
        ("initial", lambda x: f),
        ("advection", lambda x: [2 * f]),
        ("reaction", lambda x: x[0] * f),
    ):
        with pytest.raises(app.InputError, match=f"equation.{key}: the function returned UFL"):
            app.solve(problem.replace({f"equation.{key}": function}))
    constant = app.solve(without_mesh(alpha=1, reaction=0, source=lambda x, t: two))
    assert constant.probes(1)[0] == pytest.approx(2, abs=1e-4)
