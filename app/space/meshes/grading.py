"""Predicts how the error of each cell falls as it is cut up, and so which of its parts to cut further."""

import math
from typing import Any, NamedTuple

import numpy as np

from app.problem.times import Array

# Beside a focus, a part has the error of one at the focus once it is this many times as wide as it is far.
_BESIDE_A_STRONG, _BESIDE_A_MILD = 2.5, 1.1
# Beside a thin layer, parts may widen by this share of their distance from it.
_WIDENING = 0.4
# The same around a point, by dimension. The number of parts goes as its inverse to that power.
_WIDENING_AT_A_PLACE = {1: 0.4, 2: 0.6, 3: 1.5}
# By dimension: the most parts that one pass cuts a cell into, evenly. Predictions are poor beyond.
_MOST_PARTS = {1: 64, 2: 32, 3: 16}
# The same for a cell that data jump in, most of whose parts will be smooth.
_MOST_ROUGH_PARTS = {1: 16, 2: 8, 3: 8}
# Of the cell's size: how far one pass grades towards a focus.
_DEEPEST = 2.0**-12
# So many parts around a focus have about the error that is aimed at.
_PARTS_AT_A_FOCUS = 8


class Marks(NamedTuple):
    """What refinement knows of each cell, a row per cell. The errors of its parts go as size^rate."""

    errors: Array
    rates: Array  # that power, at the focus if there is one
    # The focus, where the error arises: some of the cell's corners, or a place in it (else NaN).
    corners: Any
    places: Array
    sizes: Array  # that a thin layer at the focus needs; else infinite
    is_forced: Any  # whether it has to be cut whatever its error


class Aim(NamedTuple):
    """The goal of refining: to multiply the total error, the `power`-norm over the cells, by `reduction`."""

    reduction: float  # the factor on the total
    power: float
    smooth_rate: float
    is_strong_below: float  # the rate of a strong singularity


class Grading:
    """Predicts the errors of parts of marked simplices, given by their corners' barycentric coordinates."""

    def __init__(self, marks: Marks, aim: Aim, cells: Any, corners: Array) -> None:
        """`cells` has the vertex numbers of each cell, and `corners` their coordinates."""
        self._aim, self._dimension = aim, corners.shape[2]
        self._widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        self._marks = marks = _shared_at_corners(marks, cells)
        self._places = barycentric(corners, marks.places[:, None])[:, 0]
        self._has_place = np.isfinite(marks.places[:, 0]) & ~marks.corners.any(axis=1)
        self._has_focus = self._has_place | (marks.corners.any(axis=1) & ~marks.corners.all(axis=1))
        is_rough = (marks.rates < aim.smooth_rate) & ~self._has_focus
        self._most_rough = _MOST_ROUGH_PARTS[self._dimension]
        self._most_parts = np.where(is_rough, self._most_rough, _MOST_PARTS[self._dimension])
        self._allowed = self._allowed_error()

    def urgency(self, ancestors: Any, parts: Array, is_divisible: Any) -> Array:
        """A number per part, above 1 if it should be cut. Parts above their cell's stated size come first.

        `parts` has the axes (part, corner, coordinate).
        """
        marks, smooth_rate = Marks(*(each[ancestors] for each in self._marks)), self._aim.smooth_rate
        shares = np.abs(np.linalg.det(parts))
        sizes, has_focus = shares ** (1 / self._dimension), self._has_focus[ancestors]
        touches, distances = self._from_focus(ancestors, parts)
        is_apart = has_focus & ~touches
        distances = np.where(is_apart, np.maximum(distances, sizes / 4), sizes)
        beside = np.where(marks.rates < self._aim.is_strong_below, _BESIDE_A_STRONG, _BESIDE_A_MILD)
        relief = np.where(is_apart, np.minimum(sizes / (beside * distances), 1) ** smooth_rate, 1.0)
        urgency = marks.errors * distances**marks.rates * relief / self._allowed
        widening = np.where(self._has_place[ancestors], _WIDENING_AT_A_PLACE[self._dimension], _WIDENING)
        wanted = marks.sizes / self._widths[ancestors] + widening * np.where(is_apart, distances, 0)
        urgency = np.where(marks.is_forced, np.maximum(urgency, 1e6), urgency)
        parts_so_far = np.where(has_focus, (distances / sizes) ** self._dimension, 1 / shares)
        most = np.where(marks.is_forced, self._most_rough, self._most_parts[ancestors])
        may_be_cut = (parts_so_far < 0.99 * most) & (sizes > _DEEPEST) & is_divisible
        by_size = may_be_cut * sizes / wanted
        # Around a layer that is not resolved, errors spread over many cells that will need nothing.
        return by_size * (by_size > 1) if (by_size > 1).any() else np.maximum(may_be_cut * urgency, by_size)

    def _from_focus(self, ancestors: Any, parts: Array) -> tuple[Any, Array]:
        """Whether each part touches its cell's focus, and its centre's distance from it in cell widths."""
        gaps = 1 - np.einsum("pcb,pb->pc", parts, self._marks.corners[ancestors].astype(float))
        touches, distances = gaps.min(axis=1) < 1e-7, gaps.mean(axis=1)
        if (here := self._has_place[ancestors]).any():
            places = self._places[ancestors[here]]
            inside = np.linalg.solve(parts[here].swapaxes(1, 2), places[..., None])[..., 0]
            touches[here] = inside.min(axis=1) > -0.05
            distances[here] = np.abs(parts[here].mean(axis=1) - places).max(axis=1)
        return touches, distances

    def _allowed_error(self) -> float:
        """The error that one part may have, so that the total meets the aim with the fewest parts."""
        largest, (reduction, power, *_) = float(self._marks.errors.max()), self._aim
        if not largest > 0:
            return math.inf
        if power == math.inf:
            return reduction * largest
        errors, low, high = self._marks.errors / largest, 1e-15, 1.0
        target = reduction**power * (errors**power).sum()
        for _ in range(30):
            allowed = math.sqrt(low * high)
            parts = np.maximum(errors / allowed, 1) ** (self._dimension / self._marks.rates)
            parts = np.minimum(parts, np.where(self._has_focus, _PARTS_AT_A_FOCUS, self._most_parts))
            is_enough = parts @ np.minimum(errors, allowed) ** power <= target
            low, high = (allowed, high) if is_enough else (low, allowed)
        return low * largest


def barycentric(corners: Array, points: Array) -> Array:
    """Barycentric coordinates of points in simplices. All arrays have axes (simplex, point, coordinate)."""
    inner = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([1 - inner.sum(axis=2, keepdims=True), inner], axis=2)


def _shared_at_corners(marks: Marks, cells: Any) -> Marks:
    """The marks, with each focus at a vertex extended to the cells that share it and need no other."""
    keeps_place = np.isfinite(marks.places[:, 0]) & np.isfinite(marks.sizes) & ~marks.corners.any(axis=1)
    rates, sizes = np.full((2, cells.max() + 1), np.inf)
    rows = np.nonzero(marks.corners)[0]
    np.minimum.at(rates, cells[marks.corners], marks.rates[rows])
    np.minimum.at(sizes, cells[marks.corners], marks.sizes[rows])
    return marks._replace(
        rates=np.minimum(marks.rates, rates[cells].min(axis=1)),
        corners=np.isfinite(rates[cells]) & ~keeps_place[:, None],
        sizes=np.minimum(marks.sizes, sizes[cells].min(axis=1)),
    )
