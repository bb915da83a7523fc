"""The true error against `equation.exact`, inside the steps too."""

import math

import numpy as np

from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.results.record import Record
from app.space.discretisation import Discretisation
from app.stepping.collocation import Collocation, value_weights
from app.stepping.steps import Step

_FEW_UNKNOWNS = 3000
_ROWS_AT_ONCE = 6


def max_error(problem: Problem, discretisation: Discretisation, method: Collocation, record: Record) -> float:
    """The largest distance from the exact solution, at samples inside every step. Collective."""
    is_small, reached = discretisation.layout.dofs <= _FEW_UNKNOWNS, record.summary["reached_time"]
    # A Python function knows absolute time only, so it is compared where that is exact.
    is_absolute = not all(field.has_local_time for field in problem.exact_solutions)
    worst = 0.0
    for sub_problem in record.sub_problems:
        for entry in sub_problem.entries:
            step = entry.step
            offsets = _offsets(step, method, is_small, is_absolute)
            offsets = offsets[step.breakpoint + offsets <= reached]
            if len(record.sub_problems) == 1 and entry.read_vectors:
                weights = value_weights((offsets - step.start) / step.width, method.order)
                rows = entry.read_vectors().combined(weights)
            else:
                rows = np.array([record.row(step.breakpoint, offset) for offset in offsets])
            chunk = len(method.first.theta) if is_small else _ROWS_AT_ONCE
            for first in range(0, len(offsets), chunk):
                times = Times(step.breakpoint, offsets[first : first + chunk])
                worst = max(worst, float(discretisation.errors(rows[first : first + chunk], times).max()))
    return min(worst, 1e300)


def _offsets(step: Step, method: Collocation, is_small: bool, is_absolute: bool) -> Array:
    theta = np.sort((method.first if step.start == 0 else method.regular).theta)
    offsets = np.clip(step.start + step.width * (theta if is_small else theta[::-3]), 1e-307, step.end)
    if not is_absolute:
        return offsets
    offsets = np.unique((step.breakpoint + offsets) - step.breakpoint)
    # The very end may be a breakpoint, where either side could be meant.
    return offsets[(offsets > step.start) & (offsets < step.end - math.ulp(step.breakpoint + step.end))]
