"""Data that fall between the quadrature points or the nodes are integrated, or warned of."""

import math
import re

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes
from mpi4py import MPI

import app
from app.parallel import Resources
from app.space.discretisation import FROM_SCRATCH
from app.space.finite_elements import Parts, domain_of
from app.space.meshes.elements import Elements
from tests.answers import on_mesh
from tests.processes import script

CLOSED = [{"on": "all", "type": "neumann"}]
SMALL = "1000 * (abs(x - 0.53) < 0.0005)"
KINDS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
CENTRE = (0.53, 0.41, 0.67)


def unit_mesh(kind, cells=4, is_bent=False):
    size, comm = KINDS[kind], MPI.COMM_WORLD
    if size == 1:
        return meshes.create_unit_interval(comm, cells)
    create = meshes.create_unit_square if size == 2 else meshes.create_unit_cube
    mesh = create(comm, *[cells] * size, meshes.to_type(kind))
    if is_bent:
        x = mesh.geometry.x
        x[:, 0] += 0.08 * np.sin(np.pi * x[:, :size]).prod(axis=1)
    return mesh


def on_own_mesh(mesh, degree=2, **equation):
    equation = {"alpha": 0.5, "final_time": 1} | equation
    return app.Problem(equation=equation, mesh={"domain": mesh, "degree": degree}, boundary=CLOSED)


def assembled(problem):
    """The warnings, and the integrals of the initial value and of x times it."""
    with Resources() as resources:
        elements = Elements(domain_of(problem, MPI.COMM_WORLD), problem.case.mesh.degree)
        operators = (parts := Parts(problem, elements, resources, FROM_SCRATCH)).operators[0]
        load = operators.whole_mass(parts.loads[0].initial()[None])[0]
        return operators.data_checks.warnings, *map(
            elements.comm.allreduce, (load.sum(), load @ elements.nodes[0])
        )


def keys_that_jump_on_faces(problem):
    """No other warning is allowed."""
    warnings = assembled(problem)[0]
    assert all("jumps on a cell face" in warning for warning in warnings)
    return [warning.split()[0] for warning in warnings]


def only_warning(problem, key):
    """The place that it names."""
    (warning,) = assembled(problem)[0]
    assert warning.startswith(key + " ") and warning.endswith(".") and not re.search(r"\bbound\b", warning)
    return [float(number) for number in re.search(r"x = \((.*?)\)", warning)[1].split(",")]


def squared_distance(size):
    return " + ".join(f"({name} - {at})**2" for name, at in zip("xyz"[:size], CENTRE, strict=False))


