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
