"""Estimates peaks of u that a source or initial value narrower than a cell causes, and the mesh misses."""

import numpy as np
from scipy import special

from app.problem.fields import Field
from app.problem.times import Array
from app.space.assembly.forcing import largest_factor
from app.space.assembly.operators import Operators
from app.space.fine_data.peaks import BALL, Peaks, find_peaks, least_radii
from app.space.measures.medium import Medium, Missed, thin_ratio

# Depending on where the peak lies in its cell, the degrees differ by up to this much less than expected.
_ALLOWANCE = 2.0
# Below this ratio of radius to decay, the formulas for a ball lose their digits.
_TINY_BALL = 1e-4


class HiddenPeaks:
    """Finds peaks of the data in cells, and estimates what u misses of them. Construction is collective."""

    def __init__(self, operators: Operators, medium: Medium, alpha: float, final_time: float) -> None:
        self._elements, self._medium = operators.elements, medium
        found, factors = [], []
        for field, integrals in operators.data_checks.subdivided:
            assert integrals.subdivided
            found.append(find_peaks(integrals.subdivided, integrals.cells, integrals.loads))
            factors.append(np.full(len(found[-1].cells), _source_factor(operators, field, alpha, final_time)))
        self._peaks = None
        if operators.comm.allreduce(sum(map(len, factors))):
            self._peaks = Peaks(*map(np.concatenate, zip(*found, strict=True)))
            self._factors = np.concatenate(factors)
            self._diffusion = np.linalg.eigvalsh(medium.diffusion[self._peaks.cells])[:, 0]

    def missed(self, oldest: float, latest: float, differences: Array) -> Missed | None:
        """The unresolved peaks of u, from the `differences` of two degrees; None on all ranks without peaks.

        `oldest` and `latest` are the derivative's symbol at 1/t, for t since 0 and since the last breakpoint.
        """
        if (peaks := self._peaks) is None:
            return None
        cells, degree, size = peaks.cells, self._elements.degree, self._elements.domain.dimension
        sizes = self._medium.sizes[cells]
        low, high = (least_radii(self._elements, each)[cells] for each in (degree, degree + 1))
        true, seen, better = (self._response(peaks, radii, latest) for radii in (peaks.radii, low, high))
        magnified = _ALLOWANCE * np.abs(differences[cells]).max(axis=1) * (true - seen) / (better - seen)
        # The difference may have other causes, so the data's own size sets a limit.
        factors = np.where(np.isnan(self._factors), oldest * self._medium.capacity[cells], self._factors)
        strengths = peaks.heights * factors
        most = strengths * (self._response(peaks, peaks.radii, oldest) - self._response(peaks, low, oldest))
        decays = self._decays(peaks, latest)
        # Under a wide layer, a sheet causes a mere kink, which the estimate allows for.
        is_hidden = (peaks.directions > 1) | (sizes > thin_ratio(degree) * decays)
        reach = np.where(decays < low, np.maximum(decays, peaks.radii), peaks.radii)
        volumes = BALL[peaks.directions] * reach**peaks.directions * sizes ** (size - peaks.directions)
        heights, no_sides = np.minimum(magnified, most), np.full(len(cells), -1)
        missed = Missed(cells, peaks.places, heights, 2 * reach, volumes, decays, 2 * peaks.radii, no_sides)
        return missed.take(is_hidden)

    def _decays(self, peaks: Peaks, symbol: float) -> Array:
        return np.sqrt(self._diffusion / self._medium.absorption(symbol)[peaks.cells])

    def _response(self, peaks: Peaks, radii: Array, symbol: float) -> Array:
        """u at the centre of each peak, for a source of height 1 whose total is spread out to `radii`."""
        z = radii / self._decays(peaks, symbol)
        in_a_disc = np.where(z < _TINY_BALL, z**2 / 2 * (special.k0(z) + 0.5), 1 - z * special.k1(z))
        shares = np.choose(peaks.directions - 1, [-np.expm1(-z), in_a_disc, special.gammainc(2, z)])
        dilution = (peaks.radii / radii) ** peaks.directions
        return dilution * shares / self._medium.absorption(symbol)[peaks.cells]


def _source_factor(operators: Operators, field: Field, alpha: float, final_time: float) -> float:
    """The largest time factor of a source or supply with the shape `field` in x; NaN for an initial value."""
    factors = [
        gain * largest_factor(factor, final_time)
        for material, _ in operators.coefficients.regions
        for data, gain in ((material.source, 1.0), (material.supply, final_time ** (1 - alpha)))
        if data and data.key == field.key
        for shape, factor in data.separated()[0]
        if shape.may_equal(field)
    ]
    return max(factors, default=np.nan)
