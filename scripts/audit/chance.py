"""The few distributions that the draws use."""

import math
from typing import Any

import numpy as np


class Chance:
    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def pick(self, *choices: Any) -> Any:
        return choices[self.below(len(choices))]

    def below(self, count: int) -> int:
        return int(self._random.integers(count))

    def happens(self, probability: float) -> bool:
        return self._random.random() < probability

    def between(self, low: float, high: float) -> float:
        return float(self._random.uniform(low, high))

    def spread(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.between(math.log(low), math.log(high)))
