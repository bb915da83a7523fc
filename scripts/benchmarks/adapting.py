"""What adapting the mesh costs, and what it saves against uniform meshes."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from mpi4py import MPI

import app
from scripts.audit.description import Array
from scripts.audit.total.checking import largest_error
from scripts.audit.total.known import Exact

_ERROR = 1e-3
# Uniform meshes are tried until one takes this many times as long as adapting.
_PATIENCE = 20
_LEAN = {"output.report": False, "output.fields": False, "output.history": False}
_FIXED = {"mesh.adapt": False, "solver.space_check": False, "solver.tolerance": _ERROR / 2}

# A name, the problem with its exact solution, and the keys for a uniform mesh with so many cells a side.
type Contest = tuple[str, tuple[app.Problem, Exact], Callable[[int], dict[str, Any]]]


class Race(NamedTuple):
    """Seconds, unknowns and true errors: of adapting, and of the last uniform mesh that was tried."""

    ours: float
    our_unknowns: int
    our_error: float
    theirs: float
    their_unknowns: int
    their_error: float

    @property
    def is_reached(self) -> bool:
        return self.their_error <= _ERROR

    def __str__(self) -> str:
        return " against ".join(
            "{:.2g} s, {:,} unknowns, error {:.1e}".format(*self[k : k + 3]) for k in (0, 3)
        )


def _l_shaped(cells: int) -> Any:
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [2 * cells] * 2)
    x, corners = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    middles = x[corners].mean(axis=1)
    used, corners = np.unique(corners[(middles[:, 0] < 0) | (middles[:, 1] > 0)], return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, corners.reshape(-1, 3), element, x[used])


def l_shape() -> Contest:
    """A re-entrant corner, and a jump in the source."""
    parameters = {
        "corner": "(x^2 + y^2)^(1/3) * sin(2/3 * (atan2(-x - y, y - x) + 3*pi/4))",
        "rise": "sqrt(t) + H(t - 1/2) * sqrt(t - 1/2)",
    }
    problem = app.Problem(
        parameters=parameters,
        equation={"alpha": 0.5, "final_time": 1, "source": "gamma(3/2) * corner * (1 + H(t - 1/2))"},
        mesh={"domain": _l_shaped(1), "adapt": True},
        boundary=[{"on": "all", "value": "corner * rise"}],
        solver={"tolerance": 1e-4},
        output={"times": 4},
    )

    def exact(x: Array, t: float) -> Array:
        angle = np.arctan2(-x[:, 0] - x[:, 1], x[:, 1] - x[:, 0]) + 3 * np.pi / 4
        return np.hypot(*x.T) ** (2 / 3) * np.sin(2 / 3 * angle) * (t**0.5 + max(t - 0.5, 0) ** 0.5)

    return "An L-shape", (problem, exact), lambda cells: {"mesh.domain": _l_shaped(cells)}


def boundary_layer() -> Contest:
    """A millionth of an interval wide."""
    width = 1e-6
    problem = app.Problem(
        parameters={"layer": f"exp(-x / {width})"},
        equation={
            "alpha": 0.5,
            "final_time": 1,
            "diffusion": width**2,
            "source": "layer * (gamma(3/2) - sqrt(t))",
        },
        mesh={"shape": "interval"},
        boundary=[{"on": "all", "value": "layer * sqrt(t)"}],
        solver={"tolerance": _ERROR},
        output={"times": 4},
    )

    def exact(x: Array, t: float) -> Array:
        return t**0.5 * np.exp(-x[:, 0] / width)

    return "A boundary layer in 1D", (problem, exact), lambda cells: {"mesh.cells": [18_000 * cells]}


def cases() -> dict[str, app.Problem]:
    examples = {f"`{name}`": app.read_case(name) for name in ("sphere-release", "frap", "tracer", "tablet")}
    return examples | {name: problem for name, (problem, _), _ in (l_shape(), boundary_layer())}


def _timed(problem: app.Problem, folder: Path | None = None) -> tuple[float, app.Solution]:
    start = perf_counter()
    solution = app.solve(problem.replace(_LEAN), folder, force=bool(folder), comm=MPI.COMM_SELF)
    return perf_counter() - start, solution


def _result(problem: app.Problem, exact: Exact) -> tuple[float, int, float]:
    """The seconds, the unknowns, and the true error at the output times."""
    seconds, solution = _timed(problem)
    error = max(largest_error(exact, solution, t) for t in problem.output_times[1:])
    return seconds, solution.summary["dofs"], error


def against_the_last_mesh(problem: app.Problem) -> tuple[float, float, float, int]:
    """Seconds of all passes, and of a run on their last mesh with and without the check; its unknowns."""
    with TemporaryDirectory() as scratch:
        runs = [_timed(problem, Path(scratch, "all")) for _ in range(2)]
        summary = runs[0][1].summary
        last = {"file": f"{scratch}/all/adapted.msh", "symmetry": problem.case.mesh.symmetry}
        fixed = problem.replace({"mesh": last, "solver.tolerance": summary["time_error_bound"]})
        checked, bare = (
            min(
                _timed(fixed.replace({"solver.space_check": check}), Path(scratch, "last"))[0]
                for _ in range(2)
            )
            for check in (True, False)
        )
        return min(seconds for seconds, _ in runs), checked, bare, summary["dofs"]


def against_uniform_meshes(
    known: tuple[app.Problem, Exact], uniform: Callable[[int], dict[str, Any]]
) -> Race:
    """The uniform meshes skip the space check, and the search for the best of them is not timed."""
    ours = min(_result(known[0].replace({"solver.tolerance": _ERROR}), known[1]) for _ in range(2))
    cells, theirs = 32, (0.0, 0, np.inf)
    while theirs[2] > _ERROR and theirs[0] < _PATIENCE * ours[0]:
        theirs, cells = _result(known[0].replace(_FIXED | uniform(cells)), known[1]), int(1.3 * cells)
    return Race(*ours, *theirs)
