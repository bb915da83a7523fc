"""Solves one drawn problem, and compares it with its reference at dense times."""

import math
import re
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

import app
from scripts.audit.coupled import CoupledSystem
from scripts.audit.description import Array, Draw
from scripts.audit.integrator import IntegratedSolution
from scripts.audit.manufactured import ManufacturedSolution
from scripts.audit.modal import ModalSolution
from scripts.audit.reference import NoReference, Reference
from scripts.audit.stating import species_names, stated
from scripts.audit.system import System

_INSTANTS = {0: 500, 1: 200, 2: 120, 3: 120}

_WORTH_A_SECOND_LOOK, _LEAST_SHARE = 0.9, 1e-5
# Of the amounts that pass, which can be far more than the body holds.
_DIGITS = 1e-8


@dataclass(frozen=True)
class Outcome:
    problem: Draw
    ranks: int = 1
    ratio: float | None = None  # the worst error / bound; None if no bound was claimed
    worst_time: float = 0.0
    imbalance: float | None = None  # what the amounts fail to add up by, over the bound on the amount
    refusal: str | None = None
    skipped_for: str | None = None  # why there is no reference to judge by
    crash: str | None = None
    steps: int = 0
    seconds: float = 0.0

    @property
    def is_broken(self) -> bool:
        return any(share is not None and not share <= 1 for share in (self.ratio, self.imbalance))


