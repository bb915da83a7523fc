import ast
from functools import cache
from graphlib import TopologicalSorter

import pytest

from tests.processes import ROOT

LAYERS = ["examples", "files", "problem", "stepping", "space", "results", "runs", "studies", "cli"]


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def imported_in(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_by(package):
    return [name for path in (ROOT / "app" / package).rglob("*.py") for name in imported_in(path)]


def test_every_package_has_its_layer():
    assert {path.parent.name for path in (ROOT / "app").glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("package", LAYERS[:-1])
def test_imports_run_one_way(package):
    above = tuple(f"app.{layer}" for layer in LAYERS[LAYERS.index(package) + 1 :])
    assert not [name for name in imported_by(package) if name.startswith(above)]


def test_the_command_line_leaves_the_numerics_to_the_layers_below():
    numerics = ("app.space", "app.stepping", "dolfinx", "petsc4py", "ufl", "numpy", "scipy")
    assert not [name for name in imported_by("cli") if name.startswith(numerics)]


def test_only_the_command_line_prints():
    printing = {
        path.relative_to(ROOT).parts[1]
        for path in (ROOT / "app").rglob("*.py")
        for node in nodes_of(path)
        if isinstance(node, ast.Name | ast.Attribute)
        and ast.unparse(node) in ("print", "sys.stdout", "sys.stderr")
    }
    assert printing == {"cli"}


def test_no_import_circle():
    """Imports inside functions and for type checking count too. `app` itself only hands on public names."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "app").rglob("*.py")
    }
    del paths["app"]
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imported_in(path)} - {module}
        for module, path in paths.items()
    }
    assert "app.runs.judging" in graph["app.runs.driver"]
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the circle


@pytest.mark.parametrize("package", ["problem", "stepping"])
def test_the_method_in_time_knows_nothing_of_dolfinx(package):
    assert not [
        name for name in imported_by(package) if name.startswith(("dolfinx", "petsc4py", "ufl", "mpi4py"))
    ]


SUBPACKAGES = ["meshes", "algebra", "fine_data", "assembly", "measures", "solvers", "stability"]


@pytest.mark.parametrize("subpackage", SUBPACKAGES)
def test_the_subpackages_of_space_import_one_way_and_never_see_the_whole_problem(subpackage):
    above = tuple(f"app.space.{other}" for other in SUBPACKAGES[SUBPACKAGES.index(subpackage) + 1 :])
    assert not [
        name
        for name in imported_by(f"space/{subpackage}")
        if name.startswith(above) or name.endswith(".Problem")
    ]


def test_no_module_reads_another_objects_private_members():
    def is_foreign(node):
        is_private = (
            isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")
        )
        of_named_tuples = ("_replace", "_asdict", "_fields", "_make")
        return (
            is_private
            and node.attr not in of_named_tuples
            and ast.unparse(node.value) not in ("self", "cls", "super()")
        )

    found = {
        ast.unparse(node)
        for path in (ROOT / "app").rglob("*.py")
        for node in nodes_of(path)
        if is_foreign(node)
    }
    within_their_own_classes = {"problem._read", "other._resolved"}
    # DOLFINx has no public way to give a space another dofmap, which the nodes of reservoirs need.
    assert found == within_their_own_classes | {"space._cpp_object"}
