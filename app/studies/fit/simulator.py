"""Solves one experiment of a fit for its probes and totals, and reuses meshes and bases between solves."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app.errors import ToleranceError
from app.files.mesh_files import MeshData
from app.parallel import Comm
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.record import Record
from app.runs.frozen import FrozenSteps, solve_frozen
from app.runs.solve import run
from app.space.discretisation import Reuse
from app.space.solvers.basis import SharedBasis
from app.studies.fit.inverse import Experiment

# Of the solution, while the noise is not yet known.
_FIRST_TOLERANCE = 1e-3
# A mesh adapts to at most so many of the data's times.
_ADAPTED_TIMES = 30
# A trial may need this many times the steps or unknowns of the latest solve, or else these.
_MOST_GROWTH, _FEW_STEPS, _FEW_UNKNOWNS = 8, 2000, 20_000
_LEAN = {
    "solver.norm": "max",
    "solver.strategy": "shift",
    "solver.space_check": False,
    "output.history": False,
    "output.report": True,  # which keeps the probes and totals of every step
}

type Lines = list[list[float]]


class AdaptedMesh(NamedTuple):
    """An adapted mesh, with its ends and planes by axis, and the point and tolerance it was made for."""

    data: MeshData | None  # on the first rank of a solve
    lines: Lines
    point: Array
    tolerance: float


class Solved(NamedTuple):
    """One solve of an experiment: probes and totals at the data's times, with its steps and mesh."""

    columns: dict[str, Array]
    size: float  # of u
    steps: FrozenSteps
    mesh: AdaptedMesh | None
    unknowns: int


class Simulator:
    """Solves one experiment at any values of the unknowns. Every method is collective on `comm`."""

    def __init__(self, experiment: Experiment, comm: Comm) -> None:
        self._experiment, self._comm = experiment, comm
        problem, elements = experiment.first_mesh
        self._basis, self._kept = SharedBasis(), {_label(problem, None): elements}

    def solve(
        self, problem: Problem, point: Array, tolerance: float | None, base: Solved | None, adapts: bool
    ) -> Solved:
        """Solves with adaptive time steps. Reuses the adapted mesh of `base`, unless it `adapts` anew."""
        times = self._experiment.times
        keys = _lean(problem) | {"solver.tolerance": tolerance}
        keys["solver.relative_tolerance"] = None if tolerance else _FIRST_TOLERANCE
        chosen = np.unique(np.geomspace(1, len(times), _ADAPTED_TIMES).round()).astype(int)
        keys["output.times"] = times[chosen - 1]
        if base:
            most_steps = max(_MOST_GROWTH * len(base.steps.steps), _FEW_STEPS)
            keys["solver.max_steps"] = min(most_steps, problem.case.solver.max_steps)
        mesh = base.mesh if base else None
        if problem.adaptation and (adapts or not mesh):
            most = max(_MOST_GROWTH * base.unknowns, _FEW_UNKNOWNS) if base else problem.max_unknowns
            keys |= {"mesh.adapt": "probes", "mesh.max_unknowns": min(most, problem.max_unknowns)}
            problem = problem.replace(keys)
            record = self._run(problem, Reuse())
            mesh = _adapted(problem, record, point)
        else:
            problem = problem.replace(keys)
            record = self._run(problem, self._reuse(problem, mesh))
        columns, steps = self._columns(record), FrozenSteps.of(problem, record)
        return Solved(columns, record.size, steps, mesh, record.summary["dofs"])

    def solve_frozen(self, problem: Problem, base: Solved) -> dict[str, Array]:
        """The probes and totals on the frozen steps and mesh of `base`, and so smooth in the parameters."""
        problem = problem.replace(_lean(problem) | {"output.times": 1})
        return self._columns(solve_frozen(problem, base.steps, self._comm, self._reuse(problem, base.mesh)))

    def _run(self, problem: Problem, reuse: Reuse) -> Record:
        return run(problem, None, self._comm, False, False, None, reuse).record

    def _columns(self, record: Record) -> dict[str, Array]:
        times, needed = self._experiment.times, self._experiment.needed
        found = {}
        if needed & set(record.description.columns):
            found = record.totals(times)
        if needed - found.keys():
            found |= dict(zip(record.description.probe_names, record.probes(times).T, strict=True))
        if missing := needed - found.keys():
            raise ToleranceError(f"{missing.pop()} does not exist for those values")
        return {name: found[name] for name in needed}

    def _reuse(self, problem: Problem, mesh: AdaptedMesh | None) -> Reuse:
        reuse = Reuse(self._basis, warns=False, has_outflows=self._experiment.has_outflows)
        if problem.case.mesh.shape == "point":
            return reuse
        from app.space.finite_elements import domain_of
        from app.space.meshes.building import domain_from
        from app.space.meshes.elements import Elements

        spec, lines = problem.case.mesh, _lines(problem)
        if (label := _label(problem, mesh)) not in self._kept:
            if mesh:
                domain = domain_from(_stretched(mesh, lines), self._comm, spec.symmetry, spec.domain)
            else:
                domain = domain_of(problem, self._comm)
            self._kept = {label: Elements(domain, spec.degree)}
        return reuse._replace(elements=self._kept[label])


def _lean(problem: Problem) -> dict[str, Any]:
    return _LEAN | dict.fromkeys(field.key for field in problem.exact_solutions)


def _label(problem: Problem, mesh: AdaptedMesh | None) -> str:
    """A cache key that is equal for all solves that can share their mesh and finite elements."""
    return repr([problem.case.mesh.degree, _lines(problem), mesh and (mesh.point.tolist(), mesh.tolerance)])


def _lines(problem: Problem) -> Lines:
    """For each axis of a built-in shape, the positions of its ends and the planes that cells follow."""
    return [
        sorted({low, high, *(x for x in problem.planes(axis, low, high) if low < x < high)})
        for axis, (low, high) in enumerate(problem.case.mesh.sides)
    ]


def _adapted(problem: Problem, record: Record, point: Array) -> AdaptedMesh:
    from app.space.meshes.whole import gathered

    return AdaptedMesh(gathered(record.elements), _lines(problem), point, record.summary["tolerance"])


def _stretched(mesh: AdaptedMesh, lines: Lines) -> MeshData | None:
    """The adapted mesh, stretched piecewise linearly so that its ends and planes move to `lines`."""
    if list(map(len, lines)) != list(map(len, mesh.lines)):
        raise ToleranceError("a region's edge meets another edge, so the mesh cannot follow it")
    if mesh.data is None or lines == mesh.lines:
        return mesh.data
    moved = [np.interp(*along) for along in zip(mesh.data.points.T, mesh.lines, lines, strict=True)]
    return replace(mesh.data, points=np.column_stack(moved))