@pytest.mark.parametrize("source", [SMALL, lambda x: 1000 * (abs(x[0] - 0.53) < 0.0005)])
def test_a_source_between_the_quadrature_points(source):
    solution = app.solve(
        on_mesh({"source": source}, [20], solver={"tolerance": 1e-6}, probes=[[0]], boundary=CLOSED)
    )
    assert solution.totals(1)["integral"] == pytest.approx(1 / math.gamma(1.5), abs=2e-6)
    assert solution.probes(1)[0] == pytest.approx(1.073888, abs=2e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("feature", ["box", "slab", "ball", "gaussian"])
def test_small_features_keep_their_mass_and_place(kind, feature):
    size, radius = KINDS[kind], 1e-3
    sides = [f"(abs({name} - {at}) < {radius})" for name, at in zip("xyz"[:size], CENTRE, strict=False)]
    formula, mass, accuracy = {
        "box": (" * ".join(sides), (2 * radius) ** size, 1e-9),
        "slab": ("abs(x - 0.53) < 1e-7", 2e-7, 1e-7),
        "ball": (
            f"{squared_distance(size)} < {radius}**2",
            (2, math.pi, 4 * math.pi / 3)[size - 1] * radius**size,
            (1e-9, 2e-5, 3e-4)[size - 1],
        ),
        "gaussian": (
            f"exp(-({squared_distance(size)}) / {radius}**2)",
            (math.pi**0.5 * radius) ** size,
            1e-5,
        ),
    }[feature]
    warnings, found, moment = assembled(on_own_mesh(unit_mesh(kind), initial=formula))
    assert warnings == []
    assert (found / mass, moment / found) == pytest.approx((1, 0.53), rel=accuracy)


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_cells_that_are_not_affine(kind):
    size = KINDS[kind]
    formula = f"exp(-1e5 * ({squared_distance(size)}))"
    warnings, found, _ = assembled(on_own_mesh(unit_mesh(kind, is_bent=True), initial=formula))
    assert warnings == [] and found == pytest.approx((math.pi / 1e5) ** (size / 2), rel=5e-5)


@pytest.mark.parametrize(
    ("formula", "integral"),
    [
        ("300 + x + 0.01 * exp(-1e8 * (x - 0.53)**2)", 300.5 + 1e-6 * math.pi**0.5),
        ("1 / (1 + 1e10 * (x - 0.53)**2)", 1e-5 * (math.atan(0.47e5) + math.atan(0.53e5))),
        ("1 / cosh(1e5 * (x - 0.53))**2", 2e-5),
        ("tanh(1e6 * (x - 0.53)) - tanh(1e6 * (x - 0.5301))", 2e-4),
        ("max(0, 1 - 1e5 * abs(x - 0.53))", 1e-5),
        ("H(1e-8 - (x - 0.53)**2) * sqrt(1e-8 - (x - 0.53)**2)", math.pi / 2 * 1e-8),
        ("mod(37 * x, 1) < 1e-4", 1e-4),
        ("sin(1000 * pi * x)**2", 0.5),
        ("x**20000", 1 / 20001),
        ("abs(x - 0.53)**-0.25", (0.53**0.75 + 0.47**0.75) / 0.75),
        ("1e9 * (x < 1e-9)", 1),
    ],
)
def test_other_ways_to_write_a_narrow_feature(formula, integral):
    warnings, found, _ = assembled(on_mesh({"initial": formula}, [20], boundary=CLOSED))
    assert warnings == [] and found == pytest.approx(integral, rel=1e-12 if integral > 100 else 1e-7)


def test_a_table_in_space(tmp_path):
    (tmp_path / "profile.csv").write_text("depth,value\n0,0\n0.53,1000\n0.531,0\n1,0\n")
    tables = {"signals": {"profile": {"file": "profile.csv"}}, "folder": tmp_path, "boundary": CLOSED}
    assert assembled(on_mesh({"initial": "profile(x)"}, [20], **tables))[1] == pytest.approx(1, rel=1e-10)


def test_callables_and_ufl_are_sampled_densely():
    mesh = unit_mesh("triangle", 8)
    x = ufl.SpatialCoordinate(mesh)

    def well(x):
        return (x[0] - 0.53) ** 2 + (x[1] - 0.41) ** 2 < 0.003**2

    warnings, found, _ = assembled(on_own_mesh(mesh, initial=well))
    assert warnings == [] and found == pytest.approx(math.pi * 0.003**2, rel=1e-4)
    squares = (x[0] - 0.53) ** 2 + (x[1] - 0.41) ** 2
    warnings, found, _ = assembled(on_own_mesh(mesh, initial=ufl.exp(-1e4 * squares)))
    assert warnings == [] and found == pytest.approx(math.pi / 1e4, rel=1e-5)
    disc = on_own_mesh(mesh, initial=ufl.conditional(squares < 0.003**2, 1, 0))
    assert only_warning(disc, "equation.initial") == pytest.approx([0.53, 0.41], abs=1 / 8)
    warnings, found, _ = assembled(on_own_mesh(mesh, initial=f"{squared_distance(2)} < 0.003**2"))
    assert warnings == [] and found == pytest.approx(math.pi * 0.003**2, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("formula", ["x * (1 - x)", "1 + (x > 0.5) + 3 * (abs(x - 0.5) <= 0.25)"])
def test_polynomials_and_jumps_on_faces_keep_the_usual_rule(kind, formula):
    problem = on_own_mesh(unit_mesh(kind), source=formula)
    with Resources() as resources:
        elements = Elements(domain_of(problem, MPI.COMM_WORLD), 2)
        operators, source = (
            Parts(problem, elements, resources, FROM_SCRATCH).operators[0],
            problem.materials[0].source,
        )
        values = elements.sample_scalar(source, operators.coefficients.points, elements.cells)
        usual, careful = (
            operators.load(elements.cells, v) for v in (values, operators.sampled(source, elements.cells))
        )
        assert careful == pytest.approx(usual, abs=1e-16)


def test_a_budget_that_runs_out():
    def sheet(width):
        source = f"exp(-((x - 0.53) / {width})**2) / {width}"
        return on_mesh({"initial": source}, [3, 3, 3], 2, boundary=CLOSED)

    assert only_warning(sheet(1e-7), "equation.initial")[0] == pytest.approx(0.53, abs=0.03)
    warnings, found, _ = assembled(sheet(0.02))
    assert warnings == [] and found == pytest.approx(math.pi**0.5, rel=1e-4)


def test_a_source_whose_integral_is_infinite():
    assert only_warning(on_mesh({"source": "1 / abs(x - 0.53)"}), "equation.source") == pytest.approx([0.53])


BAND = "(abs(x - 0.53) < 0.005)"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("diffusion", f"where({BAND}, 1e-4, 1)"),
        ("diffusion", "1 + x - 0.999 * exp(-1e5 * (x - 0.53)**2)"),
        ("diffusion", "1 + (x > 0.53)"),
        ("diffusion", lambda x: np.where(abs(x[0] - 0.53) < 0.005, 1e-4, 1)),
        ("advection", [f"1 + 50 * {BAND}"]),
        ("reaction", f"100 * {BAND}"),
        ("nonlinear", f"{BAND} * u * (1 - u)"),
        ("nonlinear", lambda x, t, u: (abs(x[0] - 0.53) < 0.005) * u**2),
        ("source", f"{BAND} * cos(x * t)"),
        ("source", "pulse(t, 0.2, 0.21) * exp(-1e5 * (x - 0.53 - t / 1000)**2)"),
        ("source", lambda x, t: (abs(x[0] - 0.53) < 0.005) * t),
    ],
)
def test_sampled_data_are_warned_of_until_the_mesh_resolves_them(key, value):
    assert only_warning(on_mesh({key: value}, [10]), f"equation.{key}") == pytest.approx([0.53], abs=0.06)
    stays_whole = callable(value) and key != "diffusion"
    assert keys_that_jump_on_faces(on_mesh({key: value}, [600])) == [f"equation.{key}"] * stays_whole


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("barrier", ["abs(x - 0.53) < 1e-7", "abs(x**2 + y**2 - 0.53**2) < 1e-7"])
def test_a_very_thin_barrier(kind, barrier):
    place = only_warning(
        on_own_mesh(unit_mesh(kind), diffusion=f"where({barrier}, 1e-9, 1)"), "equation.diffusion"
    )
    assert (math.hypot(*place[:2]) if "y" in barrier else place[0]) == pytest.approx(0.53, abs=0.05)


