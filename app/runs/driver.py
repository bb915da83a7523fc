"""The one loop of a run: integrate, judge, and then accept, retry with a reason, or refuse."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from app.errors import InputError, Interrupted, ToleranceError
from app.problem.problem import Problem
from app.runs.attempts import Accept, MeshPlan, Plan, Refuse, Retry, Verdict
from app.runs.integrating import Integrator
from app.runs.interrupts import Interrupts
from app.runs.judging import judge
from app.runs.planning import first_settings
from app.runs.progress import Monitor, Progress
from app.runs.recorder import Recorder
from app.space.discretisation import Reuse
from app.space.discretise import discretise
from app.space.solvers.basis import NeedsFullOrder

if TYPE_CHECKING:  # it would import DOLFINx
    from app.runs.refining import Refiner

_FULL_ORDER = "The reduced basis could not hold the solution, so the run goes on with all the unknowns."


class Driver:
    """Drives one run to its verdict. All methods are collective."""

    _refiner: "Refiner"  # only if the mesh adapts

    def __init__(
        self, problem: Problem, folder: Path | None, resume: bool, reuse: Reuse, monitor: Monitor
    ) -> None:
        self._problem, self._folder, self._is_resuming, self._reuse = problem, folder, resume, reuse
        self._monitor, self._interrupts = monitor, Interrupts()
        self._integrator: Integrator | None = None  # on the mesh in use

    def run(self, resources: ExitStack) -> tuple[Integrator, BaseException | None]:
        """The integrator that holds the last attempt, and the error with which that was refused, if it was.

        The PETSc objects of the last mesh live until `resources` is closed.
        """
        plan = Plan(self._first_mesh())
        reason = "The stored run is continued." if self._is_resuming else "This is the first try."
        while True:
            match self._attempt(plan, reason, resources):
                case Retry(plan, reason):
                    continue
                case Accept() if self._integrator:
                    return self._integrator, None
                case Refuse(error) if self._integrator:
                    return self._integrator, error
                case Refuse(error):  # before anything was recorded
                    raise error

    def _attempt(self, plan: Plan, reason: str, resources: ExitStack) -> Verdict:
        """Integrates under the plan, and judges the time error, and then the mesh if that adapts."""
        if plan.is_new_mesh and (early_verdict := self._discretise(plan.mesh, resources)):
            return early_verdict
        assert self._integrator
        if plan.is_new_mesh and (self._problem.field_without_bound or self._integrator.recorder.steps):
            plan = replace(plan, is_settled=True)  # no bound is known, or the stored steps have decided
        try:
            with self._interrupts:
                attempt = self._integrator.integrate(plan, reason)
                verdict = judge(attempt, self._integrator.evidence)
        except NeedsFullOrder:
            verdict = Retry(Plan(plan.mesh, is_new_mesh=False, is_reduced=False), _FULL_ORDER)
        except (InputError, ToleranceError, Interrupted) as error:
            verdict = Refuse(error)
        if isinstance(verdict, Retry):
            return verdict
        self._integrator.summarise(verdict)
        return self._refiner.judge_pass(plan.mesh, self._integrator, verdict) if plan.mesh else verdict

    def _first_mesh(self) -> MeshPlan | None:
        if not self._problem.adaptation or self._reuse.elements:
            return None
        from app.runs.refining import Refiner

        self._refiner = Refiner(self._problem, self._monitor)
        return self._refiner.first_mesh(self._folder if self._is_resuming else None, self._reuse.first_mesh)

    def _discretise(self, mesh: MeshPlan | None, resources: ExitStack) -> Retry | Refuse | None:
        """Makes the integrator for that mesh, or returns the verdict on a mesh that is not worth a pass."""
        resources.close()
        self._integrator, problem = None, self._problem  # two meshes may not fit in memory
        reuse = self._reuse._replace(elements=self._refiner.elements(mesh)) if mesh else self._reuse
        try:
            discretisation = discretise(problem, self._monitor.comm, resources, reuse)
        except ToleranceError as error:
            return self._refiner.judge_failure(mesh, None, error) if mesh else Refuse(error)
        if mesh and (retry := self._refiner.judge_data(mesh, discretisation)):
            return retry
        settings = first_settings(problem, discretisation.systems, mesh)
        adaptation = mesh.adaptation if mesh else None
        recorder = Recorder(problem, discretisation, settings, self._folder, adaptation)
        if self._is_resuming:
            recorder.resume()
        else:
            recorder.start(settings.parameters)
        self._is_resuming, mesh_pass = False, len(adaptation.passes) + 1 if adaptation else 0
        self._monitor.latest = Progress(mesh_pass=mesh_pass, unknowns=discretisation.layout.dofs)
        self._integrator = Integrator(recorder, self._monitor, self._interrupts)
        return None
