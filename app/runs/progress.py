"""Tells what a run is doing and why, and keeps the list of its integrations for the summary."""

import logging
import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from app.parallel import Comm
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step

LOGGER = logging.getLogger("subdiffx")


class Progress(NamedTuple):
    """What the `progress` callback is given after each step. A pilot run changes only the last two fields."""

    fraction: float = 0.0  # an estimate of the work done, from 0 to 1
    time: float = 0.0
    steps: int = 0
    mesh_pass: int = 0  # counted from 1 if the mesh adapts
    unknowns: int = 0
    reason: str = ""  # for the integration that is under way
    pilot: "Progress | None" = None  # how far that has come, if it is a pilot run


type Reporter = Callable[[Progress], None]
# Told of each phase beside the stepping: its name, and the share of it that is done, or None at its start.
type PhaseListener = Callable[[str, float | None], None]


@dataclass
class Integration:
    """An entry of `attempts` in the summary."""

    kind: str  # "run", "pilot run", "reference run" or "mesh check"
    reason: str
    steps: int = 0
    seconds: float = 0.0
    reached_time: float = 0.0  # at the end of its last step
    kept: bool = False  # whether the results are those of this integration


class Monitor:
    """Passes on a run's steps and phases to their listeners, and its integrations to the logger."""

    def __init__(self, comm: Comm, on_step: Reporter | None, on_phase: PhaseListener | None) -> None:
        self.comm, self._on_step = comm, on_step
        self.phase: PhaseListener = on_phase or (lambda name, fraction: None)
        self.integrations: list[Integration] = []
        self.latest = Progress()

    @contextmanager
    def integration(self, kind: str, reason: str, beside: Integration | None = None) -> Iterator[Integration]:
        """Lists, logs and times the integration in the block. The caller counts its steps.

        One that goes step by step `beside` another counts its own seconds too, which the other then loses.
        """
        entry, started = Integration(kind, reason), time.perf_counter()
        self.integrations.append(entry)
        number = len(self.integrations)
        self._log(f"Attempt {number} ({kind}): {reason}")
        try:
            yield entry
        finally:
            if beside:
                beside.seconds -= entry.seconds
            else:
                entry.seconds += time.perf_counter() - started
            cost = f"took {entry.steps:,} steps to t = {entry.reached_time:.6g}, in {entry.seconds:.2f} s"
            self._log(f"Attempt {number} ({kind}) {cost}.")

    def step(self, entry: Integration, now: Progress) -> None:
        """Reports that the run, or a pilot run, has come that far."""
        entry.steps, entry.reached_time = now.steps, now.time
        pilot = None if entry.kind == "run" else now
        if pilot is None:
            self.latest = self.latest._replace(fraction=now.fraction, time=now.time, steps=now.steps)
        if self._on_step:
            self._on_step(self.latest._replace(reason=entry.reason, pilot=pilot))

    def _log(self, message: str) -> None:
        if self.comm.rank == 0:
            LOGGER.info(message)


class Meter:
    """Estimates the share of the steps taken, mostly from the logarithm of the time since a breakpoint."""

    def __init__(self, each_settings: list[IntegrationSettings]) -> None:
        self._times = [[*settings.breakpoints, settings.final_time] for settings in each_settings]
        self._fractions = [0.0] * len(each_settings)
        self._first_width, self._steps = 0.0, 0

    def after(self, sub_problem: int, step: Step) -> Progress:
        times = self._times[sub_problem]
        piece = min(bisect_right(times, step.breakpoint), len(times) - 1) - 1
        length, done = times[piece + 1] - times[piece], (step.breakpoint - times[piece]) + step.end
        if step.start == 0 or not self._first_width:
            self._first_width = step.end
        log_done, log_length = (1 + math.log(t) - math.log(self._first_width) for t in (done, length))
        share = 0.7 if step.breakpoint == times[piece] else 0.0
        within = min(share * log_done / log_length + (1 - share) * done / length, 1.0)
        self._fractions[sub_problem] = max(self._fractions[sub_problem], (piece + within) / (len(times) - 1))
        self._steps += 1
        return Progress(sum(self._fractions) / len(self._fractions), step.breakpoint + step.end, self._steps)
