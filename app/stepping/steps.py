"""What the stepping produces."""

from dataclasses import dataclass
from typing import NamedTuple

from app.problem.times import Array


@dataclass(frozen=True, slots=True)
class Term:
    """A term of the barrier, which adds amplitude * E_alpha(rate (t - time)^alpha) to the bound."""

    time: float
    weight: float
    amplitude: float
    rate: float
    horizon: float  # the final time that it was scaled for
    is_detected: bool


@dataclass(frozen=True, slots=True)
class Step:
    """An accepted step, from `start` to `end` after its breakpoint."""

    term: Term
    start: float
    end: float
    trials: int
    lam: float
    is_certified: bool
    # The bound on this step where lambda changes; None where the terms give it.
    bound: float | None = None
    size: float = 0.0  # the solution's largest norm on it

    @property
    def breakpoint(self) -> float:
        return self.term.time

    @property
    def width(self) -> float:
        return self.end - self.start


class Residuals(NamedTuple):
    """The residual's norm and its barrier, at offsets from the step's breakpoint."""

    offsets: Array
    norms: Array
    barrier: Array


class Accepted(NamedTuple):
    """An accepted step with the solution and the sampled residual on it."""

    step: Step
    # Rows: U at the start, the increments Y, and (to resume from) L U at the end.
    vectors: Array
    residuals: Residuals
