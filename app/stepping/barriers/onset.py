"""How each term of the bound E sets in after its breakpoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.problem.derivative import Derivative
from app.problem.memory import Memory
from app.problem.times import Array

# Above this alpha, the kernel is so small that a rise buys a higher barrier than a step does.
_NEARLY_ORDINARY = 0.97
# Of the final time, and the power of the rise. E then gains about 3 % of its height per factor e in time,
# from 1e-8 to 1e3 times the final time.
_RISE_TIME, RISE_POWER = 1e-3, 0.2
# Of the least power of t with which u sets in.
_OF_THE_EXPONENT = 1 / 8
# Merging old terms moves them a little, which can raise a concave function by 0.2 %.
_MERGING_ROOM = 0.99


def rise_time(derivatives: Sequence[Derivative], final_time: float) -> float:
    """The time over which a term of the bound rises: 0, for a step, unless some alpha is near 1."""
    return _RISE_TIME * final_time * any(one.alpha > _NEARLY_ORDINARY for one in derivatives)


def rise_power(memories: Sequence[Memory]) -> float:
    """The power with which a term of the bound rises.

    Through a memory of order 1 - alpha, a jump leaves a residual of t^(alpha - 1), which B has to exceed.
    """
    return min(
        [
            RISE_POWER,
            *(_OF_THE_EXPONENT * (1 - one.power_law.alpha) for one in memories if not one.is_instant),
        ]
    )


@dataclass(frozen=True)
class Onset:
    """phi(age) = 1 / (1 + (rise_time / age)^power), which is a step for a rise time of 0.

    The ordinary derivative of a step is 0, so there E has to rise for any residual to be allowed. Where
    species of a lower order share E, a part of it is a step, since only that lets them follow a jump.
    """

    derivative: Derivative
    rise_time: float
    step_share: float = 0.0
    power: float = RISE_POWER

    def _rise[T: (float, Array)](self, ages: T) -> T:
        return 1 / (1 + self.rise_time**self.power * ages**-self.power)

    def residual(self, ages: Array, lam: float) -> Array:
        """A lower bound on (D + lam) phi at those ages, for lam >= 0.

        For a step it is R(t) = lambda + t^-alpha / Gamma(1 - alpha), the paper's equation (3). A rising
        phi is concave, and so is its tangent plus older rises.
        """
        kernel = self.derivative.kernel(ages)
        if not self.rise_time:
            return kernel + lam
        height = self._rise(ages)
        gain = self.power * height * (1 - height)  # age * phi'
        ramp = self.derivative.ramp_response(ages) / ages
        of_rise = _MERGING_ROOM * (gain * ramp + (height - gain) * kernel + lam * height)
        return self.step_share * (kernel + lam) + (1 - self.step_share) * of_rise

    def share_of_symbol(self, age: float) -> float:
        """D phi at that age, over the derivative's symbol: 1 / Gamma(1 - alpha) for a step."""
        return float(self.residual(np.array([age]), 0.0)[0]) / self.derivative.symbol_at(age)
