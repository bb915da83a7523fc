"""Solves one experiment of a fit for its probes and totals, and reuses meshes and bases between solves."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app.errors import ToleranceError
from app.files.mesh_files import MeshData
from app.parallel import Comm, together
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.record import Record
from app.runs.frozen import FrozenSteps, solve_frozen
from app.runs.solve import run
from app.space.discretisation import Reuse
from app.space.solvers.basis import SharedBasis
from app.stepping.failures import PrecisionError
from app.studies.fit.inverse import Experiment

# Of the solution, while the noise is not yet known.
_FIRST_TOLERANCE = 1e-3
# A mesh adapts to at most so many of the data's times.
_ADAPTED_TIMES = 30
# A trial may need this many times the steps or unknowns of the latest solve, or else these.
_MOST_GROWTH, _FEW_STEPS, _FEW_UNKNOWNS = 8, 2000, 20_000
# A refused tolerance is loosened by this factor, and for rounding up to this share of the solution.
_LOOSER, _CLEAR_OF_ROUNDING = 4.0, 1e-4
# By dimension, and of the solution: the least tolerance of a mesh that only has to find the field's layers.
_FOR_LAYERS = {1: 1e-4, 2: 1e-2, 3: 3e-2}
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
    cells: int
    lines: Lines
    point: Array
    tolerance: float
    refinements: int = 0  # how often it was made finer than the probes need


class Solved(NamedTuple):
    """One solve of an experiment: probes and totals at the data's times, with its steps and mesh."""

    columns: dict[str, Array]
    size: float  # of u
    tolerance: float
    steps: FrozenSteps
    mesh: AdaptedMesh | None
    unknowns: int
    least_tolerance: float = 0.0  # if the solver has refused a tighter one


