"""What passes between integrating and judging: a plan, the attempt made under it, and the verdict on that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from app.errors import ToleranceError
from app.results.description import Adaptation, MeshPass
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.growth import MOST_GROWTH, largest_growth
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

if TYPE_CHECKING:  # it would import DOLFINx
    from app.space.meshes.domain import Domain

# Of the tolerance: what is left for the time error on the last mesh of a run that adapts.
TIME_SHARE = 0.15


@dataclass(frozen=True)
class MeshPlan:
    """The mesh for the next pass of a run that adapts, with what the earlier passes have shown."""

    domain: "Domain"
    adaptation: Adaptation
    time_share: float = TIME_SHARE
    tolerance: float | None = None  # the one that was in force in the last pass
    failures: int = 0
    is_stored: bool = False  # whether it is the mesh of a run that is being resumed

    def after_pass(self, finished: MeshPass, tolerance: float) -> "MeshPlan":
        """The plan on the same mesh, with that pass added to those made, for a pass that may be the last."""
        adaptation = replace(self.adaptation, passes=[*self.adaptation.passes, finished])
        return MeshPlan(self.domain, adaptation, TIME_SHARE, tolerance, self.failures)


@dataclass(frozen=True)
class Plan:
    """What the next attempt is made with. By default it is the first on the case's own mesh."""

    mesh: MeshPlan | None = None  # None unless the mesh adapts
    is_new_mesh: bool = True
    is_reduced: bool = True  # whether to use a reduced basis, if the problem allows one
    parameters: BarrierParameters | None = None  # to start again with; None goes on from the recorded steps
    retries: int = 0  # on this mesh, with other parameters
    has_loosened: bool = False  # whether a retry has raised the tolerance
    # Whether attempts have settled if a bound is within reach. Until then, a mere forecast may say no.
    is_settled: bool = False


class Accept(NamedTuple):
    """The verdict that an attempt stands, with what it adds to the summary."""

    time_error_estimate: float | None = None
    warnings: tuple[str, ...] = ()


class Retry(NamedTuple):
    """The verdict that another attempt is needed, with a sentence that tells the user why."""

    plan: Plan
    reason: str


class Refuse(NamedTuple):
    """The verdict that no further attempt can help. The run keeps its steps, and raises the error."""

    error: BaseException


type Verdict = Accept | Retry | Refuse


def has_run_away(settings: IntegrationSettings, step: Step) -> bool:
    """Whether the step's bound has grown beyond what any barrier could be scaled down by."""
    return not step.is_certified and (step.bound or 0.0) > MOST_GROWTH * settings.parameters.time_tolerance


def is_hopeless(settings: IntegrationSettings, lam: float, time: float, growth: float = 1.0) -> bool:
    """Whether to estimate, as a bound that has grown so much by then would run away at that lambda."""
    if not may_give_up_bound(settings):
        return False
    rate, time_left = -(lam + settings.parameters.gain), settings.final_time - time
    return growth * largest_growth(settings.method.derivatives, rate, time_left) > MOST_GROWTH


def may_give_up_bound(settings: IntegrationSettings) -> bool:
    """Whether a nonlinear run may turn to an estimate before it is sure that no bound can be had."""
    options = settings.options
    return settings.is_nonlinear and options.guarantee == "estimate" and options.growth != "relative"


@dataclass(frozen=True)
class Attempt:
    """One integration: its steps, the failure that ended them early if any, and its error if known."""

    settings: IntegrationSettings
    steps: list[Step]
    failure: ToleranceError | None = None
    estimate: float | None = None  # of the time error, from a reference run
    bound: float | None = None  # the largest, if all steps are certified
    spent_weight: float = 0.0  # the sum of the w_k, in the sub-problem where that is largest
    plan: Plan = Plan()
    sizes: Sequence[float] = ()  # on each step, by the `SizeMeter`; by default the steps' norms

    def retry(self, parameters: BarrierParameters, reason: str, **flags: Any) -> Retry:
        """The verdict to start again on the same mesh, under those parameters and with those flags set."""
        plan = replace(self.plan, is_new_mesh=False, parameters=parameters, retries=self.plan.retries + 1)
        return Retry(replace(plan, **flags), reason)

    @property
    def size(self) -> float:
        """The solution's largest size; with `split`, that of the largest sub-problem."""
        return max(self.sizes, default=self.peak)

    @property
    def peak(self) -> float:
        """The solution's largest norm, which sets its rounding errors, and may be far above its `size`."""
        return max((step.size for step in self.steps), default=0.0)

    @property
    def is_split(self) -> bool:
        return self.settings.options.strategy == "split" and len(self.settings.breakpoints) > 1

    @property
    def reached_time(self) -> float:
        return self.steps[-1].breakpoint + self.steps[-1].end if self.steps else 0.0

    @property
    def promised_bound(self) -> float:
        """The bound that a run which was never resumed keeps to; infinite if the user lets it grow."""
        if self.settings.options.growth == "relative":
            return math.inf
        weights = sum(term.weight for term in {step.term for step in self.steps})
        return self.settings.parameters.time_tolerance * max(weights, 1.0)

    @property
    def has_outgrown(self) -> bool:
        """Whether the steps lost their certificate to the bound's growth, and not to a forced step."""
        first = next((one for one in self.steps if not one.is_certified), None)
        parameters = self.settings.parameters
        if first is None or first.bound is None:
            return False
        terms = {step.term for step in self.steps if step.breakpoint <= first.breakpoint}
        weight = 1.0 if self.settings.weights == "normalized" else sum(term.weight for term in terms)
        return first.bound > parameters.time_tolerance * parameters.tightening * weight
