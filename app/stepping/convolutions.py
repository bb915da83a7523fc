"""The convolutions w = k * dU of the solution itself, for what cannot be had from its images L_i U."""

from collections.abc import Callable, Mapping

import numpy as np

from app.problem.times import Array
from app.stepping.history import History
from app.stepping.kernel import Kernel
from app.stepping.protocols import Convolutions

# Of the largest step or jump so far. An operator magnifies this error, so it is kept near rounding.
_ACCURACY = 1e-14
_MERGE_EVERY = 5


class ConvolvedSolution:
    """Holds the past of U under some kernels, by the index of their operators."""

    def __init__(self, kernels: Mapping[int, Kernel], size: int) -> None:
        self._kernels, self._size, self._largest = kernels, size, 0.0
        self._histories = {index: History(kernel, size, _MERGE_EVERY) for index, kernel in kernels.items()}

    def append(self, increments: Array, width: float, ceilings: Callable[[Array], Array]) -> None:
        """Adds a step, or with the width 0 a jump. `ceilings` bounds the norms of rows."""
        if self._histories:
            variation = float(ceilings(increments).sum())
            self._largest = max(self._largest, variation)
            for history in self._histories.values():
                history.append(increments, width, variation, lambda age: _ACCURACY * self._largest)

    def of_past(self, ahead: Array) -> Convolutions:
        """What the steps so far add to each w, with a row for each time `ahead` of the present."""
        rows: dict[int, Array] = {index: np.zeros((len(ahead), self._size)) for index in self._histories}
        for index, history in self._histories.items():
            history.subtract_from(rows[index], ahead)
        return {index: -values for index, values in rows.items()}

    def on_next_step(self, increments: Array, width: float, theta: Array) -> Convolutions:
        """Each w at those fractions of a next step, which has that width and those increments."""
        past = self.of_past(np.maximum(width * theta, 1e-307))
        return {i: past[i] + kernel.on_step(theta, width) @ increments for i, kernel in self._kernels.items()}
