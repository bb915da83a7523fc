"""Meshes that adapt until the whole error meets the tolerance."""

import re
import signal

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import app
from app.runs import refining
from app.space.finite_elements import domain_of
from app.space.measures.marking import plain_marks
from app.space.meshes.building import domain_from
from app.space.meshes.elements import Elements, quadrature
from app.space.meshes.grading import Aim
from app.space.meshes.refinement import refined
from app.space.meshes.whole import gathered
from scripts.audit.total.checking import largest_error
from scripts.benchmarks.adapting import l_shape
from tests.answers import inverse_laplace, ml
from tests.mesh_writers import unit_box, write_gmsh
from tests.processes import QUIET, cli, only_message, probes, script, summary

LEAN = {"output.report": False, "output.fields": False}
CLOSED = {"on": "all", "type": "neumann"}


def adaptive(equation, shape="interval", tolerance=1e-5, places=(), **tables):
    return app.Problem(
        equation={"alpha": 0.5, "final_time": 1} | equation,
        solver={"tolerance": tolerance},
        output={"times": [0.5, 1], "probes": places, "report": False, "fields": False},
        **{"mesh": {"shape": shape}} | tables,
    )


def layer(x, t, diffusion=1e-4):
    """u = 1 at first, beside a sink at x = 0, with alpha = 1/2."""
    return inverse_laplace(lambda z: (1 - np.e ** (-x * z**0.25 / diffusion**0.5)) / z, t)


def beside_a_sink(**options):
    boundary = [CLOSED, {"on": "left"}]
    return adaptive({"diffusion": 1e-4, "initial": 1}, places=[[0.005]], boundary=boundary, **options)


def test_an_l_shape_needs_few_unknowns_and_its_mesh_can_be_used_again(tmp_path):
    problem, exact = l_shape()[1]
    solution = app.solve(problem, tmp_path / "out", comm=MPI.COMM_SELF)
    found = solution.summary
    assert max(largest_error(exact, solution, t) for t in (0.25, 0.5, 0.75, 1)) < 1e-4
    assert found["total_error_estimate"] < 1e-4 and found["dofs"] < 5000 and not found["warnings"]
    assert found["mesh_passes"][-1]["unknowns"] == found["dofs"] and len(found["mesh_passes"]) <= 4
    assert "The mesh" in (tmp_path / "out/report.html").read_text()
    again = app.solve(problem.replace({"mesh": {"file": str(tmp_path / "out/adapted.msh")}}))
    assert again.summary["dofs"] == found["dofs"] and largest_error(exact, again, 1) < 2e-4


