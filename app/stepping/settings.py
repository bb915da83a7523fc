"""The settings of one integration over the whole time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from app.problem.schema import Solver
from app.stepping.barriers.estimating import EstimatingBarrier
from app.stepping.barriers.following import FollowingBarrier
from app.stepping.barriers.growing import GrowingBarrier
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.barriers.restarting import RestartingBarrier
from app.stepping.barriers.steady import Barrier
from app.stepping.collocation import Collocation

# Among many breakpoints, about so many act at a time.
_TYPICAL_TERMS = 30


@dataclass(frozen=True)
class IntegrationSettings:
    """The collocation method, the user's options, the times to pass, and the barrier's parameters."""

    method: Collocation
    options: Solver
    final_time: float
    breakpoints: Sequence[float]  # the first is the start
    weights: str | Sequence[float]
    parameters: BarrierParameters
    amplification: float  # see `System`
    is_nonlinear: bool
    switches: Sequence[float] = ()  # of formulas, if they are not among the breakpoints
    hides_jumps: bool = False  # whether the data may jump at times that nobody has announced
    is_pilot: bool = False  # whether the run is only to show the solution's size
    is_reference: bool = False  # whether the run is only to show another one's error

    @property
    def is_in_absolute_time(self) -> bool:
        """Whether each step ends at one double, as without the paper's shifting, and not at an offset."""
        return self.options.strategy in ("barrier", "classical")

    @property
    def follows_lambda(self) -> bool:
        """Whether the bound's growth is integrated along the run, for want of a formula."""
        return self.is_nonlinear or (len(self.method.derivatives) > 1 and self.parameters.rate < 0)

    def assuming(self, **parameters: Any) -> "IntegrationSettings":
        """A copy in which those fields of the barrier parameters are changed."""
        return replace(self, parameters=replace(self.parameters, **parameters))

    def typical_level(self) -> float:
        """About B(t) / t^-alpha after one breakpoint: the accuracy in u to which steps will be solved."""
        barrier = self.barrier()
        weight = 1.0 if self.weights == "unit" else 0.9 / min(len(self.breakpoints), _TYPICAL_TERMS)
        barrier.add(barrier.term(self.breakpoints[0], weight, False))
        return float(barrier.first_step_scales().min())

    def barrier(self) -> Barrier:
        """A new barrier of the kind that the parameters call for, with no term yet."""
        setting = self.method.derivatives, self.final_time, self.parameters
        if self.parameters.is_estimate:
            return EstimatingBarrier(*setting)
        if self.follows_lambda:
            return FollowingBarrier(*setting, self.amplification, self.weights == "normalized")
        if self.parameters.rate >= 0:
            return Barrier(*setting, self.amplification)
        if self.options.growth == "restart":
            return RestartingBarrier(*setting, self.amplification)
        return GrowingBarrier(*setting, self.amplification, self.options.growth == "relative")