@pytest.mark.parametrize(
    ("entry", "key"),
    [
        ({"value": BAND}, "value"),
        ({"type": "robin", "coefficient": 1, "value": f"{BAND} * H(t - 0.5)"}, "value"),
        ({"type": "neumann", "value": lambda x, t: (abs(x[0] - 0.53) < 0.005) * t}, "value"),
        ({"type": "robin", "coefficient": f"1 + 100 * {BAND}"}, "coefficient"),
    ],
)
def test_a_small_patch_on_the_boundary(entry, key):
    def problem(cells):
        return on_mesh({}, cells, boundary=[{"on": "top"} | entry])

    assert only_warning(problem([5, 2]), f"boundary[1].{key}") == pytest.approx([0.53, 1], abs=0.01)
    assert only_warning(problem([5, 2, 2]), f"boundary[1].{key}")[:2] == pytest.approx([0.53, 1], abs=0.01)
    assert keys_that_jump_on_faces(problem([600, 2])) == [f"boundary[1].{key}"] * ("type" in entry)


@pytest.mark.parametrize("kind", list(KINDS)[1:])
@pytest.mark.parametrize(
    ("value", "inflow"),
    [("1000 * (abs(x - 0.53) < 0.0005)", 1), ("x <= 0.5", 0.5), (lambda x: abs(x[0] - 0.53) < 0.05, 0.1)],
)
def test_an_inlet_supplies_its_whole_flux(kind, value, inflow):
    inlet = {"on": "top", "type": "neumann", "value": value}
    problem = on_own_mesh(unit_mesh(kind, 2)).replace(
        {"boundary": [*CLOSED, inlet], "solver.space_check": False}
    )
    accuracy = 2e-4 if isinstance(value, str) else 1e-3
    assert app.solve(problem).totals(1)["integral"] == pytest.approx(inflow / math.gamma(1.5), rel=accuracy)