def test_two_ranks_share_the_refined_mesh_evenly(tmp_path):
    script(
        """
        import app
        from mpi4py import MPI
        from scripts.audit.total.checking import drawn, largest_error

        known, problem = drawn(104, MPI.COMM_WORLD)
        solution, t = app.solve(problem), problem.final_time
        assert largest_error(known.field, solution, t) < solution.summary["tolerance"]
        cells = solution.function(t).function_space.mesh.topology.index_map(2)
        assert cells.size_global > 50 and abs(cells.size_local / cells.size_global - 0.5) < 0.1
        """,
        tmp_path,
        ranks=2,
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_well_is_solved_for_its_probes(tmp_path, ranks):
    (tmp_path / "well.toml").write_text(
        """
        equation = {alpha = 0.8, final_time = 100, diffusion = [[0.5, 0], [0, 0.1]], advection = [0.5, 0]}
        mesh = {shape = "rectangle", lower = [-40, -30], upper = [160, 30]}
        points = [{at = [0, 0], supply = "pulse(t, 0, 1)"}]
        solver = {tolerance = 5e-5}
        output = {times = [20, 100], probes = [[10, 0], [5, 2]]}
        """
    )
    result = cli("run", "well.toml", "--out", "out", *QUIET, cwd=tmp_path, ranks=ranks)
    # By Laplace inversion, for an unbounded aquifer.
    expected = [[1.180426e-2, 8.905601e-3], [4.303812e-3, 1.828525e-3]]
    assert np.abs(probes(tmp_path / "out") - expected).max() < 5e-5
    assert "infinite at the point source" in summary(tmp_path / "out")["warnings"][0]
    assert "pass 2" in result.stdout + result.stderr


def test_clashing_values_turn_to_the_probes():
    solution = app.solve(
        adaptive({"diffusion": 1e4}, "rectangle", 1e-3, [[0.5, 0.5]], boundary=[{"on": "left", "value": 1}])
    )
    of_field, of_outflows = solution.summary["warnings"]
    assert "Dirichlet values jump" in of_field and "does not cover the outflows" in of_outflows
    assert solution.probes(1)[0] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    "key", ["source", "moving source", "diffusion"], ids=["narrow source", "moving source", "interface"]
)
def test_what_the_first_mesh_misses_is_found(key):
    peak = "exp(-((x - 0.4321) / 2e-4)^2) / (2e-4 * sqrt(pi))"
    equation = {"source": peak + " * (1 + 1e-9 * sin(x * t))" * (key == "moving source")}
    expected = inverse_laplace(
        lambda z: (
            (np.e ** (z**0.25 * 0.4321) - np.e ** (-(z**0.25) * 0.4321))
            * (np.e ** (z**0.25 * 0.2) - np.e ** (-(z**0.25) * 0.2))
            / (2 * z**1.25 * (np.e ** (z**0.25) - np.e ** -(z**0.25)))
        ),
        1,
    )
    boundary = []
    if key == "diffusion":  # so fast that the profile is steady
        equation = {"diffusion": lambda x: np.where(x[0] < 0.4321, 1e9, 1e8)}
        boundary, expected = [{"on": "left", "value": 1}], 2 / (0.4321 + 5.679)
    solution = app.solve(adaptive(equation, tolerance=1e-4, places=[[0.8]], boundary=boundary))
    assert solution.probes(1)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("goal", [True, "probes"])
@pytest.mark.parametrize(
    ("diffusion", "resistances"),
    [
        (lambda x: np.where(x[0] < 0.499, 1.0, 0.01), (0.499, 50.1)),
        (lambda x: np.where(x[0] < 0.5003, 1.0, 100), (0.5003, 0.004997)),
        ("1 / (50.5 + 49.5 * tanh((x - 0.499) / 1e-4))", (0.499, 50.1)),
        (lambda x: np.where(abs(x[0] - 0.43) < 5e-5, 1e-4, 1), (1.42995, 0.56995)),
    ],
    ids=["a slow sliver", "a fast sliver", "nearly a jump", "a barrier"],
)
def test_a_jump_of_the_diffusion_just_beside_a_node(goal, diffusion, resistances):
    equation = {"alpha": 1, "final_time": 1000, "diffusion": diffusion}
    problem = adaptive(equation, tolerance=1e-4, places=[[0.25]], boundary=[{"on": "left", "value": 1}])
    solution = app.solve(problem.replace({"mesh.adapt": goal, "output.times": [1000]}))
    assert solution.probes(1000)[0] == pytest.approx(1 - 0.25 / sum(resistances), abs=1e-4)
    assert solution.totals(1000)["outflow_rate_right"] == pytest.approx(1 / sum(resistances), rel=1e-3)


@pytest.mark.parametrize("goal", [True, "probes"])
def test_a_sliver_in_2d_is_not_taken_for_converged(goal):
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, 0.1]], [8, 1])
    problem = adaptive(
        {"alpha": 1, "final_time": 10, "diffusion": "where(x < 0.499, 1e5, 100)", "initial": 1},
        tolerance=5e-4,
        places=[[0.6, 0.05]],
        mesh={"domain": domain, "adapt": goal, "max_unknowns": 1500},
        boundary=[CLOSED, {"on": "left", "value": 1}, {"on": "right", "type": "robin", "coefficient": 200}],
    )
    exact = 1 - (0.499e-5 + 0.101e-2) / (0.499e-5 + 0.501e-2 + 0.5e-2)
    try:
        solution = app.solve(problem)
    except app.ToleranceError as failure:
        solution = failure.solution
    assert abs(solution.probes(1)[0] - exact) < solution.summary["total_error_estimate"]


