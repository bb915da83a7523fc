"""The meshes of a run that adapts: builds each, and measures what `judging_meshes` decides on."""

import math
from dataclasses import replace
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np

from app.errors import InputError, ToleranceError
from app.files.mesh_files import MeshData
from app.parallel import on_root, together
from app.problem.problem import Problem
from app.results.description import Adaptation, MeshPass
from app.results.folder import STORE
from app.results.store import journal
from app.results.store.vector_files import load_arrays
from app.results.summary import error_in_time, total_error_estimate
from app.runs import judging_meshes
from app.runs.attempts import Accept, MeshPlan, Refuse, Retry, Verdict
from app.runs.integrating import Integrator
from app.runs.judging_meshes import MeshEvidence, Obstacle, for_probes
from app.runs.progress import Monitor
from app.runs.two_degrees import estimate_space_error
from app.space.discretisation import Discretisation
from app.space.fine_data.places import in_words
from app.space.fine_data.steep_places import steep_places
from app.space.finite_elements import domain_of, elements_on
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

# By dimension: the most by which a pass multiplies the cells.
_MOST_GROWTH = {1: 32, 2: 12, 3: 8}
# So many cells are cheap, whatever there were before.
_FEW_CELLS = 2000
# A last pass within the limits is worth its cost if it may add this share of the cells.
_WORTH_A_PASS = 0.2
# Adapting is given up after so many passes, or if so many have not halved the error.
_MOST_PASSES, _STALLED_PASSES = 30, 8
# Each unknown of the lower degree needs this many times the least memory, for itself and the higher.
_MEMORY_FACTOR = {1: 4.0, 2: 5.0, 3: 7.0}