def test_boundary_values_that_are_zero_but_for_rounding():
    mesh = unit_mesh("triangle")
    mesh.geometry.x[:, 0] += 0.3 * mesh.geometry.x[:, 1]
    boundary = [{"on": "all", "value": lambda x: np.sin(np.pi * (x[0] - 0.3 * x[1])) * np.sin(np.pi * x[1])}]
    assert assembled(on_own_mesh(mesh).replace({"boundary": boundary}))[0] == []


@pytest.mark.parametrize(
    ("value", "jumps"),
    [
        ("2 + sin(pi*x) * cos(3*y)", False),
        ("0.01 + x", False),
        ("1 + exp(-20 * ((x - 0.3)**2 + y**2))", False),
        ("1 + (x > 0.3) + (y <= 0.7) * x", True),
        ("1 + (x > y)", True),
        ("1 + floor(10 * x)", True),
        ("1 + (x > 0.300000000001)", True),
        ("1 + abs(x - 0.55)", False),
        (lambda x: 2 + np.sin(np.pi * x[0]) + (x[1] > 0.3), True),
    ],
)
def test_no_false_alarms(value, jumps):
    equation = dict.fromkeys(["diffusion", "reaction", "source", "initial"], value)
    if isinstance(value, str):
        equation |= {"nonlinear": f"({value}) * u**3", "source": f"({value}) * cos(x * t)"}
    boundary = [
        {"on": "all", "type": "robin", "coefficient": value, "value": value},
        {"on": "top", "value": value},
    ]
    of_robin = ["boundary[1].coefficient", "boundary[1].value"]
    assert keys_that_jump_on_faces(on_mesh(equation, [10, 10], 1, boundary=boundary)) == of_robin * jumps


@pytest.mark.parametrize("term", ["sin(x * u)", "x * exp(u**2)", "(1 + x) * uptake(u)"])
def test_values_of_u_that_no_solution_has_raise_no_alarm(tmp_path, term):
    (tmp_path / "uptake.csv").write_text("u,rate\n-1,0\n1,2\n")
    tables = {"signals": {"uptake": {"file": "uptake.csv", "hold": "linear"}}, "folder": tmp_path}
    assert assembled(on_mesh({"nonlinear": term}, **tables))[0] == []


@pytest.mark.parametrize("name", ["allen-cahn", "moving-2d", "paper-jumps", "tablet", "tracer"])
def test_the_examples_give_no_warning(name):
    assert assembled(app.read_case(name))[0] == []


def test_several_ranks_agree_with_one(tmp_path):
    code = """
        from mpi4py import MPI
        from tests.space.test_small_data import *

        ball = f"{squared_distance(2)} < 1e-6"
        warnings, mass, _ = assembled(on_mesh({"initial": ball}, [4, 4], boundary=CLOSED))
        assert warnings == [] and abs(mass / (math.pi * 1e-6) - 1) < 2e-5
        # One cell, so that a rank owns none.
        band = lambda x: 1 + 99 * (abs(x[0] - 0.53) < 0.005)
        for value in (f"1 + 99 * {BAND}", band):
            problem = on_mesh({"initial": value, "diffusion": value}, [1], boundary=CLOSED)
            assert abs(assembled(problem)[1] - 1.99) < 1e-8
            assert abs(only_warning(problem, "equation.diffusion")[0] - 0.53) < 0.005
        inlet = {"on": "top", "type": "neumann", "value": SMALL}
        changes = {"boundary": [*CLOSED, inlet], "solver": {"space_check": False, "tolerance": 0.01}}
        problem = on_own_mesh(unit_mesh("triangle")).replace(changes)
        assert abs(app.solve(problem).totals(1)["integral"] - 1 / math.gamma(1.5)) < 0.01
        for value in (BAND, band):
            problem = on_mesh({}, [5, 5], boundary=[{"on": "top", "value": value}])
            first, second = MPI.COMM_WORLD.allgather(assembled(problem)[0])
            assert first == second and len(first) == 1
    """
    script(code, tmp_path, ranks=2)
