"""Adapts one mesh to the whole run: after each pass it stands, or it is refined, or the run is refused."""

import math
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np

from app.errors import InputError, ToleranceError
from app.files.mesh_files import MeshData
from app.parallel import Comm, on_root, together
from app.problem.problem import Problem
from app.results.description import Adaptation, MeshPass
from app.results.folder import STORE
from app.results.store import journal
from app.results.store.vector_files import load_arrays
from app.runs.space_check import SpaceError
from app.space.discretisation import Discretisation
from app.space.fine_data.places import in_words
from app.space.fine_data.steep_places import steep_places
from app.space.finite_elements import domain_of
from app.space.measures.marking import plain_marks
from app.space.meshes.building import domain_from
from app.space.meshes.domain import Domain
from app.space.meshes.elements import Elements
from app.space.meshes.grading import Aim, Marks
from app.space.meshes.memory import most_unknowns
from app.space.meshes.numbering import mesh_layout
from app.space.meshes.refinement import SIMPLICES, cut_at, refined
from app.space.meshes.whole import from_arrays, gathered
from app.space.stability.drift import RESOLVED_PECLET
from app.stepping.failures import BlowUpError, GrowthError, two_digits
from app.stepping.settings import IntegrationSettings

# Shares of the tolerance: for the time error; the space error that a pass may end with; and what
# refinement aims at. The rest is for an estimate that falls short.
_TIME_SHARE, _ACCEPTED, _AIM = 0.15, 0.7, 0.45
# A pass that cannot be the last holds its time error to this share of the space error to expect, and of
# the solution.
_LOOSE_SHARE, _OF_THE_SOLUTION = 0.05, 1e-3
# By dimension: the most by which a pass tries to lower the error, and to multiply the cells.
_MOST_REDUCTION, _MOST_GROWTH = {1: 1e5, 2: 1e3, 3: 30.0}, {1: 32, 2: 12, 3: 8}
# So many cells are cheap, whatever there were before.
_FEW_CELLS = 2000
# A last pass within the limits is worth its cost if it may add this share of the cells.
_WORTH_A_PASS = 0.2
_MOST_PASSES, _MOST_FAILURES = 30, 3
# Adapting is given up if so many passes have not halved the error.
_STALLED_PASSES = 8
# Each unknown of the lower degree needs this many times the least memory, for itself and the higher.
_MEMORY_FACTOR = {1: 4.0, 2: 5.0, 3: 7.0}


