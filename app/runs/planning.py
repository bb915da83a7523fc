"""From a discretised problem to the engine's orders."""

from dataclasses import replace

import numpy as np

from app.problem.problem import Problem
from app.problem.times import Times
from app.stepping.barrier import growth_factor, worthwhile_stiffness
from app.stepping.collocation import collocation
from app.stepping.engine import Course
from app.stepping.protocols import System

# Where the cost is Python's overhead per step, the highest order wins; where it is vectors per step,
# not quite.
_FEW_UNKNOWNS = 5000
_MODEST_GROWTH = 1e4


def initial_lambda(problem: Problem, system: System) -> float:
    if system.nonlinearity is None:
        return system.lam
    start = Times(0.0, np.array([1e-30 * problem.final_time]))
    lift = system.forcing.lift(start)
    u = system.initial[None] + (0 if lift is None else lift)
    system.nonlinearity.require_finite(start, u)
    return system.lam + system.nonlinearity.least_slope(start, u, problem.case.solver.tolerance)


def with_margin(problem: Problem, lam: float) -> float:
    """What to assume for a nonlinear run that has shown this lambda, so that it seldom has to be redone."""
    return min(1.05 * lam, 0.0) - 0.05 * problem.final_time**-problem.alpha


def _usable_stiffness(problem: Problem, system: System, lam: float) -> float:
    growth = problem.case.solver.growth
    stiffness = system.stiffness - max(system.lam - lam, 0.0)  # a nonlinear term may work against it
    if lam < 0 and growth == "restart" and not system.nonlinearity:
        return 0.0  # the user has chosen the paper's barrier
    return stiffness if stiffness > worthwhile_stiffness(problem.alpha, problem.final_time, lam) else 0.0


def assuming(problem: Problem, system: System, course: Course, lam: float) -> Course:
    return replace(course, lam=lam, stiffness=_usable_stiffness(problem, system, lam))


def plan(problem: Problem, system: System) -> Course:
    options, lam = problem.case.solver, initial_lambda(problem, system)
    if system.nonlinearity:
        # A steep start may end in blow-up. Finding that out needs no tight barrier.
        is_steep = lam < 0 and growth_factor(problem.alpha, -lam, problem.final_time) > _MODEST_GROWTH
        lam = with_margin(problem, 0.0 if is_steep else lam)
    order = options.order if options.order != "auto" else 8 if system.space.dofs <= _FEW_UNKNOWNS else 6
    is_informed = options.breakpoints != "detect" and options.strategy != "classical"
    return Course(
        collocation(problem.alpha, order),
        options,
        problem.final_time,
        problem.breakpoints,
        options.weights,
        lam,
        _usable_stiffness(problem, system, lam),
        system.amplification,
        () if is_informed else problem.switching_times,
        problem.hides_jumps,
    )
