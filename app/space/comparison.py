"""What the maximum-norm bound takes from the operator.

The bound is a comparison argument for the continuous problem. Finite elements have no maximum principle, so
this module also says how far the discrete problem can be trusted to follow it.
"""

import math

import numpy as np

from app.errors import ToleranceError
from app.parallel import Resources, greatest, least
from app.problem.problem import Problem
from app.problem.times import Array
from app.space import spectrum
from app.space.operators import Operators
from app.space.resolvents import Resolvents
from app.stepping.barrier import growth_factor, worthwhile_stiffness

# For diffusion, the norm of s (s + L)^-1 is 1. On uniform simplices, linear programming over all discrete
# functions gives up to 1.06 in 1D, 1.3 in 2D, and 1.3, 1.9 and 2.9 for degrees 1 to 3 in 3D. These factors,
# with the share of the barrier that the samples leave free, cover that.
_AMPLIFICATION = {1: (1.0,), 2: (1.2,), 3: (1.2, 1.7, 2.6)}
# Beyond this cell Peclet number, |b| h / (2 degree a), that norm grows, and at an inflow may be unbounded.
_RESOLVED_PECLET = 2.0
# Beyond this Peclet number of the domain, the slowest mode may be slower than the error in its rate.
_DOMINANT_DRIFT = 10.0
_HOPELESS_GROWTH = 1e6


def amplification(operators: Operators) -> float:
    elements = operators.elements
    by_degree = _AMPLIFICATION[elements.domain.dimension]
    wiggles = 1 + 0.5 * math.log(max(operators.cell_peclet / _RESOLVED_PECLET, 1))
    return by_degree[min(elements.degree, len(by_degree)) - 1] * wiggles


def least_rate(problem: Problem, operators: Operators, resolvents: Resolvents) -> float:
    """lambda: inf c, or less where a drift that the mesh does not resolve lets discrete solutions grow."""
    reaction, slowest = operators.least_reaction, problem.final_time**-problem.alpha
    is_resolved = operators.cell_peclet <= _RESOLVED_PECLET
    if is_resolved and operators.domain_peclet <= _DOMINANT_DRIFT:
        return reaction
    slack = 0.05 * slowest + 1e-12 * operators.largest_eigenvalue
    if spectrum.is_above(operators, reaction - slack):
        return reaction
    if is_resolved:
        response = _response_to_one(operators, resolvents, slack - reaction)
        if response is not None and slack * greatest(operators.comm, response) < 1.2:
            return reaction
    lam = min(reaction, spectrum.least_eigenvalue(operators))
    if lam < 0 and growth_factor(problem.alpha, -lam, problem.final_time) > _HOPELESS_GROWTH:
        raise ToleranceError(
            f"the mesh does not resolve the advection (cell Peclet number {operators.cell_peclet:.3g}), "
            "and is "
            "unstable where that flows in through a Neumann or Robin boundary or changes abruptly; "
            "make the mesh "
            f"at least {max(operators.cell_peclet, 2):.2g} times finer, or prescribe u at the inflow"
        )
    return lam


def stiffness(problem: Problem, operators: Operators, resolvents: Resolvents) -> float:
    """A k such that a residual of size r, held for ever, gives an error of at most r / k; or 0.

    lambda = inf c knows nothing of diffusion. Where that has long since settled by the final time, the
    barrier t^-alpha asks for far smaller residuals than needed, and a negative c predicts a growth that never
    comes. If (s + L) psi = 1 and psi >= 0, then L psi >= 1 - s max(psi): a second comparison function.
    """
    domain = operators.elements.domain
    plausible = 30 * operators.diffusion_range[1] / float((domain.upper - domain.lower).min()) ** 2
    needed = worthwhile_stiffness(problem.alpha, problem.final_time, operators.least_reaction)
    if plausible + operators.drift_rate < needed or operators.cell_peclet > _RESOLVED_PECLET:
        return 0.0
    shift = max(0.01 * problem.final_time**-problem.alpha, 1e-13 * operators.largest_eigenvalue)
    if (psi := _response_to_one(operators, resolvents, shift)) is None:
        return 0.0
    peak = greatest(operators.comm, psi)
    return max((0.99 - shift * peak) / (1.25 * peak), 0.0)  # psi may peak between nodes


def _response_to_one(operators: Operators, resolvents: Resolvents, shift: float) -> Array | None:
    """(shift + L)^-1 1, if that is positive."""
    one = operators.as_functions(operators.whole_mass(np.ones((1, operators.elements.size))))
    try:
        with Resources() as resources:
            solver = resolvents.solver(shift, resources)
            solver.ksp.setTolerances(rtol=1e-9)
            psi = solver(operators.mass(one))
    except ToleranceError:
        return None
    defect = np.abs(one - shift * psi - operators.as_functions(operators.stiffness(psi)))
    comm, peak = operators.comm, greatest(operators.comm, psi)
    return psi if peak > 0 and greatest(comm, defect) < 0.01 and least(comm, psi) > -1e-3 * peak else None
