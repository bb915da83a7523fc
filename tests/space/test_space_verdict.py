"""The estimate of the space error where solutions are not smooth, and advice that works when followed."""

import json
import math
import re
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

import app
from app.results.verdict import verdict
from tests.answers import on_mesh
from tests.mesh_writers import unit_box
from tests.processes import script

CORNER = "(x^2 + y^2)^(1/3) * sin(2/3 * (atan2(-x - y, y - x) + 3*pi/4))"
CHECKED = {"space_check": True}


def mesh_of(points, cells):
    kind = {3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    used, numbers = np.unique(cells, return_inverse=True)
    rows = slice(None) if MPI.COMM_WORLD.rank == 0 else slice(0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=(points.shape[1],)))
    cells = numbers.reshape(cells.shape).astype(np.int64)
    return meshes.create_mesh(MPI.COMM_WORLD, cells[rows], element, np.ascontiguousarray(points[used][rows]))


def cube(divisions, dimension):
    """The points and simplices of [-1, 1]^dimension."""
    model = unit_box("triangle" if dimension == 2 else "tetra", divisions)
    cells = np.concatenate([entity.nodes for entity in model.of_dimension(dimension)])
    return 2 * model.points[:, :dimension] - 1, cells


def l_shape(divisions, dimension=2, grading=1):
    points, cells = cube(2 * divisions, dimension)
    middles = points[cells].mean(axis=1)
    points *= np.abs(points).max(axis=1, keepdims=True) ** (grading - 1)
    return mesh_of(points, cells[(middles[:, 0] < 0) | (middles[:, 1] > 0)])


def ball(divisions, dimension=2):
    points, cells = cube(divisions, dimension)
    radii = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-9)
    return mesh_of(points * np.abs(points).max(axis=1, keepdims=True) / radii, cells)


def growing(w, mesh, operated=0, boundary=(), degree=3, solver=None, **equation):
    """The problem whose solution is sqrt(t) w."""
    equation |= {"source": f"gamma(1.5) * ({w}) + sqrt(t) * ({operated})", "exact": f"sqrt(t) * ({w})"}
    return app.Problem(
        equation={"alpha": 0.5, "final_time": 1} | equation,
        mesh=(mesh if isinstance(mesh, dict) else {"domain": mesh}) | {"degree": degree},
        boundary=list(boundary) or [{"on": "all", "value": equation["exact"]}],
        solver=solver,
        output={"times": 2},
    )


def estimate_over_error(problem):
    summary = app.solve(problem).summary
    return summary["space_error_at_outputs"] / summary["max_error"], summary["space_error_rate"]


@pytest.mark.parametrize(("degree", "norm"), [(1, "max"), (2, "l2"), (3, "max"), (3, "l2"), (4, "max")])
def test_a_reentrant_corner(degree, norm):
    ratio, rate = estimate_over_error(growing(CORNER, l_shape(3), degree=degree, solver={"norm": norm}))
    assert 0.9 < ratio < 1.5 and rate == pytest.approx(2 / 3 if norm == "max" else 4 / 3)


def test_a_reentrant_edge():
    ratio, rate = estimate_over_error(growing(CORNER, l_shape(1, 3), degree=2, solver={"tolerance": 1e-2}))
    assert 0.9 < ratio < 1.5 and rate == pytest.approx(2 / 3)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_a_change_of_boundary_type(kind):
    mesh = meshes.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 1]], [6, 3], meshes.to_type(kind))
    facets = meshes.locate_entities_boundary(mesh, 1, lambda x: (x[0] < 1e-9) & (x[1] < 1e-9))
    w = "(x^2 + y^2)^(1/4) * sin(atan2(abs(y), x) / 2)"
    boundary = [{"on": "all", "value": f"sqrt(t) * {w}"}, {"on": 1, "type": "neumann"}]
    tagged = {"domain": mesh, "facet_tags": meshes.meshtags(mesh, 1, facets, 1)}
    ratio, rate = estimate_over_error(growing(w, tagged, boundary=boundary))
    assert 0.9 < ratio < 1.6 and rate == pytest.approx(1 / 2)


def test_a_corner_between_materials():
    """Around a checkerboard's centre the exponent is 4 / pi * atan(1 / sqrt(contrast))."""
    equation = {"diffusion": "where((x - 0.5) * (y - 0.5) > 0, 10, 1)"}
    solution = app.solve(
        on_mesh(equation, [4, 4], solver=CHECKED, boundary=[{"on": "all", "value": "t * x"}])
    )
    assert solution.summary["space_error_rate"] == pytest.approx(4 / math.pi * math.atan(10**-0.5), abs=0.02)
    assert solution.summary["space_error_place"] == pytest.approx([0.5, 0.5], abs=0.1)


def test_a_smooth_solution_is_not_charged_for_a_corner():
    w = "sin(pi*x) * sin(pi*y)"
    ratio, rate = estimate_over_error(growing(w, l_shape(3), f"2 * pi^2 * {w}"))
    assert 0.9 < ratio < 1.1 and rate == 4


