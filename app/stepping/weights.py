"""The weights w_k of the barrier's terms, in the paper's equation (5)."""

from collections.abc import Sequence
from itertools import pairwise

from app.stepping import failures
from app.stepping.barriers.restarting import RestartingBarrier
from app.stepping.settings import IntegrationSettings

MOST_RESTARTS = 2000
# Normalized weights keep this share for breakpoints that are found on the way.
_RESERVE, _RESERVE_FOR_BLACK_BOX = 0.1, 0.5
_RESTART_SPARE = 30  # terms


class Weights:
    """Hands out one weight per breakpoint, as each is reached."""

    def __init__(self, choice: str | Sequence[float], known: int, hides_jumps: bool) -> None:
        self._choice = choice
        reserve = _RESERVE_FOR_BLACK_BOX if hides_jumps else _RESERVE
        self._spare_slots = known * reserve / (1 - reserve)
        self._count = self._detected = 0
        self.total = 0.0

    def next(self, known_ahead: int, is_detected: bool) -> float:
        """The weight for the next breakpoint, after which `known_ahead` known ones are still to come."""
        if self._choice == "normalized":
            # Known breakpoints get equal shares; the k-th detected one about 1/(k (k + 1)) of the reserve.
            slots = known_ahead + self._spare_slots + 1 + (self._detected + 1 if is_detected else 0)
            return (1 - self.total) / slots
        if isinstance(self._choice, str):
            return 1.0 if self._choice == "unit" else 2.0**-self._count
        return self._choice[min(self._count, len(self._choice) - 1)]

    def spend(self, weight: float, is_detected: bool) -> None:
        self._count += 1
        self._detected += is_detected
        self.total += weight


def weights_for(settings: IntegrationSettings) -> Weights:
    """The weights that the settings ask for. Restarts get equal ones, or they would crowd together."""
    choice, known = settings.weights, len(settings.breakpoints)
    if choice in ("normalized", "unit") and isinstance(spare := settings.barrier(), RestartingBarrier):
        count = _count_terms(spare, [*settings.breakpoints, settings.final_time], MOST_RESTARTS + known)
        if count == MOST_RESTARTS + known:
            raise failures.restarts_exhausted(settings.breakpoints[0])
        if choice == "normalized":
            choice = [(1 - _RESERVE) / (count + _RESTART_SPARE * settings.hides_jumps)]
    return Weights(choice, known, settings.hides_jumps)


def _count_terms(spare: RestartingBarrier, times: Sequence[float], most: int) -> int:
    """How many terms a dry run with equal weights needs. `times` are the breakpoints and the final time."""
    for start, end in pairwise(times):
        time: float | None = start
        while time is not None and len(spare.terms) < most:
            spare.add(spare.term(time, 1.0, False))
            offset = spare.runs_out(end - time)
            time = None if offset is None else time + offset
    return len(spare.terms)