def audit(problem: Draw, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    """All ranks solve the problem together, and get the same outcome."""
    started = time.perf_counter()
    try:
        outcome = _solved_and_compared(problem, comm)
    except NoReference as reason:
        outcome = Outcome(problem, skipped_for=str(reason))
    return replace(outcome, ranks=comm.size, seconds=time.perf_counter() - started)


def reference_of(problem: Draw) -> tuple[CoupledSystem, Reference]:
    """The system's own problem has the reaction that a pocket asks for."""
    if problem.pocket:
        problem = replace(problem, part_reaction=System(problem).pocket_reaction())
    system = CoupledSystem(problem)
    if problem.is_manufactured:
        return system, ManufacturedSolution(system.first)
    return system, ModalSolution(system) if problem.is_modal else IntegratedSolution(system)


def _solved_and_compared(problem: Draw, comm: MPI.Intracomm) -> Outcome:
    known: list[tuple[CoupledSystem, Reference]] = []  # on rank 0

    def prepare() -> tuple[Draw, float]:
        known.append(reference_of(problem))
        return known[0][0].problem, known[0][1].tolerance

    solution, refusal = solved(*from_root(comm, prepare), comm)
    steps = solution.summary["steps"] if solution else 0
    if solution is None or solution.summary["time_error_bound"] is None:
        assert refusal, "the run succeeded without a bound"
        return Outcome(problem, refusal=refusal, steps=steps)
    origins, offsets = instants_of(problem, solution)
    bounds = np.array([solution.bound(*instant) for instant in zip(origins, offsets, strict=True)])
    assert bounds.max() <= solution.summary["time_error_bound"] * (1 + 1e-12), (
        "bound(t) exceeds the summary's"
    )
    nodes, computed = nodal_values(problem, solution, origins, offsets, comm)

    def compare() -> Array:
        system, reference = known[0]
        if problem.is_black_box:
            _move_jumps_to_breakpoints(system.problem, solution.summary["breakpoints"])
        units = np.repeat([one.unit for one in problem.species], len(nodes))

        def against(reference: Reference) -> Array:
            exact, doubts = reference(origins, offsets)
            # Only what the reference's own error cannot explain counts against the solver.
            in_order = np.hstack([rows[:, node_order(system.first, nodes)] for rows in computed])
            return np.maximum(system.norms(in_order - exact * units) - doubts, 0) / bounds

        ratios = against(reference)
        if isinstance(reference, IntegratedSolution) and ratios.max() > _WORTH_A_SECOND_LOOK:
            # Where errors are yet to grow, the bound is far below the reference's tolerance.
            share = min(float(bounds[ratios.argmax()]) / reference.tolerance, 1.0)
            ratios = against(IntegratedSolution(system, max(share / 10, _LEAST_SHARE)))
        return ratios

    ratios = from_root(comm, compare)
    worst = ratios.argmax()
    worst_time = float(origins[worst] + offsets[worst])
    imbalance = from_root(comm, lambda: _imbalance(known[0][0].first, solution, origins[:40], offsets[:40]))
    return Outcome(problem, 1, float(ratios[worst]), worst_time, imbalance, refusal, steps=steps)


def _imbalance(system: System, solution: "app.Solution", origins: Array, offsets: Array) -> float | None:
    """Of the amount and the outflows against what was put in; None where something else takes or gives."""
    problem = system.problem
    if not problem.grid or problem.terms or problem.drift or problem.nonlinear:
        return None
    if problem.reaction or problem.part_reaction or problem.partners:
        return None
    if any(change.name == "reaction" for change in problem.changes):
        return None
    totals = solution.totals(origins, offsets)
    parts = [totals["amount"], np.full(len(origins), -system.initial_load.sum())]
    parts += [values for name, values in totals.items() if re.match("outflow_(?!rate)", name)]
    for s in (switch for switch in problem.sources if switch.shape != "boundary"):
        elapsed, power = (
            np.maximum((origins - s.time) + offsets, 0) / problem.final_time,
            s.power + problem.alpha,
        )
        gain = math.gamma(s.power + 1) / math.gamma(power + 1) / problem.rate
        parts.append(-s.size * gain * system.loads[s.shape].sum() * elapsed**power)
    allowed = solution.summary["time_error_bound"] * system.mass.sum() / system.norm_of_one
    return float((np.abs(np.sum(parts, axis=0)) / (allowed + _DIGITS * np.abs(parts).sum(axis=0))).max())


def from_root[T](comm: MPI.Intracomm, compute: Callable[[], T]) -> T:
    """Rank 0 computes, and every rank gets its result or its exception."""
    try:
        result = compute() if comm.rank == 0 else None
    except Exception as error:
        comm.bcast(error)
        raise
    if isinstance(shared := comm.bcast(result), Exception):
        raise shared
    return shared


def solved(
    problem: Draw, tolerance: float, comm: MPI.Intracomm, state: Callable[..., "app.Problem"] = stated
) -> tuple["app.Solution | None", str | None]:
    """The solution as far as it got, and the refusal if there was one."""
    with ExitStack() as stack:
        folder = Path(from_root(comm, lambda: stack.enter_context(TemporaryDirectory())))
        try:
            return app.solve(state(problem, tolerance, comm, folder), comm=comm), None
        except app.ToleranceError as error:
            return error.solution, str(error)


def instants_of(problem: Draw, solution: "app.Solution") -> tuple[Array, Array]:
    """Half of them inside the first steps after the breakpoints, the rest in any step."""
    random, steps, count = (
        np.random.default_rng(problem.seed),
        solution.steps,
        _INSTANTS[problem.dimension] // 2,
    )
    first_steps = [step for step in steps if step.start == 0]
    instants = [(solution.summary["reached_time"], 0.0)]
    for index in range(count):
        step = first_steps[index % len(first_steps)]
        fraction = random.uniform() ** random.choice([1, 4, 1 / problem.alpha]) * random.choice(
            [1, 0.1, 0.02]
        )
        instants.append((step.breakpoint, max(step.end * fraction, 1e-305)))
        step = steps[random.integers(len(steps))]
        instants.append(
            (step.breakpoint, step.start + step.width * random.uniform() ** random.choice([1, 3]))
        )
    origins, offsets = np.array(instants).T
    is_reached = origins + offsets <= solution.summary["reached_time"]
    if solution.summary["status"] != "ok":
        is_reached &= origins + offsets < solution.summary["reached_time"]
    return origins[is_reached], offsets[is_reached]


def _move_jumps_to_breakpoints(problem: Draw, breakpoints: list[float]) -> None:
    """A callable says only between which two doubles it jumps. The bound is for the one that is reported."""
    for index, switch in enumerate(problem.switches):
        nearest = min(breakpoints, key=lambda time: abs(time - switch.time))
        if abs(nearest - switch.time) <= np.spacing(switch.time):
            problem.switches[index] = replace(switch, time=nearest)


def nodal_values(
    problem: Draw, solution: "app.Solution", origins: Array, offsets: Array, comm: MPI.Intracomm
) -> tuple[Array, list[Array]]:
    """The nodes of all ranks, and for each species a row of values at them per instant."""
    names = species_names(problem)
    if not problem.grid:
        return np.zeros((1, 3)), [solution.probes(origins, offsets, name) for name in names]
    space = solution.function(0, species=names[0]).function_space
    owned = space.dofmap.index_map.size_local

    def gathered(name: str | None) -> Array:
        instants = zip(origins, offsets, strict=True)
        rows = [solution.function(*instant, name).x.array[:owned].copy() for instant in instants]
        return np.hstack(comm.allgather(np.array(rows)))

    return np.vstack(comm.allgather(space.tabulate_dof_coordinates()[:owned])), list(map(gathered, names))


def node_order(system: System, nodes: Array) -> Array:
    """Where each of the system's nodes is among the solver's."""
    distances, order = KDTree(nodes).query(system.x)
    is_same = distances.max() <= 1e-12 * np.abs(nodes).max() and len(set(order)) == len(nodes)
    assert is_same, "the solver has other nodes than the reference"
    return order