class Simulator:
    """Solves one experiment at any values of the unknowns. Every method is collective on `comm`."""

    def __init__(self, experiment: Experiment, comm: Comm) -> None:
        self._experiment, self._comm = experiment, comm
        problem, elements = experiment.first_mesh
        self._basis, self._kept = SharedBasis(), {_label(problem, None): elements}

    def solve_or_loosen(
        self, problem: Problem, point: Array, tolerance: float | None, base: Solved | None, adapts: bool
    ) -> Solved:
        """As `solve`, but more loosely where the solver may refuse the tolerance rather than the point.

        The tolerance is for the worst case, so a looser one often serves. `ErrorControl` finds out.
        """
        least = base.least_tolerance if base else 0.0
        while True:
            try:
                return self.solve(problem, point, tolerance, base, adapts)._replace(least_tolerance=least)
            except ToleranceError as error:
                if not (base and tolerance):
                    raise
                is_rounding = isinstance(error, PrecisionError) and tolerance < _CLEAR_OF_ROUNDING * base.size
                if not (is_rounding or 2 * tolerance < base.tolerance):
                    raise
                tolerance = least = _LOOSER * tolerance

    def solve(
        self, problem: Problem, point: Array, tolerance: float | None, base: Solved | None, adapts: bool
    ) -> Solved:
        """Solves with adaptive time steps. Reuses the adapted mesh of `base`, unless it `adapts` anew."""
        problem, mesh = self._prepared(problem, tolerance, base), base.mesh if base else None
        if not (problem.adaptation and (adapts or not mesh)):
            return self._solved(problem, self._run(problem, self._reuse(problem, mesh)), mesh)
        most = max(_MOST_GROWTH * base.unknowns, _FEW_UNKNOWNS) if base else problem.max_unknowns
        record = self._run_adapting(problem.replace({"mesh.max_unknowns": min(most, problem.max_unknowns)}))
        solved = self._solved(problem, record, _adapted(problem, record, point))
        if not (mesh and mesh.refinements):
            return solved
        finer = self._finer(problem, point, solved, mesh.refinements)
        return self._solved(problem, self._run(problem, self._reuse(problem, finer)), finer)

    def solve_finer(self, problem: Problem, point: Array, base: Solved) -> Solved:
        """Solves on a refinement of the mesh of `base`, and on its steps, so that the time errors cancel."""
        finer = base._replace(mesh=self._finer(self._prepared(problem, base.tolerance, base), point, base, 1))
        record = self._frozen(problem, finer)
        return finer._replace(columns=self._columns(record), unknowns=record.summary["dofs"])

    def _run_adapting(self, problem: Problem) -> Record:
        if self._experiment.adapts_to == "field":
            with suppress(ToleranceError):  # the probes and totals may still be within reach
                return self._run(problem.replace({"mesh.adapt": True}), Reuse())
        return self._run(problem.replace({"mesh.adapt": "probes"}), Reuse())

    def _finer(self, problem: Problem, point: Array, base: Solved, halvings: int) -> AdaptedMesh:
        """The mesh of `base`, adapted further to the layers of the whole field, and then halved so often.

        Halving alone would not do, since two meshes may both miss a thin layer.
        """
        from app.space.meshes.memory import require_room
        from app.space.meshes.refinement import halved
        from app.space.meshes.whole import gathered

        elements = self._reuse(problem, base.mesh).elements
        dimension, unknowns = elements.domain.dimension, base.unknowns
        growth = 2 ** (dimension * halvings)
        keys: dict[str, Any] = {"mesh.adapt": True, "solver.relative_tolerance": None}
        keys["solver.tolerance"] = max(base.tolerance, _FOR_LAYERS[dimension] * base.size)
        most = min(max(_MOST_GROWTH * unknowns, _FEW_UNKNOWNS), problem.max_unknowns)
        keys["mesh.max_unknowns"] = max(most // growth, unknowns)
        try:
            record = self._run(problem.replace(keys), Reuse(first_mesh=elements.domain, has_outflows=False))
            elements, unknowns = record.elements, record.summary["dofs"]
        except ToleranceError as error:  # the finest mesh that it reached will do
            if error.solution:
                elements, unknowns = error.solution.record.elements, error.solution.summary["dofs"]
        if growth * unknowns > problem.max_unknowns:
            raise ToleranceError(f"a finer mesh would pass mesh.max_unknowns = {problem.max_unknowns:,}")
        require_room(self._comm, growth * unknowns, dimension)
        data = gathered(elements)
        with together(self._comm):
            for _ in range(halvings):
                data = data and halved(data)
        mesh = base.mesh or AdaptedMesh(None, 0, [], point, base.tolerance)
        cells = self._comm.bcast(data and len(data.cells))
        return mesh._replace(
            data=data, cells=cells, lines=_lines(problem), refinements=mesh.refinements + halvings
        )

    def _prepared(self, problem: Problem, tolerance: float | None, base: Solved | None) -> Problem:
        """The problem with that tolerance, some of the data's times as outputs, and nothing needless."""
        times = self._experiment.times
        keys = _lean(problem) | {"solver.tolerance": tolerance}
        keys["solver.relative_tolerance"] = None if tolerance else _FIRST_TOLERANCE
        chosen = np.unique(np.geomspace(1, len(times), _ADAPTED_TIMES).round()).astype(int)
        keys["output.times"] = times[chosen - 1]
        if base:
            most_steps = max(_MOST_GROWTH * len(base.steps.steps), _FEW_STEPS)
            keys["solver.max_steps"] = min(most_steps, problem.case.solver.max_steps)
        return problem.replace(keys)

    def _solved(self, problem: Problem, record: Record, mesh: AdaptedMesh | None) -> Solved:
        columns, steps, summary = self._columns(record), FrozenSteps.of(problem, record), record.summary
        return Solved(columns, record.size, summary["tolerance"], steps, mesh, summary["dofs"])

    def solve_frozen(self, problem: Problem, base: Solved) -> dict[str, Array]:
        """The probes and totals on the frozen steps and mesh of `base`, and so smooth in the parameters."""
        return self._columns(self._frozen(problem, base))

    def _frozen(self, problem: Problem, base: Solved) -> Record:
        problem = problem.replace(_lean(problem) | {"output.times": 1})
        return solve_frozen(problem, base.steps, self._comm, self._reuse(problem, base.mesh))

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
        from app.space.finite_elements import domain_of, elements_on
        from app.space.meshes.building import domain_from

        spec, lines = problem.case.mesh, _lines(problem)
        if (label := _label(problem, mesh)) not in self._kept:
            if mesh:
                domain = domain_from(_stretched(mesh, lines), self._comm, spec.symmetry, spec.domain)
            else:
                domain = domain_of(problem, self._comm)
            self._kept = {label: elements_on(domain, problem)}
        return reuse._replace(elements=self._kept[label])


def _lean(problem: Problem) -> dict[str, Any]:
    return _LEAN | dict.fromkeys(field.key for field in problem.exact_solutions)


def _label(problem: Problem, mesh: AdaptedMesh | None) -> str:
    """A cache key that is equal for all solves that can share their mesh and finite elements."""
    return repr(
        [_lines(problem), mesh and (mesh.point.tolist(), mesh.tolerance, mesh.refinements, mesh.cells)]
    )


def _lines(problem: Problem) -> Lines:
    """For each axis of a built-in shape, the positions of its ends and the planes that cells follow."""
    return [
        sorted({low, high, *(x for x in problem.planes(axis, low, high) if low < x < high)})
        for axis, (low, high) in enumerate(problem.case.mesh.sides)
    ]


def _adapted(problem: Problem, record: Record, point: Array) -> AdaptedMesh:
    from app.space.meshes.whole import gathered

    data = gathered(record.elements)
    cells = record.comm.bcast(data and len(data.cells))
    return AdaptedMesh(data, cells, _lines(problem), point, record.summary["tolerance"])


def _stretched(mesh: AdaptedMesh, lines: Lines) -> MeshData | None:
    """The adapted mesh, stretched piecewise linearly so that its ends and planes move to `lines`."""
    if list(map(len, lines)) != list(map(len, mesh.lines)):
        raise ToleranceError("a region's edge meets another edge, so the mesh cannot follow it")
    if mesh.data is None or lines == mesh.lines:
        return mesh.data
    moved = [np.interp(*along) for along in zip(mesh.data.points.T, mesh.lines, lines, strict=True)]
    return replace(mesh.data, points=np.column_stack(moved))
