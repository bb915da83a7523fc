"""Inverts Laplace transforms by the trapezoidal rule on hyperbolas, one for each decade of time.

The parameters are those of Weideman and Trefethen, doi:10.1090/S0025-5718-07-01945-X.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from scripts.audit.description import Array

# The rule's own error, as a share of the solution. A finer rule would magnify rounding errors more.
_ERROR = 1e-12


class Hyperbola:
    """A rule for times from 1 to 10, for singularities within `sector` radians of the negative axis."""

    def __init__(self, sector: float) -> None:
        room = np.pi / 2 - sector
        angles = room * np.linspace(0.51, 0.99, 200)
        reaches = np.arccosh((10 * (room - angles) / (2 * angles - room) + 1) / np.sin(angles))
        gains = 2 * np.pi * (room - angles) / reaches
        angle, reach = angles[gains.argmax()], reaches[gains.argmax()]
        count = math.ceil(-math.log(_ERROR) / gains.max())
        spacing, scale = reach / count, 2 * np.pi * (2 * angle - room) * count / (10 * reach)
        # The lower half is the conjugate.
        turns = 1j * spacing * (np.arange(count) + 0.5) - angle
        self.nodes: Array = scale * (1 + np.sin(turns))
        self.weights: Array = spacing * scale / np.pi * np.cos(turns) / self.nodes


# The first gives the answer. The second encloses less, so it differs where a drift puts poles near either.
WIDE, NARROW = Hyperbola(0.55), Hyperbola(0.33)


class Start(NamedTuple):
    """When a cause begins to act. A sample's cause is multiplied by the output `sampled` just before."""

    time: float
    sampled: int | None = None


class Response:
    """The outputs of a linear system, summed over causes that begin at different times.

    `transform` gives z times the transform of each output, as (z, cause, output), for causes that begin at 0.
    """

    def __init__(
        self, transform: Callable[[Array], Array], starts: Sequence[Start], rule: Hyperbola = WIDE
    ) -> None:
        self._transform, self._rule = transform, rule
        self._times = np.array([start.time for start in starts])
        self._decades: dict[int, Array] = {}
        self._factors = np.ones(len(starts))
        for cause in np.argsort(self._times):
            time, sampled = starts[cause]
            if sampled is not None:
                self._factors[cause] = self(np.array([time]), np.zeros(1))[0, sampled]

    def __call__(self, origins: Array, offsets: Array) -> Array:
        """A row per instant origin + offset > 0. A cause that begins at an instant has not acted yet."""
        elapsed = (origins[:, None] - self._times) + offsets[:, None]
        if not (origins + offsets > 0).all():
            raise ValueError("a Laplace transform can be inverted only for t > 0")
        is_on = elapsed > 0
        decades = np.floor(np.log10(np.where(is_on, elapsed, 1))).astype(int)
        parts = []
        for decade in np.unique(decades[is_on]).tolist():
            if decade not in self._decades:
                self._decades[decade] = self._transform(self._rule.nodes / 10.0**decade)
            is_inside = is_on & (decades == decade)
            waves = np.exp(
                np.where(is_inside, elapsed, 0)[:, None] / 10.0**decade * self._rule.nodes[:, None]
            )
            weights = waves * self._rule.weights[:, None] * (is_inside * self._factors)[:, None]
            parts.append(np.tensordot(weights, self._decades[decade]).real)
        return np.sum(parts, axis=0)
