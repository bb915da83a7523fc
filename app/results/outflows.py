"""The amounts that have left through the boundaries, and their rates, from the flows of the steps."""

import numpy as np

from app.problem.derivative import Derivative
from app.problem.times import Array
from app.results.tracks import Track
from app.stepping.piecewise import FractionalIntegral, Piecewise


class TrackOutflows:
    """outflow = J^alpha flow + J^1 supplied - held - sum_i weight_i J^(alpha - alpha_i) held."""

    def __init__(self, track: Track, derivative: Derivative) -> None:
        self._track, function = track, _joined(track)
        held, flow, supplied = np.split(function.coefficients, 3, axis=2)
        alpha = derivative.alpha
        of_held = Derivative(1.0, tuple((1 - (alpha - order), weight) for order, weight in derivative.lower))
        parts = [(-held, of_held), (flow, Derivative(1 - alpha)), (supplied, Derivative(0.0))]
        self._amounts, self._rates = (
            [
                FractionalIntegral(function._replace(coefficients=values), kind, as_rate)
                for values, kind in parts
                if values.any()
            ]
            for as_rate in (False, True)
        )
        self._count = held.shape[2]

    def __call__(self, origin: float, offsets: Array) -> Array:
        """A row per instant: each outflow, then each rate. They are 0 up to the track's start."""
        values = np.zeros((len(offsets), 2, self._count))
        has_begun = (origin - self._track.start) + offsets > 0
        for index, integrals in enumerate((self._amounts, self._rates)):
            for integral in integrals:
                values[has_begun, index] += integral(origin, offsets[has_begun])
        return values.reshape(len(offsets), -1)


def _joined(track: Track) -> Piecewise:
    intervals, coefficients = [], []
    for step, flows in ((entry.step, entry.flows) for entry in track.entries):
        assert flows is not None
        starts = [step.start + step.width * fraction for fraction in flows.fractions]
        intervals += [(step.breakpoint, *ends) for ends in zip(starts, [*starts[1:], step.end], strict=True)]
        coefficients.append(flows.coefficients)
    origins, starts_of_all, ends_of_all = np.array(intervals).T
    return Piecewise(origins, starts_of_all, ends_of_all, np.concatenate(coefficients))
