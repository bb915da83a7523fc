"""The convolutions w = k * dU of the solution itself, for what cannot be had from its images L_i U."""

from collections.abc import Mapping

import numpy as np

from app.linear_algebra import by_species, row_maxima
from app.problem.times import Array
from app.stepping.history import History
from app.stepping.kernel import Kernel
from app.stepping.protocols import Convolutions
from app.stepping.steps import Step

# Of the largest step or jump so far. An operator magnifies this error, so it is kept near rounding.
_ACCURACY = 1e-14
_MERGE_EVERY = 5


class ConvolvedSolution:
    """Holds the past of U under some kernels, by the index of their operators. It never communicates."""

    def __init__(self, kernels: Mapping[int, Kernel], size: int) -> None:
        self._size, self._largest = size, 0.0
        self._histories = {index: History(kernel, size, _MERGE_EVERY) for index, kernel in kernels.items()}

    def append(self, increments: Array, width: float) -> None:
        """Adds a step, or with the width 0 a jump."""
        if self._histories:
            variation = float(row_maxima(increments).sum())
            self._largest = max(self._largest, variation)
            for history in self._histories.values():
                history.append(increments, width, variation, lambda age: _ACCURACY * self._largest)

    def of_past(self, ahead: Array) -> Convolutions:
        """What the steps so far add to each w, with a row for each time `ahead` of the present."""
        rows: dict[int, Array] = {index: np.zeros((len(ahead), self._size)) for index in self._histories}
        for index, history in self._histories.items():
            history.subtract_from(rows[index], ahead)
        return {index: -values for index, values in rows.items()}


class ConvolvedSteps:
    """Takes accepted steps in order, and gives each w inside the latest."""

    def __init__(self, kernels: Mapping[int, Kernel], size: int) -> None:
        self._kernels, self._past = kernels, ConvolvedSolution(kernels, size)
        self._rows: Array = np.zeros((2, size))
        self._width = 0.0

    def take(self, step: Step, rows: Array) -> None:
        """`rows` are U at the step's start and its increments, Dirichlet data included."""
        if self._width:
            self._past.append(self._rows[1:], self._width)
        if step.start == 0:
            jump = np.zeros_like(rows[1:])
            jump[0] = rows[0] - self._rows[:2].sum(axis=0)
            self._past.append(jump, 0.0)
        self._rows, self._width = rows, step.width

    def at(self, theta: Array) -> Convolutions:
        """Each w at those fractions of the step."""
        past, increments = self._past.of_past(np.maximum(self._width * theta, 1e-307)), self._rows[1:]
        return {
            i: past[i] + kernel.on_step(theta, self._width) @ increments
            for i, kernel in self._kernels.items()
        }


def of_species(w: Convolutions | None, species: int, count: int) -> Convolutions:
    """One species' columns of each w."""
    return {
        index: np.ascontiguousarray(by_species(rows, count)[species]) for index, rows in (w or {}).items()
    }
