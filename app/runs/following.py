"""Takes the steps of one run again, unchecked, for other elements or a slightly different problem."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from app.problem.times import Times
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