def test_the_check_sees_what_a_small_source_causes():
    w = "-where(abs(x - 0.53) < 5e-4, 500 * (x - 0.53)^2 + 1.25e-4, abs(x - 0.53) / 2)"
    ratio, _ = estimate_over_error(
        growing(w, {"shape": "interval", "cells": [20]}, "1000 * (abs(x - 0.53) < 5e-4)")
    )
    assert 1 / 1.5 < ratio < 1.5


def advised_cells(solution):
    found = re.search(r"mesh\.cells = (\[.*?\])", str(solution))
    return found and json.loads(found[1])


@pytest.mark.parametrize(
    ("equation", "cells", "boundary", "tolerance"),
    [
        ({"source": "1000 * (abs(x - 0.53) < 0.0005)"}, [20], [], 1e-4),
        ({"source": "100 * (x > 0.53)"}, [7], [], 1e-5),
        ({"source": "10 * sin(9*x)", "diffusion": "where(x < 1/3, 0.01, 1)"}, [3], [], 1e-5),
        ({"source": 1, "diffusion": 1e-4}, [5], [], 1e-4),
        ({"source": 1, "diffusion": 0.002, "advection": [1]}, [10], [], 1e-4),
        ({"source": 10}, [3, 3], [], 3e-4),
        ({}, [2, 2], [{"on": "top", "type": "neumann", "value": 1}], 3e-3),
        ({}, [4, 4], [{"on": "top", "type": "neumann", "value": "abs(x - 0.5) < 0.25"}], 1e-3),
    ],
)
def test_advice_works_when_followed_at_most_twice(equation, cells, boundary, tolerance):
    problem = on_mesh(equation, cells, solver=CHECKED | {"tolerance": tolerance}, boundary=boundary)
    solution = app.solve(problem)
    assert advised_cells(solution)
    for _ in range(2):
        if finer := advised_cells(solution):
            assert finer[0] % cells[0] == 0
            solution = app.solve(problem.replace({"mesh.cells": finer}))
    assert solution.summary["space_error_at_outputs"] <= tolerance and "exceeds" not in str(solution)


def test_a_higher_degree_needs_far_fewer_unknowns():
    w, square = "sin(pi*x) * sin(pi*y)", {"shape": "rectangle", "cells": [2, 2]}
    linear, quartic = (
        app.solve(growing(w, square, f"2 * pi^2 * {w}", degree=degree, solver={"tolerance": 1e-7}))
        for degree in (1, 4)
    )
    assert "A higher mesh.degree" in str(linear)
    assert 4 * advised_cells(quartic)[0] < advised_cells(linear)[0] / 10


def test_advice_at_a_corner_meets_the_tolerance():
    solver = {"tolerance": 0.02}
    factor = int(
        re.search(r"a mesh (\d+) times finer", str(app.solve(growing(CORNER, l_shape(1), solver=solver))))[1]
    )
    assert 0.005 < app.solve(growing(CORNER, l_shape(factor), solver=solver)).summary["max_error"] < 0.02


def test_advice_to_grade_the_mesh_meets_the_tolerance():
    solver = {"tolerance": 4e-4}
    words = str(app.solve(growing(CORNER, l_shape(1), solver=solver)))
    factor = int(re.search(r"graded mesh file, whose cells are ([\d,]+) times", words)[1].replace(",", ""))
    assert "has a corner" in words
    graded = l_shape(10, grading=math.log10(factor))
    assert (
        app.solve(growing(CORNER, graded, solver=solver | {"space_check": False})).summary["max_error"] < 4e-4
    )


def test_peaks_after_jumps_ask_for_no_finer_mesh():
    column = app.Problem(
        equation={"alpha": 0.8, "final_time": 1000, "diffusion": 5e-4, "advection": [0.1]},
        mesh={"shape": "interval", "upper": [0.3], "cells": [60]},
        boundary=[{"on": "left", "value": "pulse(t, 0, 1)"}, {"on": "right", "type": "neumann"}],
        solver={"tolerance": 1e-4},
        output={"times": [1, 3, 10, 100, 1000]},
    )
    solution = app.solve(column)
    assert solution.summary["space_error_at_outputs"] < 1e-5 < 0.01 < solution.summary["space_error_estimate"]
    assert "peaks" in str(solution) and "exceeds" not in str(solution)


@pytest.mark.parametrize("strategy", ["shift", "split"])
@pytest.mark.parametrize(("end", "times"), [(1, 1000), (0.7, [0.7]), (1 / 3, [1 / 3]), (0.9, [0.1, 0.9])])
def test_every_output_time_is_judged(end, times, strategy):
    """The error grows until the source ends, on a breakpoint or at the final time."""
    equation = {"source": f"pulse(t, 0.1, {end!r}) * (t - 0.1) * sin(3*pi*x)", "final_time": max(end, 0.9)}
    problem = on_mesh(equation, [4], solver=CHECKED | {"strategy": strategy}, output={"times": times})
    summary = app.solve(problem).summary
    assert summary["space_error_at_outputs"] == pytest.approx(summary["space_error_estimate"], rel=1e-6)


