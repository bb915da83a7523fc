"""The constants of the bound for a linear exchange between species whose rates differ from place to place.

No constant shares suit such an exchange, so their lambda is far too low. But its semigroup exp(-tau L) is
positive, and so has the norm of what it makes of the shares themselves. Once that norm is back at 1, it never
exceeds the peak C that it had on the way. Under a common derivative, an error is a mean of the semigroup over
tau (subordination; Bazhlekova 2000), so it is at most C times what it would be under a contraction.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from app.errors import ToleranceError
from app.parallel import Resources, greatest
from app.space.algebra.pencil import Pencil
from app.space.assembly.weighted_norm import WeightedNorm
from app.space.solvers.resolvents import Resolvents, solve_accurately
from app.space.stability import spectrum
from app.space.stability.coupling import Coupling
from app.stepping.growth import largest_growth

# Of T^-alpha: the decay that is added to L, so that the norm does come back. A lower barrier pays for it.
_SLACK = 0.1
# The first step in tau, times the fastest growth; the ratio of one length to the next; the steps of each.
_FIRST_STEP, _STEP_RATIO, _STEPS = 0.05, 6.0, 24
# The longest steps at least halve the norm, so this many bring back any that doubles can use.
_LAST_STEPS = 60
# Implicit steps flatten a peak in tau.
_SAFETY = 1.25
# The measurement is worth its solves only if it may raise the barrier by this factor.
_WORTHWHILE = 10.0


class Exchange(NamedTuple):
    """A weighted norm with its lambda, which holds up to the factor `gathering` on the errors."""

    weights: WeightedNorm
    lam: float
    gathering: float = 1.0

    def __str__(self) -> str:
        return f"{self.weights}" + f", times {self.gathering:.2g}" * (self.gathering > 1)


def best_exchange(coupling: Coupling, pencil: Pencil, resolvents: Resolvents) -> Exchange:
    """The coupling's constant shares, or those of its amount if they give a higher barrier. Collective."""
    plain = Exchange(coupling.weighted_norm, coupling.least_rate(coupling.weighted_norm))
    if not coupling.amount:
        return plain
    weights, lam = coupling.amount
    room = coupling.score(weights, lam) - coupling.score(plain.weights, plain.lam)
    if room > math.log(_WORTHWHILE):
        slack, fastest = _SLACK * coupling.symbol, lam - coupling.least_rate(weights)
        with suppress(ToleranceError):  # a solve has failed, so nothing is measured
            peak = _semigroup_peak(pencil, resolvents, weights, lam - slack, _shifts(fastest, slack))
            growths = [largest_growth(coupling.derivatives, r - lam, coupling.final_time) for r in (0, slack)]
            if math.log(gathering := _SAFETY * peak * growths[1] / growths[0]) < room:
                return Exchange(weights, lam, gathering)
    return plain


def _shifts(fastest: float, slowest: float) -> Iterator[tuple[float, int]]:
    """The reciprocals of ever longer steps in tau, each with the number of such steps."""
    shift = fastest / _FIRST_STEP
    while shift > slowest:
        yield shift, _STEPS
        shift /= _STEP_RATIO
    yield slowest, _LAST_STEPS


def _semigroup_peak(
    pencil: Pencil,
    resolvents: Resolvents,
    weights: WeightedNorm,
    rate: float,
    shifts: Iterator[tuple[float, int]],
) -> float:
    """The largest norm of exp(-tau (L - rate)) for any tau, by implicit Euler steps; or infinity."""
    shares = np.tile(weights.shares, pencil.elements.size)
    state, peak = shares[None].copy(), 1.0
    state[:, pencil.fixed] = 0
    for shift, count in shifts:
        with Resources() as resources:
            solver = resolvents.solver(shift - rate, resources)
            # The steps would damp a growing mode that only a drift or the mesh brings about.
            if spectrum.least_real_part(pencil, [(shift - rate, solver)]) < rate:
                return math.inf
            for _ in range(count):
                state = solve_accurately(solver, pencil.mass(shift * state))
                state[:, pencil.fixed] = 0
                peak = max(peak, norm := greatest(pencil.comm, np.abs(state) / shares))
                if norm <= 1:
                    return peak
    return math.inf
