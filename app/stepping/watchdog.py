"""Follows the solution's size and the steps' pace, so that a hopeless run ends early and with its cause."""

import math

from app.problem.times import Times

STEP_RATE_WINDOW = 400
# A slowing pace is extrapolated only once a run has shown itself to be a long one.
_LONG_RUN = 8000


class Watchdog:
    """The solution's latest size, when that doubled, and the pace of the steps."""

    def __init__(self, alpha: float, order: int) -> None:
        self.size = 0.0
        self._doublings: list[tuple[float, float]] = []  # (time, size)
        self._mark = (0.0, 0.0, math.inf)  # breakpoint, offset, and steps per e-fold of the offset
        # After a jump, the steps per e-fold grow like this power of the offset until the solution settles.
        self._most_slowing = alpha / (order + 1 - alpha)

    def note(self, time: float, size: float) -> None:
        self.size = size
        if not self._doublings or size > 2 * self._doublings[-1][1]:
            self._doublings.append((time, size))

    def is_explosive(self, origin: float, offset: float) -> bool:
        """Whether the size has doubled in the last hundredth of the time, and not just after a jump."""
        if len(self._doublings) <= 2:
            return False
        doubled = self._doublings[-2][0]
        return doubled > 0.99 * (origin + offset) and not 0 <= doubled - origin < 0.9 * offset

    def steps_to_go(self, piece: Times, offset: float, steps: int) -> float:
        """To the end of the piece. To be called every PACE_WINDOW steps."""
        origin, earlier, earlier_density = self._mark
        if origin != piece.origin or not 0 < earlier < offset:
            self._mark = piece.origin, offset, math.inf
            return 0.0
        folds, to_go = math.log1p((offset - earlier) / earlier), math.log((piece.end - piece.origin) / offset)
        density = STEP_RATE_WINDOW / folds
        self._mark = origin, offset, density
        if steps < _LONG_RUN or density <= earlier_density:
            return density * to_go
        slowing = min(math.log(density / earlier_density) / folds, self._most_slowing)
        return density * math.expm1(min(slowing * to_go, 50)) / slowing