class Adapter:
    """Holds the next pass's `domain`, and the `state` to store with it. All methods are collective."""

    def __init__(self, problem: Problem, comm: Comm, resumed: Path | None) -> None:
        self._problem, self._comm = problem, comm
        self.domain: Domain = domain_of(problem, comm)
        self._warnings = self.domain.warnings
        start = gathered(Elements(self.domain, 1))
        digest = comm.bcast(start and sha256(start.points.tobytes() + start.cells.tobytes()).hexdigest())
        assert problem.adaptation
        self.state = Adaptation(problem.adaptation, digest, [], [])
        self._time_share, self._failures = _TIME_SHARE, 0
        self._tolerance: float | None = None
        self._is_resuming = False
        if problem.case.solver.norm == "max" and (point := problem.singular_point(self.domain.dimension)):
            self._turn_to_probes(f"u is infinite at the point source at {in_words(point)}")
        if problem.case.solver.norm == "max" and problem.jumping_species:
            self._turn_to_probes(f"{problem.jumping_species} is immobile, and keeps the jumps of its data")
        if self.domain.dimension == 1:
            # No degree can follow a jump inside a cell, and no two can tell how far off they are.
            with together(comm):
                cut = start and cut_at(
                    start, steep_places(problem.materials, start.points.min(), start.points.max())
                )
            if comm.bcast(cut is not None):
                self._take(cut)
        if resumed:
            self._resume(resumed / STORE)

    @property
    def elements(self) -> Elements:
        """Those of the next pass."""
        return Elements(self.domain, self._problem.case.mesh.degree)

    def planned(self, settings: IntegrationSettings) -> IntegrationSettings:
        """The course of the next pass."""
        return settings.assuming(
            time_share=self._time_share, tolerance=self._tolerance or settings.parameters.tolerance
        )

    def refines_for_data(self, discretisation: Discretisation) -> bool:
        """Whether the mesh is blind to a feature of the data, and has been refined there."""
        is_resuming, self._is_resuming = self._is_resuming, False
        return (
            not is_resuming
            and self._is_blind(discretisation)
            and self._cuts(discretisation.elements, _blind_cells(discretisation))
        )

    def refines_after_failure(self, discretisation: Discretisation | None, failure: ToleranceError) -> bool:
        """Whether the mesh may be the cause, and has been refined.

        It may be if it does not resolve a drift, or if its undershoots feed a nonlinear term. Trying the
        latter is cheap only in 1D.
        """
        self._failures += 1
        may_undershoot = self.domain.dimension == 1 and isinstance(failure, BlowUpError | GrowthError)
        is_suspect = (
            not discretisation
            or any(one.scales.cell_peclet > RESOLVED_PECLET for one in discretisation.operators)
            or (may_undershoot and discretisation.systems.full.nonlinearity and self._failures == 1)
        )
        if self._failures > _MOST_FAILURES or not is_suspect:
            return False
        return self._cuts(self.elements, True)

    def is_done(
        self,
        discretisation: Discretisation,
        settings: IntegrationSettings,
        found: SpaceError,
        in_time: float,
        size: float,
    ) -> bool:
        """Judges a finished pass, with that time error and size of the solution. Raises if it is the best."""
        tolerance, error, elements = settings.parameters.tolerance, found.judged, discretisation.elements
        self.state.passes.append(MeshPass(discretisation.layout.dofs, error, in_time))
        is_tight = settings.parameters.time_share <= _TIME_SHARE
        self._tolerance, self._time_share = tolerance, _TIME_SHARE
        if self._is_blind(discretisation):
            if self.refines_for_data(discretisation):
                return False
            raise ToleranceError(
                "the data have a feature that is too narrow for any mesh within mesh.max_unknowns and "
                "the memory, so the error is unknown; widen the feature that the warning names"
            )
        if error <= _ACCEPTED * tolerance:
            return is_tight
        if found.rate == 0 and self.state.goal == "field":
            self._turn_to_probes(f"the Dirichlet values jump at {in_words(found.place)}")
            return False
        assert found.marks and found.aim
        reduction = max(_AIM * tolerance / error, 1 / _MOST_REDUCTION[self.domain.dimension])
        obstacle = self._refine(
            elements, found.marks, found.aim._replace(reduction=reduction * found.aim.reduction)
        )
        if obstacle is None:
            if reduction * error > _ACCEPTED * tolerance:
                loose = min(_LOOSE_SHARE * reduction * error, _OF_THE_SOLUTION * size)
                self._time_share = max(loose / tolerance, _TIME_SHARE)
            return False
        if error + in_time <= tolerance:
            return True
        if not is_tight and error < (1 - _TIME_SHARE) * tolerance:
            return False
        raise self._out_of_room(obstacle, error + in_time, found.place)

    def _turn_to_probes(self, cause: str) -> None:
        if self.state.goal == "field":
            warning = (
                f"mesh.adapt: {cause}, so no mesh meets the tolerance everywhere. It holds for the "
                'probes, the means and the outflows instead; adapt = "probes" asks for that.'
            )
            self.state = replace(self.state, goal="probes", warnings=[warning])

    def _is_blind(self, discretisation: Discretisation) -> bool:
        return bool(self._comm.allreduce(int(_blind_cells(discretisation).sum())))

    def _cuts(self, elements: Elements, cells: np.ndarray | bool) -> bool:
        marks = plain_marks(elements, np.zeros(len(elements.cells)), cells)
        return self._refine(elements, marks, Aim(1.0, math.inf, 1.0, 1.0)) is None

    def _refine(self, elements: Elements, marks: Marks, aim: Aim) -> str | None:
        """Moves on to a finer mesh, or else says what stands in the way."""
        size, layout, passes = self.domain.dimension, mesh_layout(elements), self.state.passes
        errors = [one.space_error for one in passes]
        if len(passes) >= _MOST_PASSES or (
            len(passes) > _STALLED_PASSES
            and min(errors[-_STALLED_PASSES:]) > min(errors[:-_STALLED_PASSES]) / 2
        ):
            return "refining no longer lowers the error"
        limit, affordable = self._problem.max_unknowns, most_unknowns(self._comm, size) / _MEMORY_FACTOR[size]
        obstacle = f"a finer mesh would pass mesh.max_unknowns = {limit:,}"
        if affordable < limit:
            limit, obstacle = int(affordable), "a finer mesh would not fit in memory"
        count = elements.mesh.topology.index_map(size).size_global
        room = int(count * limit / (len(self._problem.species) * elements.dofs))
        if room < (1 + _WORTH_A_PASS) * count:
            return obstacle
        data, parts = gathered(elements), [layout.by_original_cell(part) for part in marks]

        def refine() -> MeshData | None:
            assert data
            most = min(max(_MOST_GROWTH[size] * count, _FEW_CELLS), room)
            return refined(data, Marks._make(parts), aim, most)

        with together(self._comm):
            finer = refine() if data else None
        if not self._comm.bcast(finer is not None):
            if elements.mesh.topology.cell_name() in SIMPLICES:
                return "the cells there are as small as double precision allows"
            return f"{obstacle}, since only triangles and tetrahedra can be refined locally"
        self._take(finer)
        return None

    def _take(self, data: MeshData | None) -> None:
        spec = self._problem.case.mesh
        self.domain = domain_from(data, self._comm, spec.symmetry, spec.domain)
        self.domain.warnings, self.state = self._warnings, replace(self.state, is_refined=True)

    def _resume(self, store: Path) -> None:
        path = store / journal.NAME
        stored = on_root(self._comm, lambda: journal.read(path).description if path.exists() else None)
        if stored is None or stored.adaptation is None:
            return
        if stored.adaptation.start != self.state.start:
            raise InputError(
                "--resume: mesh changed since the stored run, and may not; "
                "undo the change, or use --force or another --out"
            )
        self.state, self._is_resuming = stored.adaptation, True
        self._time_share, self._tolerance = (
            stored.barrier_parameters.time_share,
            stored.barrier_parameters.tolerance,
        )
        with together(self._comm):
            arrays = load_arrays(store / "mesh.npz") if self._comm.rank == 0 else {}
            if arrays and "groups" not in arrays:
                raise journal.damaged(store / "mesh.npz", "arrays are missing")
        if stored.adaptation.is_refined:
            self._take(from_arrays(arrays) if arrays else None)

    def _out_of_room(self, obstacle: str, error: float, place: list[float]) -> ToleranceError:
        remedies = [f"set solver.tolerance = {two_digits(1.5 * error, upwards=True)}"]
        if "max_unknowns" in obstacle:
            remedies.append("raise that limit and use --resume")
        if self.state.goal == "field" and self._problem.case.solver.norm == "max":
            remedies.append('set mesh.adapt = "probes" if only the probes and totals matter')
        return ToleranceError(
            f"the total error is still about {error:.2g}, mostly from near {in_words(place)}, and "
            f"{obstacle}. The best solution is kept; {', or '.join(remedies)}"
        )


def _blind_cells(discretisation: Discretisation) -> np.ndarray:
    return np.any([one.data_checks.is_blind for one in discretisation.operators], axis=0)
