import ast

import pytest

from tests.processes import ROOT

LAYERS = ["examples", "files", "problem", "stepping", "space", "results", "runs", "studies", "cli"]


def imported_by(package):
    for path in (ROOT / "app" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    above = tuple(f"app.{layer}" for layer in LAYERS[LAYERS.index(package) + 1 :])
    assert not [name for name in imported_by(package) if name.startswith(above)]


@pytest.mark.parametrize("package", ["problem", "stepping"])
def test_the_method_in_time_knows_nothing_of_dolfinx(package):
    assert not [
        name for name in imported_by(package) if name.startswith(("dolfinx", "petsc4py", "ufl", "mpi4py"))
    ]


ROOMS = ["meshes", "algebra", "fine_data", "assembly", "measures", "solvers", "stability"]


@pytest.mark.parametrize("room", ROOMS)
def test_the_rooms_of_space_import_one_way_and_never_see_the_whole_problem(room):
    above = tuple(f"app.space.{other}" for other in ROOMS[ROOMS.index(room) + 1 :])
    assert not [
        name for name in imported_by(f"space/{room}") if name.startswith(above) or name.endswith(".Problem")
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
        for node in ast.walk(ast.parse(path.read_text()))
        if is_foreign(node)
    }
    assert found == {"problem._read", "other._resolved"}  # within their own classes
