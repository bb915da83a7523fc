"""The cache of compiled forms and expressions, after kills, races and damage."""

import time

import numpy as np
import pytest
import ufl
from dolfinx import jit, mesh
from mpi4py import MPI

import app
from app.space import form_cache
from tests.processes import finish, kill, start

# Prints the integral of x over (0, 1), and x at the middle.
COMPILES = """
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh
from app.space import form_cache
from app.space.algebra.compilation import compiled_form

line = mesh.create_unit_interval(MPI.COMM_SELF, 1)
x, v = ufl.SpatialCoordinate(line)[0], ufl.TestFunction(fem.functionspace(line, ("Lagrange", 1)))
middle = form_cache.expression(MPI.COMM_SELF, x, np.array([[0.5]]), "x").eval(line, np.zeros(1, np.int32))
print(round(fem.assemble_vector(compiled_form(x * v * ufl.dx)).array.sum(), 9), middle.item())
"""


def test_a_kill_while_compiling_and_then_a_race(tmp_path):
    environment = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TMPDIR": str(tmp_path)}
    first = start(["-c", COMPILES], tmp_path, env=environment | {"CC": "sleep 100"})
    while not any(path.stat().st_size for path in tmp_path.glob("*/*.c")):
        assert first.poll() is None
        time.sleep(0.02)
    kill(first)
    for process in [start(["-c", COMPILES], tmp_path, env=environment) for _ in range(2)]:
        assert finish(process).stdout == "0.5 0.5\n"
    assert [path.suffix for path in tmp_path.glob("cache/*/*/*")] == [".zip"] * 2


@pytest.fixture
def line(tmp_path, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "cache", ""))
    return mesh.create_unit_interval(MPI.COMM_SELF, 1)


def x_at(line, points):
    compiled = form_cache.expression(MPI.COMM_SELF, ufl.SpatialCoordinate(line)[0], points[:, None], "x")
    return compiled.eval(line, np.zeros(1, np.int32)).ravel()


def test_a_damaged_entry_is_replaced_and_then_needs_no_compiler(line, tmp_path, monkeypatch):
    x_at(line, np.array([0.25]))
    (entry,) = tmp_path.glob("cache/*/*")
    entry.write_bytes(entry.read_bytes()[:2000] + bytes(1000) + entry.read_bytes()[3000:])
    assert x_at(line, np.array([0.25])) == 0.25
    monkeypatch.setenv("CC", "false")
    assert x_at(line, np.array([0.25])) == 0.25
    with pytest.raises(app.InputError, match="install a C compiler"):
        x_at(line, np.array([0.75]))


def test_many_points_that_differ_only_in_the_middle_and_a_cache_that_cannot_be_written(line, tmp_path):
    (tmp_path / "cache").touch()
    points = np.linspace(0, 1, 1001)
    for points[500] in (0.1, 0.9):
        assert x_at(line, points) == pytest.approx(points)
