"""Solves one drawn problem, and compares it with the exact answer at dense times."""

import time
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

import app
from scripts.audit.drawing import Draw, draw
from scripts.audit.exact import Array, Exact, System
from scripts.audit.stating import stated

_INSTANTS = {0: 1500, 1: 300, 2: 160, 3: 120}


@dataclass(frozen=True)
class Outcome:
    seed: int
    ratio: float | None  # the worst error / bound; None if no bound was claimed
    refusal: str | None = None
    is_skipped: bool = False  # the exact answer is not accurate enough to judge
    steps: int = 0
    seconds: float = 0.0


def audit(seed: int) -> Outcome:
    started, problem = time.perf_counter(), draw(seed)
    system = System(problem)
    exact = Exact(system)
    with np.errstate(all="ignore"):
        scale = float(system.norms(exact(np.zeros(12), problem.final_time * np.geomspace(1e-3, 1, 12))).max())
    unit = problem.size * problem.length ** (problem.dimension / 2 * (problem.solver["norm"] == "l2"))
    relative = max(problem.relative_tolerance, 300 * exact.accuracy)
    # Central differences in space can be unstable at a high Peclet number; then there is nothing to
    # approximate.
    if relative > 0.1 or not scale < 1e8 * unit:
        return Outcome(seed, None, is_skipped=True)
    refusal = None
    try:
        solution = app.solve(stated(problem, relative * max(scale, unit)), comm=MPI.COMM_SELF)
    except app.ToleranceError as error:
        solution, refusal = error.solution, str(error)
    if solution is None or solution.summary["time_error_bound"] is None:
        return Outcome(seed, None, refusal)
    if problem.is_black_box:
        _move_jumps_to_breakpoints(problem, solution.summary["breakpoints"])
    origins, offsets = _instants(problem, solution)
    computed = _values(system, solution, origins, offsets)
    bounds = np.array([solution.bound(*instant) for instant in zip(origins, offsets, strict=True)])
    assert bounds.max() <= solution.summary["time_error_bound"] * (1 + 1e-12)
    ratio = float((system.norms(computed - exact(origins, offsets)) / bounds).max())
    return Outcome(seed, ratio, refusal, False, solution.summary["steps"], time.perf_counter() - started)


def _instants(problem: Draw, solution: "app.Solution") -> tuple[Array, Array]:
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


def _values(system: System, solution: "app.Solution", origins: Array, offsets: Array) -> Array:
    if not system.problem.dimension:
        return solution.probes(origins, offsets)
    assert np.array_equal(solution.function(0).function_space.tabulate_dof_coordinates(), system.x)
    return np.array([solution.function(*instant).x.array for instant in zip(origins, offsets, strict=True)])