class Refiner:
    """Makes and refines the meshes of one problem, within its limits. All methods are collective."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self._monitor, self._comm = problem, monitor, monitor.comm

    def first_mesh(self, resumed: Path | None, given: Domain | None = None) -> MeshPlan:
        """The given or the case's mesh, in 1D cut at the data's jumps; or that in a resumed folder."""
        problem, comm, domain = self._problem, self._comm, given or domain_of(self._problem, self._comm)
        start = gathered(Elements(domain, 1))
        digest = comm.bcast(start and sha256(start.points.tobytes() + start.cells.tobytes()).hexdigest())
        assert problem.adaptation
        mesh = MeshPlan(domain, Adaptation(problem.adaptation, digest, [], []))
        if problem.case.solver.norm == "max" and (point := problem.singular_point(domain.dimension)):
            mesh = for_probes(mesh, f"u is infinite at the point source at {in_words(point)}")
        if problem.case.solver.norm == "max" and problem.jumping_species:
            mesh = for_probes(mesh, f"{problem.jumping_species} is immobile, and keeps the jumps of its data")
        if domain.dimension == 1:
            # No degree can follow a jump inside a cell, and no two can tell how far off they are.
            with together(comm):
                cut = start and cut_at(
                    start, steep_places(problem.materials, start.points.min(), start.points.max())
                )
            mesh = self._moved(mesh, cut) if comm.bcast(cut is not None) else mesh
        return self._resumed(mesh, resumed / STORE) if resumed else mesh

    def elements(self, mesh: MeshPlan) -> Elements:
        return elements_on(mesh.domain, self._problem)

    def judge_data(self, mesh: MeshPlan, discretisation: Discretisation) -> Retry | None:
        """A retry on a finer mesh if this one cannot see the data. A resumed mesh keeps its stored steps."""
        return None if mesh.is_stored else judging_meshes.for_data(mesh, self._evidence(mesh, discretisation))

    def judge_failure(
        self, mesh: MeshPlan, discretisation: Discretisation | None, failure: ToleranceError
    ) -> Retry | Refuse:
        return judging_meshes.after_failure(mesh, self._evidence(mesh, discretisation), failure)

    def judge_pass(self, mesh: MeshPlan, integrator: Integrator, on_time: Accept | Refuse) -> Verdict:
        """The verdict on a pass, given that on its time error. Adds the space error to its summary."""
        recorder, record, summary = integrator.recorder, integrator.record, integrator.record.summary
        discretisation, parameters = recorder.discretisation, recorder.settings.parameters
        if isinstance(on_time, Refuse) and isinstance(on_time.error, ToleranceError):
            return self.judge_failure(mesh, discretisation, on_time.error)
        if isinstance(on_time, Refuse):
            return on_time
        try:
            found = estimate_space_error(recorder, mesh.adaptation.goal, self._monitor)
        except ToleranceError as error:
            return Refuse(error)
        summary |= found.as_summary() | {"warnings": summary["warnings"] + found.warnings}
        summary["total_error_estimate"] = total_error_estimate(summary, record.description)
        finished = MeshPass(summary["dofs"], found.judged, error_in_time(summary) or 0.0)
        mesh = mesh.after_pass(finished, integrator.tolerance_for_next_pass)
        summary["mesh_passes"] = [one._asdict() for one in mesh.adaptation.passes]
        evidence = self._evidence(mesh, discretisation)
        return judging_meshes.judge(mesh, parameters, found, record.judged_size, evidence)

    def _evidence(self, mesh: MeshPlan, discretisation: Discretisation | None) -> MeshEvidence:
        """What the judge needs to know of the mesh. `discretisation` is None if there could be none on it."""
        elements = discretisation.elements if discretisation else self.elements(mesh)
        operators = discretisation.operators if discretisation else []
        blind = np.any([one.data_checks.is_blind for one in operators], axis=0)

        def cut(cells: np.ndarray | bool) -> MeshPlan | Obstacle:
            marks = plain_marks(elements, np.zeros(len(elements.cells)), cells)
            return self._refined(mesh, elements, marks, Aim(1.0, math.inf, 1.0, 1.0))

        return MeshEvidence(
            mesh.domain.dimension,
            partial(self._refined, mesh, elements),
            partial(cut, True),
            partial(cut, blind),
            bool(self._comm.allreduce(int(blind.sum()))),
            not discretisation or any(one.scales.cell_peclet > RESOLVED_PECLET for one in operators),
            bool(discretisation and discretisation.systems.full.nonlinearity),
            self._problem.case.solver.norm,
        )

    def _refined(self, mesh: MeshPlan, elements: Elements, marks: Marks, aim: Aim) -> MeshPlan | Obstacle:
        """The mesh refined by those marks, or else what stands in the way."""
        size, errors = mesh.domain.dimension, [one.space_error for one in mesh.adaptation.passes]
        earlier, latest = errors[:-_STALLED_PASSES], errors[-_STALLED_PASSES:]
        if len(errors) >= _MOST_PASSES or (earlier and min(latest) > min(earlier) / 2):
            return Obstacle("refining no longer lowers the error")
        limit, affordable = self._problem.max_unknowns, most_unknowns(self._comm, size) / _MEMORY_FACTOR[size]
        obstacle = Obstacle(f"a finer mesh would pass mesh.max_unknowns = {limit:,}", is_max_unknowns=True)
        if affordable < limit:
            limit, obstacle = int(affordable), Obstacle("a finer mesh would not fit in memory")
        count, layout = elements.mesh.topology.index_map(size).size_global, mesh_layout(elements)
        most_cells = int(count * limit / (len(self._problem.species) * elements.dofs))
        if most_cells < (1 + _WORTH_A_PASS) * count:
            return obstacle
        data, parts = gathered(elements), [layout.by_original_cell(part) for part in marks]
        most_cells = min(max(_MOST_GROWTH[size] * count, _FEW_CELLS), most_cells)
        with together(self._comm):
            finer = refined(data, Marks._make(parts), aim, most_cells) if data else None
        if self._comm.bcast(finer is not None):
            return self._moved(mesh, finer)
        if elements.mesh.topology.cell_name() in SIMPLICES:
            return Obstacle("the cells there are as small as double precision allows")
        words = f"{obstacle.words}, since only triangles and tetrahedra can be refined locally"
        return obstacle._replace(words=words)

    def _moved(self, mesh: MeshPlan, data: MeshData | None) -> MeshPlan:
        """The plan on the mesh that rank 0 has the `data` of."""
        spec = self._problem.case.mesh
        domain = domain_from(data, self._comm, spec.symmetry, spec.domain)
        domain.warnings = mesh.domain.warnings
        adaptation = replace(mesh.adaptation, is_refined=True)
        return replace(mesh, domain=domain, adaptation=adaptation, is_stored=False)

    def _resumed(self, mesh: MeshPlan, store: Path) -> MeshPlan:
        path = store / journal.NAME
        stored = on_root(self._comm, lambda: journal.read(path).description if path.exists() else None)
        if stored is None or stored.adaptation is None:
            return mesh
        if stored.adaptation.start != mesh.adaptation.start:
            raise InputError(
                "--resume: mesh changed since the stored run, and may not; "
                "undo the change, or use --force or another --out"
            )
        with together(self._comm):
            arrays = load_arrays(store / "mesh.npz") if self._comm.rank == 0 else {}
            if arrays and "groups" not in arrays:
                raise journal.damaged(store / "mesh.npz", "arrays are missing")
        if stored.adaptation.is_refined:
            mesh = self._moved(mesh, from_arrays(arrays) if arrays else None)
        share, tolerance = stored.barrier_parameters.time_share, stored.barrier_parameters.tolerance
        return MeshPlan(mesh.domain, stored.adaptation, share, tolerance, is_stored=True)
