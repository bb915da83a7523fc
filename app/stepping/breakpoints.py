"""The set S of Algorithm 1: the times s_k at which a term of the barrier begins."""

import math
from bisect import bisect_left, insort

import numpy as np

from app.problem.times import Array, Times
from app.stepping import failures
from app.stepping.detection import locate_jump
from app.stepping.state import IntegratorState
from app.stepping.steps import Term
from app.stepping.trial import LIFT_SHARE, Trial
from app.stepping.weights import MOST_RESTARTS, weights_for

SHORTEST_STEP = 1e-290
# A step this much shorter than its offset is not merely one of the first after a breakpoint.
_SLIVER = 1e-3
# Black-box data are searched for a jump of this share of the barrier, once a step misses by that ratio.
_LEAST_JUMP, _CLEAR_REJECTION = 0.01, 1.5
_NO_OFFSETS = np.empty(0)


class Breakpoints:
    """Those not yet reached: known ones, jumps found on the way (section 4), and restarts (section 5)."""

    def __init__(self, state: IntegratorState) -> None:
        self._state, self._settings = state, state.settings
        self._weights = weights_for(state.settings)
        self._ahead = sorted(-time for time in state.settings.breakpoints)  # negated, so the next is last
        self._detected: set[float] = set()
        self._restarts = 0

    @property
    def piece(self) -> Times:
        """The interval from the latest breakpoint to the next, or to the final time."""
        end = -self._ahead[-1] if self._ahead else self._settings.final_time
        return Times(self._state.origin, _NO_OFFSETS, end)

    def begin_next(self) -> bool:
        """Starts the piece after the next breakpoint, with a new term. False if there is none left."""
        if not self._ahead:
            return False
        time = -self._ahead[-1]
        is_detected = time in self._detected
        self._detected.discard(time)
        weight = self._weights.next(len(self._ahead) - 1 - len(self._detected), is_detected)
        self.begin(self._state.barrier.term(time, weight, is_detected))
        return True

    def begin(self, term: Term) -> None:
        """Starts the piece of that term, and spends its weight."""
        while self._ahead and -self._ahead[-1] <= term.time:
            self._ahead.pop()
        self._state.begin(term)
        self._weights.spend(term.weight, term.is_detected)

    def plan_restart(self) -> None:
        """Adds a breakpoint where a barrier with a negative lambda would reach 0 within the piece."""
        origin, _, end = self.piece
        if (offset := self._state.barrier.runs_out(end - origin)) is not None:
            self._restarts += 1
            if self._restarts > MOST_RESTARTS or offset < 1e-9 * origin or offset < SHORTEST_STEP:
                raise failures.restarts_exhausted(self._state.time)
            if origin + offset < end:
                insort(self._ahead, -(origin + offset))

    def detect_in(self, rejected: Trial) -> bool:
        """Adds a breakpoint if the data jump in the rejected step, or the steps collapse; True if so."""
        options, piece, final_time = self._settings.options, self.piece, self._settings.final_time
        collapses = rejected.width < min(options.detect_step * final_time, _SLIVER * rejected.start)
        if not (collapses or (self._settings.hides_jumps and rejected.ratio > _CLEAR_REJECTION)):
            return False
        time = self._jump_in(rejected)
        if time is None and collapses and rejected.start > options.detect_distance * final_time:
            time = self._state.time
        if time is None or not piece.origin < time < piece.end:
            return False
        insort(self._ahead, -time)
        self._detected.add(time)
        return True

    def _jump_in(self, rejected: Trial) -> float | None:
        """The time at which the source, g or the Dirichlet values jump within the step, if they do."""
        state, piece = self._state, self.piece
        # The start of a piece is singular already, and would draw the search to itself.
        low, high = piece.origin + max(rejected.start, _SLIVER * rejected.end), piece.origin + rejected.end
        low = max(low - 2 * math.ulp(low), math.nextafter(piece.origin, math.inf))
        high = min(high + 2 * math.ulp(high), math.nextafter(piece.end, -math.inf))
        barrier = abs(float(rejected.residuals.barrier.min()))

        def data(times: Times) -> Array:
            values, lift = state.data(times, 1e-4 * barrier), state.system.forcing.lift(times)
            # In these units the limit for the Dirichlet values is the barrier too.
            return values if lift is None else values + lift * (barrier / (LIFT_SHARE * state.barrier.level))

        time = locate_jump(
            data, state.system.space.quick_norms, (low, high), piece.end, _LEAST_JUMP * barrier
        )
        if time is None:
            return None
        # A formula is evaluated in local time, so its own switch is the only double that fits.
        switches, slack = self._settings.switches, 2 * math.ulp(time)
        index = bisect_left(switches, time - slack)
        return switches[index] if index < len(switches) and switches[index] <= time + slack else time
