"""The share of u that rounding errors can change."""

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
    """A quick figure, and a function for a sharper one. `slowest` has T^-alpha for each derivative.

    With nothing to hold u, the rounding errors in A act as a small reaction for the whole time. A may grow by
    the factor `stiffening` during the run.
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
    """The defect of L U against A and M acts like a steady source, whose response is the effect."""
    shifts = slowest + max(-2 * pencil.least_rate, 0.0)
    solver = cache(lambda: resolvents.solver(shifts, pencil.resources))

    def effect(u: Array, L_u: Array) -> float:
        return float(norm.quick(solver()(pencil.defects(pencil.stiffness(u[None]), L_u[None])))[0])

    symbol = float(slowest.min())
    return GatheredRounding(_CANCELLATION * LEAK * pencil.largest_eigenvalue / symbol, effect, symbol)
