"""Estimates the space error, by comparison with elements one degree higher."""

from itertools import pairwise

import numpy as np

from app.parallel import Resources
from app.problem.problem import Problem
from app.problem.times import Times
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.course import Course
from app.stepping.engine import Engine
from app.stepping.scan import Scanner
from app.stepping.steps import Step
from app.stepping.trial import Front

AUTO_LIMIT = 20_000
_INSIDE_A_STEP = (0.0, 0.5, 1.0)


def is_wanted(problem: Problem, discretisation: Discretisation) -> bool:
    choice = problem.case.solver.space_check
    is_chosen = discretisation.layout.dofs <= AUTO_LIMIT if choice == "auto" else choice
    return bool(is_chosen and discretisation.operators)


def estimate(
    problem: Problem, discretisation: Discretisation, course: Course, steps: list[Step]
) -> tuple[float, float | None]:
    """The largest difference at any time, and at the output times after 0.

    Both spaces take the same steps, so their time errors cancel, and a space error far below the tolerance
    still shows.
    """
    from app.space.elements import Elements
    from app.space.finite_elements import build_system
    from app.space.gauge import Gauge
    from app.space.memory import require_room
    from app.space.operators import Operators

    coarse = discretisation.elements
    if course.options.strategy == "split":  # its sub-problems have a time mesh each
        steps = [accepted.step for accepted in Engine(discretisation.system, course).run()]
    size = coarse.domain.dimension
    require_room(coarse.comm, int(coarse.dofs * (1 + 1 / coarse.degree) ** size), size)
    with Resources() as resources:
        rich = Elements(coarse.domain, coarse.degree + 1)
        operators = Operators(problem, rich, resources)
        gauge, barrier = Gauge(operators, course.options.norm), course.barrier()
        systems = discretisation.system, build_system(problem, operators, like=discretisation.system)
        fronts = [
            Front(
                system,
                course.method,
                barrier,
                Scanner(course.method, system.forcing, course.final_time, (), False),
            )
            for system in systems
        ]
        ends = dict(pairwise([*sorted({step.breakpoint for step in steps}), course.final_time]))
        outputs = np.array(problem.output_times)
        worst = 0.0
        at_outputs: list[float] = []
        for step in steps:
            if step.start == 0:
                barrier.add(step.term)
            piece = Times(step.breakpoint, np.empty(0), ends[step.breakpoint])
            # The steps' equations need solving only to well below the difference seen so far.
            share = min(max(0.05 * min(at_outputs, default=worst) / barrier.level, 1e-4), 0.15)
            theta = (outputs - step.breakpoint - step.start) / step.width
            theta = np.concatenate([_INSIDE_A_STEP, theta[(theta > 0) & (theta <= 1)][:4]])
            weights = value_weights(theta, course.method.order)
            with np.errstate(all="ignore"):
                low, high = (weights @ front.follow(piece, step.start, step.end, share) for front in fronts)
            differences = gauge.norms(gauge.values(rich, high) - gauge.values(coarse, low)).tolist()
            worst = max(worst, *differences)
            at_outputs += differences[len(_INSIDE_A_STEP) :]
    return min(worst, 1e300), min(max(at_outputs), 1e300) if at_outputs else None
