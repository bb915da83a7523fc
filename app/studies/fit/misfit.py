"""Evaluates a fit's residuals and their finite-difference Jacobian, with the solves spread over the ranks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched, compress, cycle, islice
from typing import Any, NamedTuple

import numpy as np

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm
from app.problem.columns import is_value_of_u
from app.problem.formula.tree import Node
from app.problem.problem import Problem
from app.problem.times import Array
from app.runs.interrupts import Interrupts
from app.studies.fit.inverse import InverseProblem
from app.studies.fit.measurements import Columns, results_in
from app.studies.fit.simulator import Simulator, Solved

# On the unknowns' scales: within this distance, the steps and the mesh of one point serve another.
_NEAR, _NEAR_FOR_DERIVATIVES = 0.7, 1.5
# A mesh is adapted again once the tolerance is this much tighter than its own. `ErrorControl` checks it.
_MUCH_TIGHTER = 30.0


@dataclass(frozen=True)
class Evaluation:
    """The solves, model values and residuals (of all tables, concatenated) at one point of the unknowns."""

    point: Array
    solved: list[Solved]  # by experiment
    modelled: list[Array]  # by table
    residuals: Array
    # By experiment: how much each residual can change with the error of u.
    gains: Array
    jacobian: Array | None = None


@dataclass(frozen=True)
class Differences:
    """A finite-difference scheme: the increment of each unknown, and whether the differences are central."""

    increments: Array
    is_central: bool


class _Quotient(NamedTuple):
    """The two points of a difference quotient, and the step from the second to the first."""

    first: Array
    second: Array
    step: float


class Misfit:
    """The residuals as a function of the unknowns. Every method is collective.

    The solves are dealt out to the ranks of `workers`, and each is done on the communicator `comm`.
    """

    def __init__(self, inverse: InverseProblem, workers: Comm, comm: Comm, interrupts: Interrupts) -> None:
        self.inverse, self._workers, self._interrupts = inverse, workers, interrupts
        self._everyone = comm if comm.size > 1 else workers
        self._simulators = [Simulator(experiment, comm) for experiment in inverse.experiments]
        self.solves = 0
        self.latest_refusal = ""

    def evaluate(
        self,
        point: Array,
        tolerances: Sequence[float] | None,
        base: Evaluation | None,
        ahead: Differences | None = None,
    ) -> Evaluation:
        """Solves each experiment at `point` to its tolerance, on the mesh of `base` if that still suits.

        Spare ranks take the Jacobian by the scheme `ahead`, on the steps of `base`. A failed solve raises.
        """
        tasks = self._solve_tasks(point, tolerances, base)
        is_near = base and self._is_near(point, base.point, _NEAR_FOR_DERIVATIVES)
        stencil = self._stencil(point, ahead) if ahead and is_near and self._workers.size > len(tasks) else []
        # At first, spare ranks solve too. That builds the mesh and the basis that they will need.
        spare = list(islice(cycle(tasks), len(tasks), self._workers.size))
        outcomes = self._run_tasks(tasks + (self._stencil_tasks(stencil, base) if base else spare))
        try:
            evaluation = self._evaluation(point, outcomes[: len(tasks)])
        except (InputError, ToleranceError) as refusal:
            self.latest_refusal = str(refusal)
            raise
        try:
            return self._with_jacobian(evaluation, stencil, outcomes[len(tasks) :]) if stencil else evaluation
        except (InputError, ToleranceError):
            return evaluation

    def with_tolerances(self, base: Evaluation, factor: float) -> Evaluation:
        """The evaluation again on its meshes, with its tolerances times `factor`. A failed solve raises."""

        def solve(simulator: Simulator, problem: Problem, solved: Solved) -> Solved:
            return simulator.solve(problem, base.point, factor * solved.tolerance, solved, adapts=False)

        return self._repeated(base, solve)

    def on_finer_meshes(self, base: Evaluation) -> Evaluation:
        """The evaluation again on finer meshes, even if the case fixes its own. A failed solve raises."""
        return self._repeated(base, lambda one, problem, solved: one.solve_finer(problem, base.point, solved))

    def _repeated(
        self, base: Evaluation, solve: Callable[[Simulator, Problem, Solved], Solved]
    ) -> Evaluation:
        problems = [self.inverse.at(base.point, one) for one in self.inverse.experiments]
        each = zip(self._simulators, problems, base.solved, strict=True)
        return self._evaluation(base.point, self._run_tasks([partial(solve, *one) for one in each]))

    def on_frozen_steps(self, points: list[Array], base: Evaluation) -> list[Array]:
        """The residuals at each point, on the steps and meshes of `base`. A failed solve raises."""
        batches = batched(self._run_tasks(self._frozen_tasks(points, base)), len(self._simulators))
        return [
            self._residuals(self._modelled(self._formulas(point), _raise_if_failed(columns)))
            for point, columns in zip(points, batches, strict=True)
        ]

    def scan(self, points: Array, base: Evaluation | None) -> list[Evaluation]:
        """Evaluates many points (rows) at a loose tolerance, leaving out those where the solver fails."""
        found = []
        outcomes = self._run_tasks([task for at in points for task in self._solve_tasks(at, None, base)])
        for point, own in zip(points, batched(outcomes, len(self._simulators)), strict=True):
            with suppress(InputError, ToleranceError):
                found.append(self._evaluation(point, own))
        return found

    def differentiated(self, evaluation: Evaluation, differences: Differences) -> Evaluation:
        """The evaluation with its Jacobian, on frozen steps. If a solve fails, increments are reversed."""
        refusal = None
        for attempt in (differences, Differences(-differences.increments, False)):
            stencil = self._stencil(evaluation.point, attempt)
            try:
                outcomes = self._run_tasks(self._stencil_tasks(stencil, evaluation))
                return self._with_jacobian(evaluation, stencil, outcomes)
            except (InputError, ToleranceError) as error:
                refusal = error
        values = self.inverse.unknowns.by_name(evaluation.point)
        raise ToleranceError(f"the model has no derivatives at {values}: {refusal}")

    def _is_near(self, point: Array, other: Array, most: float = _NEAR) -> bool:
        return bool(np.abs(point - other)[self.inverse.needs_solve].max(initial=0) <= most)

    def _solve_tasks(
        self, point: Array, tolerances: Sequence[float] | None, base: Evaluation | None
    ) -> list[Callable[[], Any]]:
        def solve(index: int) -> Solved:
            problem = self.inverse.at(point, self.inverse.experiments[index])
            tolerance = tolerances[index] if tolerances else None
            earlier = base.solved[index] if base else None
            mesh = earlier.mesh if earlier else None
            is_fine = mesh and mesh.tolerance < _MUCH_TIGHTER * (tolerance or np.inf)
            fits = mesh and is_fine and self._is_near(point, mesh.point)
            return self._simulators[index].solve_or_loosen(
                problem, point, tolerance, earlier, adapts=not fits
            )

        return [partial(solve, index) for index in range(len(self._simulators))]

    def _stencil(self, point: Array, differences: Differences) -> list[_Quotient]:
        """The difference quotient for each unknown. Both its points lie within the ranges."""
        unknowns, quotients = self.inverse.unknowns, []
        low, high = unknowns.room(point)
        most = (high - low) / 4
        for step in np.diag(np.sign(differences.increments) * np.minimum(abs(differences.increments), most)):
            sides = [end for end in (step, -step) if ((low <= end) & (end <= high)).all()]
            first, second = sides if differences.is_central and len(sides) == 2 else (sides[0], 0 * step)
            ends = unknowns.moved(point, first), unknowns.moved(point, second)
            quotients.append(_Quotient(*ends, float((first - second).sum())))
        return quotients

    def _points_to_solve(self, stencil: list[_Quotient]) -> list[bytes]:
        due = compress(stencil, self.inverse.needs_solve)
        return list(dict.fromkeys(point.tobytes() for one in due for point in (one.second, one.first)))

    def _stencil_tasks(self, stencil: list[_Quotient], base: Evaluation) -> list[Callable[[], Any]]:
        return self._frozen_tasks([np.frombuffer(point) for point in self._points_to_solve(stencil)], base)

    def _frozen_tasks(self, points: list[Array], base: Evaluation) -> list[Callable[[], Any]]:
        def solve(point: Array, index: int) -> Columns:
            problem = self.inverse.at(point, self.inverse.experiments[index])
            return self._simulators[index].solve_frozen(problem, base.solved[index])

        return [partial(solve, point, index) for point in points for index in range(len(self._simulators))]

    def _with_jacobian(
        self, evaluation: Evaluation, stencil: list[_Quotient], outcomes: list[Any]
    ) -> Evaluation:
        count, own = len(self._simulators), [one.columns for one in evaluation.solved]
        batches = map(_raise_if_failed, batched(outcomes, count))
        followed = dict(zip(self._points_to_solve(stencil), batches, strict=True))

        def residuals(point: Array, is_due: bool) -> Array:
            results = followed[point.tobytes()] if is_due else own
            return self._residuals(self._modelled(self._formulas(point), results))

        columns = [
            (residuals(first, is_due) - residuals(second, is_due)) / step
            for (first, second, step), is_due in zip(stencil, self.inverse.needs_solve, strict=True)
        ]
        return replace(evaluation, jacobian=np.column_stack(columns))

    def _evaluation(self, point: Array, outcomes: Sequence[Any]) -> Evaluation:
        solved: list[Solved] = _raise_if_failed(outcomes)
        columns = [one.columns for one in solved]
        formulas = self._formulas(point)
        modelled = self._modelled(formulas, columns)
        residuals = self._residuals(modelled)
        gains = np.zeros((len(solved), len(residuals)))
        for index, one in enumerate(solved):
            for name, values in one.columns.items():
                # Probes and means share the error of u. For other totals, its relative error is a guess.
                size, nudged = one.size or 1.0, list(columns)
                nudge, is_of_u = 1e-9 * size, is_value_of_u(name, self.inverse.problem.names)
                factor = 1.0 if is_of_u else np.abs(values).max() / size
                nudged[index] = one.columns | {name: values + factor * nudge}
                gains[index] += np.abs(self._residuals(self._modelled(formulas, nudged)) - residuals) / nudge
        return Evaluation(point, solved, modelled, residuals, gains)

    def _formulas(self, point: Array) -> dict[str, Node]:
        """The parsed model of each table, by the table's key, with the parameter values of `point`."""
        problems = [(one, self.inverse.at(point, one)) for one in self.inverse.experiments]
        return {table.key: table.formula(own, one.names) for one, own in problems for table in one.tables}

    def _modelled(self, formulas: dict[str, Node], columns: Sequence[Columns]) -> list[Array]:
        by_key = {}
        for experiment, own in zip(self.inverse.experiments, columns, strict=True):
            for table in experiment.tables:
                rows = np.searchsorted(experiment.times, table.times)
                formula = formulas[table.key]
                results = {name: own[name][rows] for name in results_in(formula)}
                by_key[table.key] = table.modelled(formula, results)
                for time in table.times[~np.isfinite(by_key[table.key])][:1]:
                    raise ToleranceError(f"{table.key}.model is undefined at t = {time:g}")
        return [by_key[table.key] for table in self.inverse.tables]

    def _residuals(self, modelled: list[Array]) -> Array:
        tables = zip(self.inverse.tables, modelled, strict=True)
        return np.concatenate([table.residuals(values) for table, values in tables])

    def _run_tasks(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        """Runs the tasks, dealt out over the ranks. All ranks get each task's result or error."""
        workers, mine = self._workers, dict[int, Any]()
        for index in range(workers.rank, len(tasks), workers.size):
            try:
                mine[index] = tasks[index]()
            except (InputError, ToleranceError) as error:
                mine[index] = type(error)(str(error))  # without its solution, which cannot be sent
            except Exception as error:  # such as a fault in a callable, which must end all ranks
                if workers.size == 1:
                    raise
                mine[-1] = RuntimeError(f"on rank {workers.rank}: {error!r}")
            except Interrupted as interruption:
                mine[-1] = interruption
            if -1 in mine:
                break
        outcomes = {index: outcome for share in workers.allgather(mine) for index, outcome in share.items()}
        self.solves += len(outcomes)
        if -1 in outcomes:
            raise outcomes[-1]
        self._interrupts.check(self._everyone)
        return [outcomes[index] for index in range(len(tasks))]


def _raise_if_failed(outcomes: Sequence[Any]) -> list[Any]:
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome
    return list(outcomes)
