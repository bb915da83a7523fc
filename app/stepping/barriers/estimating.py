"""The barrier for runs that claim no bound."""

from collections.abc import Callable, Sequence

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.barriers.steady import Barrier

# Of how far the solution has moved from its start, or is being driven to.
_RELATIVE_ACCURACY = 1e-2
# Of the solution's size: what is left of a movement, and of the level, above rounding errors.
_LEAST_MOVEMENT, _LEAST_LEVEL = 1e-7, 1e-13
_TINY = 1e-150


class EstimatingBarrier(Barrier):
    """The barrier of max(lambda, 0), lowered while the solution has moved little.

    Under a fixed barrier, a small seed of an instability would not be stepped at all, however it grows.
    """

    def __init__(
        self, derivatives: Sequence[Derivative], final_time: float, parameters: BarrierParameters
    ) -> None:
        super().__init__(derivatives, final_time, parameters)
        self._movement, self._size = _TINY, 0.0

    @property
    def level(self) -> float:
        return self._share * super().level

    @property
    def radius(self) -> float:
        return max(self.level, _TINY)

    @property
    def holds(self) -> bool:
        return False

    def adapt_to(self, movement: Callable[[], tuple[float, float]]) -> None:
        distance, size = movement()
        self._size = max(self._size, size)
        self._movement = max(self._movement, distance, _LEAST_MOVEMENT * size)

    def by_derivative(self, offsets: Array, lam: float) -> list[Array]:
        return [self._share * barrier for barrier in super().by_derivative(offsets, lam)]

    def bound(self, offset: float) -> float:
        """The terms' share of the tolerance, which is all that rounding errors have to stay under."""
        return self._total

    def first_step_scales(self) -> Array:
        return self._share * super().first_step_scales()

    @property
    def _share(self) -> float:
        wanted = _RELATIVE_ACCURACY * self.parameters.tightening * self._movement
        return min(max(wanted, _LEAST_LEVEL * self._size) / self._tolerance, 1.0)
