"""Takes the steps of one run again, unchecked, for other elements or a slightly different problem."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.problem.times import Array, Times
from app.results.sub_problems import Vectors
from app.runs.coordinates import Coordinates
from app.stepping.barriers.steady import Barrier
from app.stepping.settings import IntegrationSettings
from app.stepping.state import IntegratorState
from app.stepping.steps import Step
from app.stepping.trial import Stepper


class Followed(NamedTuple):
    """A step with its piece of time, whether it is the last of that, and the solution on it."""

    step: Step
    piece: Times
    is_last: bool
    vectors: Vectors

    def times(self, theta: Array) -> Times:
        """The instants at those fractions of the step."""
        return self.piece._replace(offsets=self.step.start + theta * self.step.width)

    def fractions_at(self, times: Array) -> Array:
        """The fractions of the step at those of the times that it holds. A breakpoint ends a step."""
        step, offsets = self.step, times - self.step.breakpoint
        is_inside = (
            (offsets > step.start) & (times <= self.piece.end) & ((offsets <= step.end) | self.is_last)
        )
        return np.minimum((offsets[is_inside] - step.start) / step.width, 1.0)


def follow(
    coordinates: Coordinates,
    settings: IntegrationSettings,
    steps: list[Step],
    share: Callable[[float], float],
) -> Iterator[Followed]:
    """The solution on each of the given steps, solved to `share(barrier.level)` of the barrier."""
    barrier, final_time = settings.barrier(), settings.final_time
    if settings.parameters.is_estimate:  # whose own barrier would need the engine
        barrier = Barrier(settings.method.derivatives, final_time, settings.parameters)
    stepper = Stepper(state := IntegratorState(coordinates.system, settings, barrier))
    ends = dict(pairwise([*sorted({step.breakpoint for step in steps}), final_time]))
    for step, following in zip(steps, [*steps[1:], None], strict=True):
        if step.start == 0:
            state.begin(step.term)
        piece = Times(step.breakpoint, np.empty(0), ends[step.breakpoint])
        with np.errstate(all="ignore"):
            vectors = coordinates.vectors(stepper.follow(piece, step, share(barrier.level)))
        yield Followed(step, piece, not following or following.start == 0, vectors)
        barrier.advance(step.width, step.breakpoint + step.end, step.lam, step.size)
