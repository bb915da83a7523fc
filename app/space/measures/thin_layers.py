"""Estimates the error of layers and peaks so much thinner than a cell that both degrees miss them."""

import math
from typing import NamedTuple

import numpy as np

from app.parallel import greatest
from app.problem.derivative import Derivative
from app.problem.times import Array, Times
from app.space.assembly.operators import Operators
from app.space.measures.distances import root_sum_of_squares
from app.space.measures.hidden_peaks import HiddenPeaks
from app.space.measures.medium import Medium, Missed
from app.stepping.settings import IntegrationSettings

# Covers the distance from interpolation to finite elements, and aims below the tolerance.
_MARGIN = 3.0


class ThinLayer(NamedTuple):
    """A layer or peak of u that is thinner than its cell, with its error and the refinement that it needs."""

    error: float  # roughly, in the run's norm
    width: float
    place: list[float]
    refinement: float  # how many times smaller the cells have to be


class ThinLayers:
    """Tracks the layers and peaks that the cells of `operators` do not resolve. Always collective."""

    def __init__(
        self,
        operators: Operators,
        derivative: Derivative,
        settings: IntegrationSettings,
    ) -> None:
        self._elements = operators.elements
        self._symbol = lambda age: operators.trappings.highest_shift(derivative.symbol_at(age), age)
        self._tolerance, self._is_l2 = settings.parameters.tolerance, settings.options.norm == "l2"
        medium, self._is_mobile = Medium.of(operators), operators.coefficients.is_mobile
        self._sizes, span = medium.sizes, (derivative.alpha, settings.final_time)
        self._peaks = HiddenPeaks(operators, medium, *span)
        self._worst: ThinLayer | None = None
        self._refinement = 0.0
        # This rank's layers and peaks above the tolerance, each with the size of cell that it needs.
        self.missed: Missed | None = None

    def add_peaks(self, times: Times, differences: Array) -> None:
        """Records the peaks of narrow data, from the two degrees' sampled difference (time, cell, point)."""
        for index in np.flatnonzero(times.offsets > 0) if self._is_mobile else ():
            instant = times.select(slice(index, index + 1))
            oldest, latest = (self._symbol(float(age[0])) for age in (instant.since(0.0), instant.offsets))
            self.add(self._peaks.missed(oldest, latest, differences[index]))

    def conclusion(self) -> ThinLayer | None:
        """The layer or peak with the largest error on any rank; None if all are within the tolerance."""
        found = self._elements.comm.allgather((self._worst, self._refinement))
        worst = max((layer for layer, _ in found if layer), default=None)
        return worst and worst._replace(refinement=max(refinement for _, refinement in found))

    def add(self, missed: Missed | None) -> None:
        """Records those of the layers or peaks whose error is above the tolerance."""
        if missed is None:
            return
        errors = np.nan_to_num(missed.heights)
        if self._is_l2:
            errors = errors * np.sqrt(missed.volumes)
            total = root_sum_of_squares(self._elements.comm, errors)
            errors = errors * total / (max(greatest(self._elements.comm, errors), 0.0) or 1.0)
        is_over = errors > self._tolerance
        if not is_over.any():
            return
        missed, errors = missed.take(is_over), errors[is_over]
        needed = np.minimum(missed.decays * self._cell_per_decay(errors), missed.largest_cells)
        self._refinement = max(self._refinement, float((self._sizes[missed.cells] / needed).max()))
        kept = Missed.joined([*filter(None, [self.missed]), missed._replace(largest_cells=needed)])
        self.missed = kept.first_of_each_face(kept.largest_cells)
        at = int(errors.argmax())
        if self._worst is None or errors[at] > self._worst.error:
            place = missed.places[at].tolist()
            self._worst = ThinLayer(float(errors[at]), float(missed.widths[at]), place, 0.0)

    def _cell_per_decay(self, errors: Array) -> Array:
        """Cell size / decay length at which layers as high as `errors` are interpolated to the tolerance."""
        degree = self._elements.degree
        constant = _MARGIN / (4**degree * math.factorial(degree + 1))
        return np.minimum((self._tolerance / (constant * errors)) ** (1 / (degree + 1)), degree)