def test_a_submesh_serves_as_the_domain(tmp_path):
    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    half = mesh.create_submesh(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.51))[0]
    equation = {"initial": "sin(2 * pi * x) * sin(pi * y)"}
    for adapt in (False, True):
        problem = adaptive(equation, places=[[0.25, 0.5]], mesh={"domain": half, "adapt": adapt})
        app.solve(problem, tmp_path / "out", force=True)
        middle = app.load(tmp_path / "out").function(1).x.array.max()
        assert middle == pytest.approx(ml(-5 * np.pi**2, 0.5), abs=2e-4)


@pytest.mark.parametrize("kind", ["line", "triangle", "quad"])
def test_tags_carry_over(tmp_path, kind):
    write_gmsh(tmp_path / "box.msh", unit_box(kind))
    problem = adaptive(
        {"diffusion": 0.002, "initial": 1},
        tolerance=1e-3,
        places=[[0.02, 0.3][: 1 + (kind != "line")]],
        mesh={"file": str(tmp_path / "box.msh"), "adapt": True},
        regions={"far": {"capacity": 1}},
        boundary=[CLOSED, {"on": 3}],
    )
    solution = app.solve(problem, tmp_path / "out")
    assert len(solution.summary["mesh_passes"]) > 1
    assert solution.probes(1)[0] == pytest.approx(layer(0.02, 1, 0.002), abs=1e-3)
    assert solution.totals(0)["amount_far"] == pytest.approx(0.5)
    again = app.solve(problem.replace({"mesh": {"file": str(tmp_path / "out/adapted.msh")}}))
    for name in ("mean_near", "outflow_left"):
        assert again.totals(1)[name] == pytest.approx(solution.totals(1)[name], abs=1e-3)


def test_quadrilaterals_say_why_they_run_out_of_room(tmp_path):
    write_gmsh(tmp_path / "box.msh", unit_box("quad"))
    tables = {"mesh": {"file": str(tmp_path / "box.msh"), "adapt": True, "max_unknowns": 500}}
    with pytest.raises(app.ToleranceError, match="only triangles and tetrahedra can be refined locally"):
        app.solve(adaptive({"diffusion": 1e-3, "initial": 1}, **tables))


def test_curved_cells_keep_their_shape():

    def volumes(elements):
        return elements.volumes(*quadrature(elements.mesh.basix_cell(), 4), elements.cells).sum()

    coarse = Elements(domain_of(app.read_case("tablet"), MPI.COMM_SELF), 1)
    marks = plain_marks(coarse, np.zeros(len(coarse.cells)), coarse.cells % 9 == 0)
    data = refined(gathered(coarse), marks, Aim(1.0, np.inf, 1.0, 1.0), 20_000)
    fine = Elements(domain_from(data, MPI.COMM_SELF, None, None), 1)
    assert len(fine.cells) > 2 * len(coarse.cells)
    assert volumes(fine) == pytest.approx(np.pi / 4 * 16 * 3 * 1e-9, rel=1e-5)


def test_the_users_own_mesh_and_ufl_carry_over():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    x, rate = ufl.SpatialCoordinate(domain), fem.Function(fem.functionspace(domain, ("DG", 0)))
    rate.x.array[:] = 3
    equation = {"initial": ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), "reaction": rate}
    solution = app.solve(adaptive(equation, places=[[0.5, 0.5]], mesh={"domain": domain, "adapt": True}))
    assert solution.probes(1)[0] == pytest.approx(ml(-2 * np.pi**2 - 3, 0.5), abs=1e-5)
    assert domain.topology.index_map(2).size_global == 8 < solution.summary["dofs"] / 10


