"""What a judge may ask beside the attempt itself."""

import math
from collections.abc import Callable
from typing import NamedTuple

from app.runs.attempts import Attempt
from app.stepping.barriers.parameters import Comparison
from app.stepping.protocols import ROUNDING
from app.stepping.settings import IntegrationSettings


class Evidence(NamedTuple):
    """Facts about the discrete problem. Costly ones are functions, so only those needed are found."""

    # The pilot run, which is made once. It takes the reason for making it.
    pilot: Callable[[str], Attempt]
    # A far tighter pilot run under those settings, which shows whether a blow-up is real.
    tight_pilot: Callable[[IntegrationSettings], Attempt]
    absolute_tolerance: float | None = None  # both as the user gave them
    relative_tolerance: float | None = None
    # The best comparison function for steps with that lambda.
    comparison: Callable[[float], Comparison] = lambda lam: Comparison()
    # The least width, as a norm, of the features of g that the solution has met.
    narrowest_feature: Callable[[], float] = lambda: math.inf
    rounding: Callable[[], float] = lambda: ROUNDING  # the share of u that rounding can change
    can_solve_exactly: bool = False  # whether there is a slower, exact solver for nonlinear steps
    # A single pilot run that nothing confirms, where each costs about as much as the run.
    rough_pilot: Callable[[str], Attempt] | None = None
