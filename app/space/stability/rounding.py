"""Estimates of the fraction of u by which rounding errors can change it."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from app.errors import ToleranceError
from app.parallel import Resources, greatest
from app.problem.times import Array
from app.space.algebra.pencil import Pencil
from app.space.measures.norms import Norm
from app.space.solvers.resolvents import Resolvents
from app.stepping.protocols import LEAK, ROUNDING, GatheredRounding

# Over the leak of the stiffest node: how much a sum of vectors that cancel there may gather.
_CANCELLATION = 1000.0


def rounding(
    pencil: Pencil, resolvents: Resolvents, slowest: Array, stiffening: float
) -> tuple[float, Callable[[], float]]:
    """The relative effect of rounding on u: a quick bound, and a function that solves for a sharper one.

    Without Dirichlet data, the rounding errors in A act as a small reaction for the whole time. `slowest` has
    each derivative's symbol at 1/T, and A may grow by the factor `stiffening` during the run.
    """
    if pencil.count == 1 and pencil.diffusive_rate:
        return ROUNDING, lambda: ROUNDING
    shifts = slowest + max(-pencil.least_rate, 0.0)
    leaks = LEAK * stiffening * np.abs(pencil.stiffness.diagonal())
    quick = greatest(pencil.comm, leaks / pencil.mass_diagonal) / (float(shifts.min()) + pencil.least_rate)

    def sharp() -> float:
        with suppress(ToleranceError), Resources() as resources:
            response = resolvents.solver(shifts, resources)(leaks[None])
            return ROUNDING + min(greatest(pencil.comm, np.abs(response)), quick)
        return ROUNDING + quick

    return ROUNDING + quick, cache(sharp)


def gathered_rounding(pencil: Pencil, resolvents: Resolvents, slowest: Array, norm: Norm) -> GatheredRounding:
    """Measures the effect on u of the rounding in the summed L u, whose defect acts as a steady source."""
    shifts = slowest + max(-2 * pencil.least_rate, 0.0)
    solver = cache(lambda: resolvents.solver(shifts, pencil.resources))

    def effect(u: Array, L_u: Array) -> float:
        return float(norm.quick(solver()(pencil.defects(pencil.stiffness(u[None]), L_u[None])))[0])

    symbol = float(slowest.min())
    return GatheredRounding(_CANCELLATION * LEAK * pencil.largest_eigenvalue / symbol, effect, symbol)
