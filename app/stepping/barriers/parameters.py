"""The parameters of a barrier, and of the comparison function that may raise it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from app.stepping.barriers.onset import RISE_POWER


class Comparison(NamedTuple):
    """A comparison function psi >= 1 with L psi >= (lambda + gain) psi, as two numbers; by default 1."""

    gain: float = 0.0
    cost: float = 1.0  # max psi, by which the barrier is lowered


@dataclass(frozen=True)
class BarrierParameters:
    """The numbers that define a barrier. They are stored, since a resumed run must go on under the same."""

    tolerance: float
    lam: float  # of L alone, without `gain`
    gain: float = 0.0
    cost: float = 1.0
    # For a nonlinear term: by what factor errors are expected to grow, and until when (None: to the end).
    growth: float = 1.0
    growth_ends: float | None = None
    # Whether a nonlinear problem's bound is left to grow, as growth = "relative" allows.
    is_unscaled: bool = False
    # The share of the tolerance that the steps aim at.
    tightening: float = 1.0
    is_estimate: bool = False
    # Whether steps are solved to rounding even where that is costly, and keep each species' leading digits.
    is_exacting: bool = False
    # Of each term of the bound; see `Onset`.
    rise_time: float = 0.0
    # Of the tolerance, for the time error. It is 1 unless the mesh adapts.
    time_share: float = 1.0
    # How the norm weighs the species, in words; empty for one.
    weighing: str = ""
    rise_power: float = RISE_POWER
    # Whether a theorem says that the error stays below E. If none does, E is reported as an estimate.
    is_proven: bool = True

    def estimating(self) -> "BarrierParameters":
        """These parameters, changed for a first attempt that estimates its error and claims no bound."""
        return replace(self, is_estimate=True, tightening=0.5, cost=1.0)

    @property
    def time_tolerance(self) -> float:
        return self.time_share * self.tolerance

    @property
    def rate(self) -> float:
        """lambda of L, plus the gain of the comparison function."""
        return self.lam + self.gain
