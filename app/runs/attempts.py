"""One pass of the engine over the whole time, as it is judged afterwards."""

import math
from dataclasses import dataclass

from app.errors import ToleranceError
from app.stepping.growth import MOST_GROWTH
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step


def is_hopeless(settings: IntegrationSettings, step: Step) -> bool:
    """Whether the step's bound has grown beyond what any barrier could be scaled down by."""
    return not step.is_certified and (step.bound or 0.0) > MOST_GROWTH * settings.parameters.time_tolerance


@dataclass(frozen=True)
class Attempt:
    """The steps under one course, why they ended early if they did, and any estimate of their error."""

    settings: IntegrationSettings
    steps: list[Step]
    failure: ToleranceError | None
    estimate: float | None = None

    @property
    def size(self) -> float:
        """The solution's largest size; with several tracks, that of the largest sub-problem."""
        return max((step.size for step in self.steps), default=0.0)

    @property
    def is_split(self) -> bool:
        return self.settings.options.strategy == "split" and len(self.settings.breakpoints) > 1

    @property
    def reached_time(self) -> float:
        return self.steps[-1].breakpoint + self.steps[-1].end if self.steps else 0.0

    @property
    def promised_bound(self) -> float:
        """What a fresh run would keep to; infinite if the user lets the bound grow."""
        if self.settings.options.growth == "relative":
            return math.inf
        weights = sum(term.weight for term in {step.term for step in self.steps})
        return self.settings.parameters.time_tolerance * max(weights, 1.0)

    @property
    def has_outgrown(self) -> bool:
        """Whether the steps lost their certificate to the bound's growth, and not to a forced step."""
        first = next((step for step in self.steps if not step.is_certified), None)
        if first is None or first.bound is None:
            return False
        terms = {step.term for step in self.steps if step.breakpoint <= first.breakpoint}
        weight = 1.0 if self.settings.weights == "normalized" else sum(term.weight for term in terms)
        return (
            first.bound
            > self.settings.parameters.time_tolerance * self.settings.parameters.tightening * weight
        )