@pytest.mark.parametrize(
    ("entry", "places"),
    [({"on": "top", "value": 1}, (0, 1)), ({"on": "top", "value": "abs(x - 0.5) < 0.2"}, (0.3, 0.7))],
)
def test_dirichlet_values_that_clash(entry, places):
    problem = on_mesh({}, [4, 4], solver=CHECKED | {"tolerance": 0.03}, boundary=[entry])
    solution = app.solve(problem)
    x, y = solution.summary["space_error_place"]
    assert "refining cannot help" in str(solution) and not advised_cells(solution)
    assert y == 1 and min(abs(x - place) for place in places) < 1e-6
    in_l2 = problem.replace({"solver.norm": "l2"})
    finer = advised_cells(app.solve(in_l2)) or [4, 4]
    assert "exceeds" not in str(app.solve(in_l2.replace({"mesh.cells": finer})))
    met = problem.replace({"boundary": [{"on": "top", "value": "sin(pi*x)"}]})
    assert "exceeds" not in str(app.solve(met))


def on_ball(mesh, dimension=2, **options):
    w = "1 - " + " - ".join(f"{name}^2" for name in "xyz"[:dimension])
    return app.solve(growing(w, mesh, 2 * dimension, [{"on": "all"}], **options))


@pytest.mark.parametrize(("dimension", "divisions"), [(2, 6), (3, 4)])
def test_a_curved_boundary_of_straight_cells(dimension, divisions):
    solution = on_ball(ball(divisions, dimension), dimension, degree=2, solver={"tolerance": 1e-3})
    summary = solution.summary
    assert "straight cells" in str(solution)
    assert 0.5 < summary["geometry_error_estimate"] / summary["max_error"] < 3
    assert not re.search(r"\bbound\b", str(solution).partition("The space error")[2])


def test_advice_on_the_curve_meets_the_tolerance():
    solver = {"tolerance": 0.01}
    factor = int(re.search(r"anew, (\d+) times", str(on_ball(ball(4), solver=solver)))[1])
    assert on_ball(ball(4 * factor), solver=solver).summary["max_error"] < 0.01


def test_curved_cells_mend_the_geometry():
    points, cells = cube(4, 2)
    middles = points[cells[:, [[1, 2], [0, 2], [0, 1]]]].mean(axis=2)
    nodes = np.concatenate([points[cells], middles], axis=1).reshape(-1, 2)
    nodes, numbers = np.unique(nodes, axis=0, return_inverse=True)
    radii = np.maximum(np.linalg.norm(nodes, axis=1, keepdims=True), 1e-9)
    nodes *= np.abs(nodes).max(axis=1, keepdims=True) / radii
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mesh = meshes.create_mesh(MPI.COMM_WORLD, numbers.reshape(-1, 6), element, nodes)
    solution = on_ball(mesh, solver={"tolerance": 0.01})
    assert solution.summary["max_error"] < 0.01 and "curved" not in str(solution)
    # A small source is found in curved cells too.
    equation = {"alpha": 0.5, "final_time": 1, "initial": "(x - 0.8)^2 + (y - 0.3)^2 < 1e-6"}
    changes = {"boundary": [{"on": "all", "type": "neumann"}], "solver": {"space_check": False}}
    closed = app.solve(app.Problem(equation=equation, mesh={"domain": mesh}, **changes))
    assert closed.totals(0)["integral"] == pytest.approx(math.pi * 1e-6, rel=1e-4)


def test_polygons_are_not_taken_for_curves():
    points, cells = cube(6, 2)
    points[:, 1] *= 1 - 0.2 * np.abs(points[:, 0])  # a hexagon with two gentle turns
    for mesh in (mesh_of(points, cells), l_shape(2), l_shape(1, 3)):
        solution = app.solve(growing("x", mesh, degree=1))
        assert solution.summary["geometry_error_estimate"] is None and "curved" not in str(solution)


def test_a_summary_of_an_earlier_release_gives_a_verdict():
    stored = app.load(Path(__file__).parents[1] / "results" / "format-1")
    summary = stored.summary | {
        "space_error_estimate": 1.0,
        "space_error_at_outputs": 10 * stored.summary["tolerance"],
    }
    assert summary["space_error_rate"] is None and summary["thin_layer"] is None
    assert "That exceeds the tolerance: try " in " ".join(verdict(summary, stored.record.description, 0.0))


def test_several_ranks_agree_with_one(tmp_path):
    code = """
        from mpi4py import MPI
        from tests.space.test_space_verdict import *

        loose = {"tolerance": 0.01}
        clash = on_mesh({}, [1, 1], solver=CHECKED | loose, boundary=[{"on": "top", "value": 1}])
        # One cell, so that a rank owns none.
        alone = mesh_of(np.array([[0.0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]))
        problems = [clash, growing(CORNER, l_shape(2), solver=loose)]
        problems.append(growing("x^4", alone, "-12*x^2", solver=loose))
        solutions = [*map(app.solve, problems), on_ball(ball(6), degree=1, solver=loose)]
        keys = "space_error_at_outputs", "space_error_rate", "geometry_error_estimate"
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps([solution.summary[key] or 0 for solution in solutions for key in keys]))
    """
    one, two = (json.loads(script(code, tmp_path, ranks).stdout) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=0.02)
