"""How much the bound of a nonlinear problem will grow, from lambda along an earlier integration."""

from collections.abc import Sequence
from typing import NamedTuple

from app.problem.derivative import Derivative, least_symbol
from app.stepping.barriers.following import FollowingBarrier
from app.stepping.barriers.parameters import BarrierParameters, Comparison
from app.stepping.growth import MODEST_GROWTH, MOST_GROWTH
from app.stepping.steps import Step

# Of T^-alpha: a lambda above minus this lets nothing grow to speak of.
_HARMLESS = 0.01
# The next attempt has other steps, so its growth may end a little later.
_LATER = 1.2
# Of T^-alpha: a slope this steep comes from a pole.
_POLE = 1e6


class GrowthEstimate(NamedTuple):
    """The factor by which the bound grows, when that ends (None: never), and until when it is modest."""

    growth: float
    ends: float | None
    modest_until: float
    is_sudden: bool  # whether one step took it from modest to hopeless


def estimate_growth(
    steps: Sequence[Step], derivatives: Sequence[Derivative], final_time: float, comparison: Comparison
) -> GrowthEstimate:
    """The growth of the bound over those steps, if it rested on that comparison function."""
    parameters, symbol = BarrierParameters(1.0, 0.0, comparison.gain), least_symbol(derivatives, final_time)
    barrier = FollowingBarrier(derivatives, final_time, parameters, 1.0, is_normalized=False)
    growth, modest_until, last_growing = 1.0, 0.0, 0.0
    for step in steps:
        if step.start == 0:
            barrier.add(barrier.term(step.breakpoint, step.term.weight, False))
        end, was_modest = step.breakpoint + step.end, growth <= MODEST_GROWTH
        growth = max(growth, barrier.advance(step.width, end, step.lam, 0.0) / barrier.level)
        if growth > MOST_GROWTH:
            is_sudden = was_modest and (end < 1e-3 * final_time or step.lam < -_POLE * symbol)
            return GrowthEstimate(growth, None, modest_until, is_sudden)
        modest_until = end if growth <= MODEST_GROWTH else modest_until
        last_growing = end if step.lam + comparison.gain < -_HARMLESS * symbol else last_growing
    ends = _LATER * last_growing
    return GrowthEstimate(growth, ends if 0 < ends < final_time else None, modest_until, False)
