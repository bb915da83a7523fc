"""How far a run has come."""

import math
from bisect import bisect_right
from collections.abc import Callable
from typing import NamedTuple

from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step


class Progress(NamedTuple):
    """What the `progress` callback is given after each step."""

    fraction: float  # an estimate of the work done, from 0 to 1
    time: float
    steps: int
    mesh_pass: int = 0  # counted from 1 if the mesh adapts
    unknowns: int = 0


# Told of each phase beside the stepping: its name, and the share of it that is done, or None at its start.
type PhaseListener = Callable[[str, float | None], None]


def ignore_phases(name: str, fraction: float | None) -> None:
    """The listener for those who show no progress."""


class Meter:
    """Counts pieces, and within one mostly the logarithm of the offset: that is where the steps go."""

    def __init__(self, each_settings: list[IntegrationSettings]) -> None:
        self._times = [[*settings.breakpoints, settings.final_time] for settings in each_settings]
        self._fractions = [0.0] * len(each_settings)
        self._first_width = 0.0
        self._steps = 0

    def after(self, sub_problem: int, step: Step) -> Progress:
        times = self._times[sub_problem]
        piece = min(bisect_right(times, step.breakpoint), len(times) - 1) - 1
        length, done = times[piece + 1] - times[piece], (step.breakpoint - times[piece]) + step.end
        if step.start == 0 or not self._first_width:
            self._first_width = step.end
        logarithmic = (1 + math.log(done) - math.log(self._first_width)) / (
            1 + math.log(length) - math.log(self._first_width)
        )
        share = 0.7 if step.breakpoint == times[piece] else 0.0
        within = min(share * logarithmic + (1 - share) * done / length, 1.0)
        self._fractions[sub_problem] = max(self._fractions[sub_problem], (piece + within) / (len(times) - 1))
        self._steps += 1
        return Progress(sum(self._fractions) / len(self._fractions), step.breakpoint + step.end, self._steps)
