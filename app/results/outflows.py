"""The amounts that have left through the boundaries, and their rates, from the flows of the steps."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.results.tracks import Track
from app.stepping.piecewise import FractionalIntegral, Piecewise


class TrackOutflows:
    """outflow = J^alpha flow + J^1 supplied - held - sum_i weight_i J^(alpha - alpha_i) held."""

    def __init__(self, track: Track, derivatives: Sequence[Derivative]) -> None:
        """With the derivative of each outflow."""
        self._track, function, self._count = track, _joined(track), len(derivatives)
        self._terms: list[tuple[slice, float, list[FractionalIntegral]]] = []
        held, flow, supplied = np.split(function.coefficients, 3, axis=2)
        for derivative, group in groupby(range(self._count), derivatives.__getitem__):
            alpha, numbers = derivative.alpha, list(group)
            of_held = Derivative(
                1.0, tuple((1 - (alpha - order), weight) for order, weight in derivative.lower)
            )
            columns = slice(numbers[0], numbers[-1] + 1)
            for sign, values, kind in (
                (-1, held, of_held),
                (1, flow, Derivative(1 - alpha)),
                (1, supplied, Derivative(0.0)),
            ):
                if (own := function._replace(coefficients=values[..., columns])).coefficients.any():
                    self._terms.append(
                        (columns, sign, [FractionalIntegral(own, kind, as_rate) for as_rate in (False, True)])
                    )

    def __call__(self, origin: float, offsets: Array) -> Array:
        """A row per instant: each outflow, then each rate. They are 0 up to the track's start."""
        values = np.zeros((len(offsets), 2, self._count))
        has_begun = (origin - self._track.start) + offsets > 0
        for columns, sign, integrals in self._terms:
            for index, integral in enumerate(integrals):
                values[has_begun, index, columns] += sign * integral(origin, offsets[has_begun])
        return values.reshape(len(offsets), -1)


def _joined(track: Track) -> Piecewise:
    pairs = [(entry.step, entry.flows) for entry in track.entries if entry.flows]
    assert len(pairs) == len(track.entries)
    counts, fractions = (
        [len(flows.fractions) for _, flows in pairs],
        [x for _, flows in pairs for x in flows.fractions],
    )
    origins, firsts, lasts = (
        np.repeat([getattr(step, name) for step, _ in pairs], counts)
        for name in ("breakpoint", "start", "end")
    )
    starts = firsts + (lasts - firsts) * fractions
    is_last = np.append(fractions[1:], 0) == 0
    coefficients = np.concatenate([flows.coefficients for _, flows in pairs])
    return Piecewise(origins, starts, np.where(is_last, lasts, np.roll(starts, -1)), coefficients)