def test_a_nonlinear_front_adapts():
    shape = "tanh(30 * (x - 0.3 - 0.2 * t))"
    equation = {"alpha": 1, "diffusion": 1e-3, "nonlinear": "u^3", "initial": "tanh(30 * (x - 0.3))"}
    equation["source"] = f"(1.8 * {shape} - 6) * (1 - {shape}^2) + {shape}^3"
    boundary = [{"on": "all", "value": shape}]
    solution = app.solve(adaptive(equation, tolerance=1e-4, boundary=boundary))
    assert largest_error(lambda x, t: np.tanh(30 * (x[:, 0] - 0.3 - 0.2 * t)), solution, 1) < 1e-4


@pytest.mark.parametrize("remedy", ["tolerance", "limit"])
def test_at_the_limit_the_best_solution_is_kept_and_the_advice_works(tmp_path, remedy):
    problem = beside_a_sink(mesh={"shape": "interval", "max_unknowns": 60}, tolerance=1e-7)
    with pytest.raises(
        app.ToleranceError, match=r"mostly from near x = \(0\.0.*max_unknowns = 60"
    ) as failure:
        app.solve(problem, tmp_path / "out")
    kept = app.load(tmp_path / "out")
    assert kept.summary["status"] == "failed" and kept.summary["dofs"] <= 60
    assert abs(kept.probes(1)[0] - layer(0.005, 1)) < kept.summary["total_error_estimate"]
    if remedy == "limit":
        solution = app.solve(problem.replace({"mesh.max_unknowns": 10_000}), tmp_path / "out", resume=True)
    else:
        advised = float(re.search(r"solver.tolerance = ([^,]+)", str(failure.value))[1])
        solution = app.solve(problem.replace({"solver.tolerance": advised}))
    assert solution.probes(1)[0] == pytest.approx(layer(0.005, 1), abs=solution.summary["tolerance"])


def test_short_of_memory_it_ends_likewise(monkeypatch):
    monkeypatch.setattr(refining, "most_unknowns", lambda comm, dimension: 220)
    with pytest.raises(app.ToleranceError, match="would not fit in memory") as failure:
        app.solve(beside_a_sink())
    assert failure.value.solution.summary["reached_time"] == 1


def test_the_limit_gives_status_3_and_one_message_on_two_ranks(tmp_path):
    words = ["run", "frap", "--out", "out", "--set", "mesh.max_unknowns=60", *QUIET]
    assert "best solution is kept" in only_message(cli(*words, cwd=tmp_path, ranks=2, status=3))


def test_an_interrupted_run_resumes_in_its_pass(tmp_path):
    def stop(progress):
        if progress.mesh_pass == 2 and progress.steps == 5:
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(KeyboardInterrupt):
        app.solve(beside_a_sink(), tmp_path / "out", progress=stop)
    seen, stored = [], app.load(tmp_path / "out").summary
    solution = app.solve(beside_a_sink(), tmp_path / "out", resume=True, progress=seen.append)
    assert (seen[0].mesh_pass, seen[0].unknowns) == (2, stored["dofs"]) and seen[0].steps >= stored[
        "steps"
    ] >= 5
    assert solution.probes(1)[0] == pytest.approx(layer(0.005, 1), abs=1e-5)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"mesh.adapt": "yes"}, "mesh.adapt"),
        ({"mesh.adapt": False}, "mesh.cells"),
        ({"mesh.adapt": "probes", "solver.norm": "l2"}, "norm"),
        ({"mesh.max_unknowns": 0}, "mesh.max_unknowns"),
        ({"mesh": {"shape": "point", "adapt": True}}, "point"),
    ],
)
def test_bad_input(overrides, words):
    with pytest.raises(app.InputError, match=words):
        app.solve(adaptive({"initial": 1}).replace(overrides))
