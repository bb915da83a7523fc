"""Each remedy in a message on bad input is followed, and works."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import app
from app.files.mesh_files import checks, read_mesh
from app.files.tables import read_series
from app.problem import limits
from app.problem.times import Times
from app.space.finite_elements import domain_of
from app.space.meshes import memory
from tests.mesh_writers import Entity, Model, unit_box, write_dolfinx_xdmf, write_gmsh, write_with_meshio
from tests.processes import QUIET, only_message

CASE = '[equation]\nalpha = 0.5\nfinal_time = 1\n[mesh]\nshape = "interval"\ncells = [4]\n'
X, T = 0.25, 0.5


def refusal(action, *arguments):
    with pytest.raises(app.InputError) as caught:
        action(*arguments)
    return str(caught.value)


@pytest.fixture
def case(tmp_path):
    """Reads the case above with keys overridden, and builds its mesh and conditions."""
    (tmp_path / "case.toml").write_text(CASE)
    (tmp_path / "dose.csv").write_text("t,v\n0,3\n1,3\n")
    (tmp_path / "short.csv").write_text("t,v\n0,3\n0.5,3\n")
    model = unit_box("line", 4)
    model.entities.append(Entity("vertex", np.array([[2]]), (5,)))
    write_gmsh(tmp_path / "line.msh", model)
    write_dolfinx_xdmf(tmp_path / "line.xdmf", unit_box("line"))

    def read(overrides):
        problem = app.read_case(tmp_path / "case.toml", {"signals.dose.file": "dose.csv"} | overrides)
        if problem.case.mesh.shape != "point":
            domain = domain_of(problem, MPI.COMM_WORLD)
            for word in (word for condition in problem.case.boundary for word in condition.on):
                domain.facets("on", word)
            for word in (name for name, region in problem.case.regions.items() if not region.where):
                domain.cells("regions", word)
        return problem

    return read


# The formula, the advice, the formula after it, and its value at X and T.
FORMULAS = [
    ("1 if x < t else 2", "write where(x < t, 1, 2)", "where(x < t, 1, 2)", 1),
    ("x > t ? 1 : 2", "where(condition, a, b)", "where(x > t, 1, 2)", 2),
    ("if(x > t, 1, 2)", "where(condition, a, b)", "where(x > t, 1, 2)", 2),
    ("conditional(x > t, 1, 2)", "where(condition, a, b)", "where(x > t, 1, 2)", 2),
    ("not x > t", "write (x > t) == 0", "(x > t) == 0", 1),
    ("~(x < t)", "write (x < t) == 0", "(x < t) == 0", 0),
    ("!(x > t)", "(condition) == 0", "(x > t) == 0", 1),
    ("(x > 0) & (t > 1)", "and, or", "(x > 0) and (t > 1)", 0),
    ("x > 0 | t > 1", "and, or", "x > 0 or t > 1", 1),
    ("x > 0 && t > 0", "and, or", "x > 0 and t > 0", 1),
    ("x > 1 || t > 0", "and, or", "x > 1 or t > 0", 1),
    ("np.sin(x)", "write sin without", "sin(x)", math.sin(X)),
    ("math.pi", "write pi without", "pi", math.pi),
    ("x[0]", "x, y and z", "x", X),
    ("|x - t|", "abs(s)", "abs(x - t)", 0.25),
    ("t // 0.2", "floor(a / b)", "floor(t / 0.2)", 2),
    ("2 * [x + t]", "round brackets", "2 * (x + t)", 1.5),
    ("e^{x}", "round brackets", "e^(x)", math.exp(X)),
    ("f(x, t) = x", "what follows the =", "x", X),
    ("lambda x, t: x", "what follows the colon", "x", X),
    ("(t = 0.75)", "compare with ==", "(t == 0.75)", 0),
    ("x <> t", "!=", "x != t", 1),
    ("x =< t", "<=", "x <= t", 1),
    ("3!", "gamma(n + 1)", "gamma(3 + 1)", 6),
    ("x.*t", "without a point", "x*t", X * T),
    ("\\sin(\\pi x)", "without LaTeX", "sin(pi*x)", math.sqrt(0.5)),
    ("√x", "sqrt(s)", "sqrt(x)", 0.5),
    ("2x", "products with *", "2*x", 0.5),
    ("2(x + 1)", "products with *", "2*(x + 1)", 2.5),
    ("x(1 - x)", "x * (...)", "x * (1 - x)", 0.1875),
    ("(x", "check the brackets", "(x)", X),
    ("0,5", "decimals with a point", "0.5", 0.5),
    ("True", "1 for true", "1", 1),
    ("", "give a value", "0", 0),
    ("x²²", "with ^", "x^22", X**22),
    ("x # depth", "after the closing quote", "x", X),
    ("ml(x, a=1)", "without names", "ml(x, 1)", math.exp(X)),
    ("ml(x, 11)", "0 < a <= 10", "ml(x, 10)", 1 + X / math.factorial(10)),
    ("log(x, 2)", "log(s) / log(base)", "log(x) / log(2)", -2),
    ("arcsin(t)", "did you mean 'asin'", "asin(t)", math.pi / 6),
    ("alhpa", "did you mean 'alpha'", "alpha", 0.5),
    ("sin", "write sin(...)", "sin(x)", math.sin(X)),
    ("dose", "write dose(t)", "dose(t)", 3),
    ("dose(t - 0.3)", "switch it off elsewhere with H", "H(t - 0.3) * dose(t - 0.3)", 3),
    ("floor(1e9 * t)", "switch less often", "floor(3 * t)", 1),
    ("-" * 200 + "x", "simplify it", "x", X),
    ("x" + " + x" * 30_000, "use a signal table", "dose(t)", 3),
]


def source_at(problem):
    return problem.materials[0].source.values(np.array([[X], [0], [0]]), Times(0.0, np.array([T])))[0, 0]


@pytest.mark.parametrize(("bad", "advice", "good", "value"), FORMULAS, ids=[row[0][:24] for row in FORMULAS])
def test_formulas(case, bad, advice, good, value):
    assert advice in refusal(case, {"equation.source": bad})
    assert source_at(case({"equation.source": good})) == pytest.approx(value)


FUNCTIONS = {
    "ln": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "exp2": np.exp2,
    "cbrt": np.cbrt,
    "square": np.square,
    "cot": lambda s: np.cos(s) / np.sin(s),
    "sec": lambda s: np.hypot(1, np.tan(s)),
    "csc": lambda s: np.hypot(1, 1 / np.tan(s)),
    "coth": lambda s: np.cosh(s) / np.sinh(s),
    "sech": lambda s: np.tanh(s) / np.sinh(s),
    "csch": lambda s: 2 / (np.exp(s) - np.exp(-s)),
    "erfcx": lambda s: np.exp(s * s) * math.erfc(s),
    "round": np.round,
    "sgn": np.sign,
    "arcsinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "lgamma": math.lgamma,
    "Heaviside": np.sign,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_other_programs(case, name):
    advised = refusal(case, {"equation.source": f"{name}(x)"}).partition("; write ")[2]
    s = 0.7 if name == "atanh" else 1.2
    assert source_at(case({"equation.source": advised, "parameters.s": s})) == pytest.approx(
        FUNCTIONS[name](s)
    )


@pytest.mark.parametrize(
    ("key", "text", "source"),
    [
        ("source", "gamma(1 + alpha) + t**alpha - u", 0),
        ("reaction", "1 + u", "gamma(1 + alpha) + (1 + t**alpha) * t**alpha"),
    ],
)
def test_a_term_moved_to_nonlinear_keeps_its_sign(case, key, text, source):
    point = {"mesh": {"shape": "point"}, "equation.source": source}
    advised = re.search('nonlinear = "(.*?)"', refusal(case, point | {f"equation.{key}": text}))[1]
    assert app.solve(case(point | {"equation.nonlinear": advised})).probes(1) == pytest.approx(1, abs=1e-4)


FILE = {"mesh": {"file": "line.msh"}}
# Overrides, the advice, and the overrides after it.
KEYS = [
    ({"equation.initial": "x + t"}, "put in a number", {"equation.initial": "x + 0"}),
    ({"equation.final_time": "x"}, "give a number", {"equation.final_time": 1}),
    ({"equation.source": "k"}, "define names in [parameters]", {"equation.source": "k", "parameters.k": 1}),
    ({"equation.source": "gamma"}, "in [parameters]", {"equation.source": "gamma", "parameters.gamma": 1}),
    ({"equation.source": True}, "a number or a formula", {"equation.source": 1}),
    ({"equation.advection": "[x, 1]"}, "list outside the quotes", {"equation.advection": ["x"]}),
    ({"equation.advection": [1, 2]}, "a list of 1 value", {"equation.advection": [1]}),
    ({"equation.diffusion": [1, 2]}, "1 lists of 1", {"equation.diffusion": [[1]]}),
    ({"equation.diffusion": [[1, 2]]}, "must be square", {"equation.diffusion": [[1]]}),
    ({"equation.source": lambda: 1}, "must take (x, t)", {"equation.source": lambda x, t: 1}),
    ({"equation.tolerance": 1}, "belongs in [solver]", {"solver.tolerance": 1}),
    ({"solver.tolerence": 1}, "did you mean 'tolerance'", {"solver.tolerance": 1}),
    ({"solver.strategy": "shfit"}, "did you mean 'shift'", {"solver.strategy": "shift"}),
    ({"solver.order": 9}, "from 1 to 8", {"solver.order": 8}),
    ({"solver.space_check": "yes"}, "true, false", {"solver.space_check": True}),
    ({"solver.weights": []}, "list positive numbers", {"solver.weights": [1]}),
    (
        {"solver.weights": [1], "equation.source": "H(t - 0.5)"},
        "2 breakpoints, counting t = 0; give one for each",
        {"solver.weights": [1, 1], "equation.source": "H(t - 0.5)"},
    ),
    ({"solver.breakpoints": [-1]}, "use 0 to final_time", {"solver.breakpoints": [0, 1]}),
    ({"solver.max_step": 1e-7}, "or max_steps", {"solver.max_step": 1e-7, "solver.max_steps": 2e7}),
    ({"solver.min_step": 2}, "below max_step and final_time", {"solver.min_step": 0.9}),
    (
        {"solver.strategy": "split", "equation.nonlinear": "u"},
        'use "shift"',
        {"solver.strategy": "shift", "equation.nonlinear": "u"},
    ),
    ({"output.times": [2]}, "use 0 to final_time = 1", {"output.times": [0, 1]}),
    ({"output.times": 0.5}, "a list of times", {"output.times": [0.5]}),
    ({"output.probes": [[0, 0]]}, "1 coordinate", {"output.probes": [[0]]}),
    ({"parameters": {"a": "b", "b": "a"}}, "one of the names a number", {"parameters": {"a": "b", "b": 1}}),
    ({"parameters.a-b": 1}, "letters, digits and _", {"parameters.a_b": 1}),
    ({"parameters.e": 1}, "choose another", {"parameters.e0": 1}),
    (
        {"signals.dose.file": "short.csv", "equation.source": "dose(t)"},
        "dose(t) uses 0 to final_time",
        {"equation.source": "dose(t)"},
    ),
    ({"signals.dose.file": "none.csv"}, "check the path", {}),
    ({"signals.dose.file": "."}, "path of a text file", {}),
    ({"boundary": {"on": "left"}}, "must be a list", {"boundary": [{"on": "left"}]}),
    ({"boundary[1].value": 1}, 'boundary=[{on="left", value=1}]', {"boundary": [{"on": "left", "value": 1}]}),
    ({"mesh.cells[2]": 3}, "from 1 to 1", {"mesh.cells[1]": 3}),
    ({"mesh.shape.name": "interval"}, "set it as a whole", {"mesh.shape": "interval"}),
    ({"boundary": [{"on": "lft"}]}, "did you mean 'left'", {"boundary": [{"on": "left"}]}),
    (
        {"boundary": [{"on": "left", "type": "neumann", "value": "2 * (1 - u)"}]},
        'use type = "robin"',
        {"boundary": [{"on": "left", "type": "robin", "coefficient": 2, "value": 2}]},
    ),
    (
        {"boundary": [{"on": "left", "coefficient": 1}]},
        'with type = "robin"',
        {"boundary": [{"on": "left", "coefficient": 1, "type": "robin"}]},
    ),
    (FILE | {"boundary": [{"on": 5}]}, "use one of left (3)", FILE | {"boundary": [{"on": ["left", 3]}]}),
    ({"regions.near.source": 1}, "physical groups", FILE | {"regions.near.source": 1}),
    ({"regions.near.source": 1}, 'where = "x < 1"', {"regions.near": {"where": "x < 1", "source": 1}}),
    (FILE | {"regions.naer.source": 1}, "did you mean 'near'", FILE | {"regions.near.source": 1}),
    ({"mesh.file": "line.msh"}, "either shape", FILE),
    ({"mesh": {"domain": "line.msh"}}, "use mesh.file", FILE),
    (FILE | {"mesh.cells": [2]}, "remove it", FILE),
    (FILE | {"mesh.cell_tags": "tags"}, "remove mesh.cell_tags", FILE),
    ({"mesh.cell_tags": "tags"}, "an XDMF file", {"mesh": {"file": "line.xdmf", "cell_tags": "tags"}}),
    ({"mesh": {"file": "line.h5"}}, "give the .xdmf", {"mesh": {"file": "line.xdmf"}}),
    ({"mesh": {"file": "."}}, "path of a .msh", FILE),
    ({"mesh": {"file": "none.msh"}}, "check the path", FILE),
    ({"mesh": {"file": "dose.csv"}}, "export the mesh as Gmsh 4.1", FILE),
    ({"mesh.cells": [2, 2]}, "a list of 1 number", {"mesh.cells": [2]}),
    ({"mesh.lower": [2]}, "must be above", {"mesh.lower": [2], "mesh.upper": [3]}),
    ({"mesh.lower": [1e10], "mesh.upper": [1e10 + 1]}, "shift or rescale", {"mesh.lower": [0]}),
    ({"mesh": {"shape": "point"}, "equation.diffusion": 2}, "another shape", {"equation.diffusion": 2}),
]


@pytest.mark.parametrize(("bad", "advice", "good"), KEYS, ids=[row[1] for row in KEYS])
def test_keys(case, bad, advice, good):
    assert advice in refusal(case, bad)
    case(good)


def test_too_many_breakpoints(case, monkeypatch):
    monkeypatch.setattr(limits, "BREAKPOINTS", 10)
    switches = {
        "equation.source": "floor(8*t)",
        "equation.nonlinear": "floor(7*t) * u",
        "solver.weights": [1] * 9,
    }
    assert "shorten final_time" in refusal(case, switches)
    assert len(case(switches | {"equation.final_time": 0.5}).breakpoints) == 7


def test_a_mesh_that_does_not_fit(case, monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda comm: 3e6)
    message = refusal(case, {"mesh.cells": [900]})
    assert "fewer cells or a lower degree" in message and "more nodes" in message
    case({"mesh.cells": [float(re.search(r"well under (\S+) unknowns", message)[1]) // 4]})
    case({"mesh.cells": [900], "mesh.degree": 1})
    monkeypatch.setattr(memory, "_available", lambda comm: 3e20)
    case({"mesh.cells": [900]})
    assert "more nodes" not in refusal(case, {"mesh.cells": [1e10]})


# Lines at the end of a case file, the advice, and the lines after it.
TOML = [
    ("[solver]\nnorm = “l2”", "straight ones", '[solver]\nnorm = "l2"'),
    ("[solver]\nnorm = l2", "words in quotes", '[solver]\nnorm = "l2"'),
    ("[solver]\ntolerance = 0,1", "with a point", "[solver]\ntolerance = 0.1"),
    ("[solver]\ntolerance = .1", ".5 as 0.5", "[solver]\ntolerance = 0.1"),
    ("[solver]\ntolerance: 1", "key = value", "[solver]\ntolerance = 1"),
    ("[output]\nreport = False", "lower case", "[output]\nreport = false"),
    ("[output]\ntimes = [1", "close each bracket", "[output]\ntimes = [1]"),
    ('[signals.s]\nfile = ".\\s.csv"', "paths with /", '[signals.s]\nfile = "./s.csv"'),
    ("cells = [2]", "each key and table once", ""),
    ("[boundary]\non = 1\n[boundary]\non = 2", "[[boundary]]", "[[boundary]]\non = 1\n[[boundary]]\non = 2"),
    ("[boundary]\non = 1", "[[boundary]]", "[[boundary]]\non = 1"),
    ("```", "remove the lines", ""),
    ("\x01", "save it as UTF-8", ""),
    ("#" * 5_000_000, "a smaller file", ""),
]


@pytest.mark.parametrize(("bad", "advice", "good"), TOML, ids=[row[1] for row in TOML])
def test_case_files(tmp_path, bad, advice, good):
    (tmp_path / "s.csv").write_text("0,1\n1,1")
    (path := tmp_path / "case.toml").write_text(CASE + bad + "\n")
    assert advice in refusal(app.read_case, path)
    path.write_text(CASE + good + "\n")
    assert app.read_case(path).alpha == 0.5


GOOD = "t,v\n0,1500\n2,3"
# A table and its keys, the advice, and the table or the keys after it. Each then says what GOOD does.
TABLES = [
    ("t;v\n0;1,500\n2;3", {}, 'set decimal = "."', {"decimal": "."}),
    ("t;v\n0;1.500\n2;3", {}, 'or decimal = ","', {"decimal": ","}),
    ("t;v\n0;1500,0\n2;3", {"decimal": "."}, "correct the number or the key", {"decimal": ","}),
    ("t;v\n0;1500,0\n2;3.0", {}, "one mark throughout", "t;v\n0;1500,0\n2;3,0"),
    ("0,1500,7\n2,3,7", {}, 'set decimal = "." if not', {"decimal": "."}),
    ("0,1500,0\n2,3,0", {}, "with semicolons", "0;1500,0\n2;3,0"),
    ("t,v\n0,1500,0\n2,3", {}, "decimals with points", "t,v\n0,1500.0\n2,3"),
    ("v,t\n1500,0\n3,2", {}, 'set time = "t" and value', {"time": "t", "value": "v"}),
    ("depth,time\n0,1500\n2,3", {}, 'or time = "depth"', {"time": "depth"}),
    ("v,t\n1500,0\n3,2", {"time": "t"}, "set both time and value", {"time": "t", "value": "v"}),
    (",a,v\n1,0,1500\n2,2,3", {"time": "a"}, "set value", {"time": "a", "value": "v"}),
    ("t,dose\n0,1500\n2,3", {"value": "dos"}, "did you mean 'dose'", {"value": "dose"}),
    ("0,1500\n2,3", {"value": "v"}, "add one", GOOD),
    ("0,1500\n2,3", {"value": "v"}, "or remove value", {}),
    ("t,v,v\n0,1500,1\n2,3,1", {"value": "v"}, "rename all but one", "t,v,w\n0,1500,1\n2,3,1"),
    ("t,v\n2,3\n0,1500", {}, "sort the rows", GOOD),
    ("t,v\n0,1500\n0,1\n2,3", {}, "one row for each time", GOOD),
    ("t,v\n0,1500\n1,NaN\n2,3", {}, "delete the row", GOOD),
    ("t,v\n0,1500\n1,low\n2,3", {}, "put # before the row", "t,v\n0,1500\n#1,low\n2,3"),
    ("7,run\nt,v\n0,1500\n2,3", {}, "put # before it", "#7,run\nt,v\n0,1500\n2,3"),
    ("t,v\n0,1e999\n2,3", {}, "correct it", GOOD),
    ("t,v\n10:00,1500\n10:02,3", {}, "time elapsed", GOOD),
    ("t,v\n0,1500", {}, "at least 2", GOOD),
    ("v\n1500\n3", {}, "a column of times", GOOD),
    ("t,v", {}, "a column of times", GOOD),
    ("PK\x03\x04", {}, "save it as text or CSV", GOOD),
]


@pytest.mark.parametrize(("bad", "keys", "advice", "mended"), TABLES, ids=[row[2] for row in TABLES])
def test_tables(tmp_path, bad, keys, advice, mended):
    def read(text, keys):
        (tmp_path / "table.csv").write_text(text)
        return read_series(tmp_path / "table.csv", *map(keys.get, ("time", "value", "decimal")))

    assert advice in refusal(read, bad, keys)
    series = read(mended, keys) if isinstance(mended, str) else read(bad, mended)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 2], [1500, 3])


def one(kind, count):
    return Model(unit_box("hexahedron", 3).points, [Entity(kind, np.arange(count)[None])])


def moved(kind, matrix):
    model = unit_box(kind)
    return replace(model, points=model.points @ np.array(matrix, dtype=float))


SQUARE, CUBE = unit_box("triangle"), unit_box("hexahedron")
UPRIGHT = [[1, 0, 0], [0, 0, 1], [0, 1, 0]]
MESHES = [
    (replace(SQUARE, entities=SQUARE.entities + unit_box("quad").entities), "only triangles", SQUARE),
    (one("wedge", 6), "tetrahedra or hexahedra", CUBE),
    (one("hexahedron64", 64), "order 2 or lower", CUBE),
    (one("quad8", 8), "complete cells", unit_box("quad")),
    (one("vertex", 1), "generate the mesh", SQUARE),
    (moved("triangle", UPRIGHT), "in a plane z = constant", replace(SQUARE, points=SQUARE.points + 5)),
    (moved("triangle", UPRIGHT), "mesh the inside too", unit_box("tetra")),
    (moved("line", [[0, 1, 0], [1, 0, 0], [0, 0, 1]]), "along the x axis", unit_box("line")),
    (moved("triangle", np.diag([1, 0, 0])), "repair the geometry", SQUARE),
    (moved("triangle", np.diag([1, np.nan, 0])), "repair the mesh", SQUARE),
]


@pytest.mark.parametrize(("bad", "advice", "good"), MESHES, ids=[row[1] for row in MESHES])
def test_meshes(tmp_path, bad, advice, good):
    assert advice in refusal(read_mesh, write_gmsh(tmp_path / "box.msh", bad))
    assert read_mesh(write_gmsh(tmp_path / "box.msh", good)).points.shape[1] == good.dimension


@pytest.mark.parametrize(
    ("name", "old", "new", "advice"),
    [
        ("box.msh", "4.1 0", "4 0", "save it as version 4.1"),
        ("box.msh", "$EndElements", "", "export it again"),
        ("box.msh", "Elements", "Notes", "mesh it and save it again"),
        ("box.xdmf", 'Format="XML"', 'Format="Binary"', "inline XML data"),
        ("box.xdmf", '"XY"', '"X_Y"', "as XY or XYZ"),
        ("box.xdmf", "Triangle", "Polygon", "use lines, triangles"),
        ("box.xdmf", "Geometry", "Notes", "the file that holds the mesh"),
        ("box.xdmf", "<xi:include", "<Geometry/><xi:include", "each mesh to a file of its own"),
        ("box.xdmf", "Xdmf", "VTKFile", "export the mesh as"),
    ],
)
def test_mesh_formats(tmp_path, name, old, new, advice):
    path = tmp_path / name
    good = (
        write_gmsh(path, SQUARE) if path.suffix == ".msh" else write_dolfinx_xdmf(path, SQUARE, True)
    ).read_text()
    path.write_text(good.replace(old, new))
    assert advice in refusal(read_mesh, path)
    path.write_text(good)
    assert len(read_mesh(path).cells) == 8


def test_a_facet_file_without_tags_and_a_mesh_file_that_is_too_large(tmp_path, monkeypatch):
    path = write_with_meshio(tmp_path / "box.xdmf", SQUARE, [2])
    facets = write_with_meshio(tmp_path / "box_facets.xdmf", SQUARE, [2])
    assert "or remove the file" in refusal(read_mesh, path)
    facets.unlink()
    assert len(read_mesh(path).regions) == 2
    monkeypatch.setattr(checks, "MAX_FILE_BYTES", 2000)
    assert "a coarser mesh" in refusal(read_mesh, write_gmsh(path, unit_box("triangle", 20)))
    assert len(read_mesh(write_gmsh(path, SQUARE)).cells) == 8


RUN = ["run", "case.toml", *QUIET]
COMMANDS = [
    (["case.toml"], "write run case.toml", RUN),
    (["chek", "case.toml"], "did you mean 'check'", ["check", "case.toml"]),
    (["check"], "see subdiffx check --help", ["check", "--help"]),
    (["check", "paper-jump"], "did you mean 'paper-jumps'", ["check", "paper-jumps"]),
    (["examples", "tablett"], "did you mean 'tablet'", ["examples", "tablet"]),
    ([*RUN, "--set", "tolerance"], "solver.tolerance=1e-6", [*RUN, "--set", "solver.tolerance=1e-6"]),
    ([*RUN, "--resume"], "add --out DIR", [*RUN, "--resume", "--out", "out"]),
    (
        [*RUN, "--set", "equation.initial=log(x - 0.5)"],
        "switch it off there with H",
        [*RUN, "--set", "equation.initial=H(x - 0.6) * log(x - 0.5)"],
    ),
]


@pytest.mark.parametrize(("bad", "advice", "good"), COMMANDS, ids=[row[1] for row in COMMANDS])
def test_commands(command, tmp_path, bad, advice, good):
    (tmp_path / "case.toml").write_text(CASE)
    assert advice in only_message(command(*bad))
    assert command(*good).returncode == 0
