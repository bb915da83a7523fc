"""Steady data on simplices: their values, and how much they may hide between those."""

import math
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl

from app.parallel import together
from app.problem.fields import Field, Formula
from app.problem.formula.intervals import MODEST_POWER, enclose
from app.problem.times import Array, single_time
from app.space.fine_data.simplices import (
    Pieces,
    Simplices,
    barycentric,
    halved,
    in_space,
    longest_edges,
    simplex_rule,
)

# The degree of the rule on small pieces, by dimension. Points are cheap in 1D.
PIECE_DEGREE = {1: 15, 2: 5, 3: 5}
# Data that cannot be looked into are sampled at so many points at least, by dimension.
_DENSE_POINTS = {1: 20_000, 2: 400_000, 3: 800_000}
# UFL compiles its points into code, so a cell can have only so many.
_COMPILED_POINTS = 4000
_UFL_THAT_CAN_HIDE = (
    *(ufl.classes.Conditional, ufl.classes.MathFunction, ufl.classes.BesselFunction, ufl.classes.Atan2),
    *(ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue),
)


class PieceBounds(NamedTuple):
    """How much a steady field may vary on each piece of a subdivision. The pieces are along the last axis."""

    roughness: Array  # how far it may be from a polynomial
    variation: Array  # the width of its range
    cuts: Array  # at the corners, a linear function on whose zeros it switches; NaN if there is none
    is_tiny: Any  # whether the piece is down to rounding


class FormulaShape:
    """A formula in x, bounded on pieces by interval arithmetic that ignores a `margin` along their faces."""

    is_sampled = False

    def __init__(self, formula: Formula, simplices: Simplices, margin: float = 0.0) -> None:
        self._formula, self._simplices, self._margin = formula, simplices, margin

    def values(self, x: Array) -> Array:
        return self._formula.values(in_space(x)).reshape(x.shape[1:])

    def bounds(self, pieces: Pieces) -> PieceBounds:
        hulls, corners = self._simplices.hulls(pieces), self._simplices.dimension + 1
        inset = insets(self._simplices, pieces, hulls[:, :corners], self._margin)
        hulls += inset * (hulls[:, :corners].mean(axis=1, keepdims=True) - hulls)
        enclosure, cuts = enclose(self._formula.tree, hulls)
        cuts = (cuts[:corners] - inset * cuts[:corners].mean(axis=0)) / (1 - inset)
        with np.errstate(invalid="ignore"):
            variation = enclosure.high - enclosure.low
        return PieceBounds(np.fmin(enclosure.roughness, np.inf), variation, cuts, inset >= 0.5)


class CallableShape:
    """A function of x, whose roughness on a piece is estimated as its misfit to a polynomial at samples."""

    is_sampled = True

    def __init__(self, function: Callable[[Array], Array], simplices: Simplices) -> None:
        self._function, self._simplices = function, simplices

    def values(self, x: Array) -> Array:
        return self._function(in_space(x)).reshape(x.shape[1:])

    def bounds(self, pieces: Pieces) -> PieceBounds:
        simplices, corners = self._simplices, self._simplices.dimension + 1
        local, misfit = _fit(simplices.dimension)
        x = simplices.positions(pieces, local)
        inset = insets(simplices, pieces, x[:, :corners], 0.0)
        values = finite_or_zero(self.values(x + inset * (x[:, :corners].mean(axis=1, keepdims=True) - x)))
        roughness = np.abs(misfit @ (values - values[0])).max(axis=0)
        no_cuts = np.full(x[0, :corners].shape, np.nan)
        return PieceBounds(roughness, np.ptp(values, axis=0), no_cuts, inset >= 0.5)


type Shape = FormulaShape | CallableShape


def shape_of(field: Field, simplices: Simplices) -> Shape:
    return FormulaShape(field.formula, simplices) if field.formula else CallableShape(field.values, simplices)


def insets(simplices: Simplices, pieces: Pieces, corners: Array, margin: float) -> Array:
    """The share by which each piece must shrink to keep clear of its faces, by the margin and by rounding."""
    size = simplices.dimension
    heights = simplices.volumes[pieces.roots] * pieces.shares * math.factorial(size)
    with np.errstate(all="ignore"):
        heights /= longest_edges(corners)[2] ** (size - 1)
        return np.fmin((size + 1) * (margin + simplices.rounding) / heights, 0.5)


def finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def baseline(low: float, high: float) -> float:
    """The value in [low, high] nearest to 0. Sizes are measured from it, so that an offset hides nothing."""
    return min(max(low, 0.0), high) if low <= high else 0.0


@cache
def _fit(dimension: int) -> tuple[Array, Array]:
    """Sample points of a simplex, corners first, and the matrix from values to least-squares residuals."""
    local = np.vstack([np.eye(dimension + 1)[:, 1:], simplex_rule(dimension, PIECE_DEGREE[dimension])[0]])
    basis = monomials(local.T, 5 if dimension == 1 else 2).T
    return local, np.eye(len(local)) - basis @ np.linalg.pinv(basis)


def monomials(local: Array, degree: int) -> Array:
    """All monomials up to a total degree, along axis 0, of points with their coordinates along axis 0."""
    powers = [np.ones(local.shape)]
    for _ in range(degree):
        powers.append(powers[-1] * local)
    exponents = [each for each in product(range(degree + 1), repeat=len(local)) if sum(each) <= degree]
    return np.array([math.prod(powers[n][axis] for axis, n in enumerate(each)) for each in exponents])


def is_featureless(field: Field) -> bool:
    """Whether the field is constant in space, or is UFL that is a polynomial in each cell."""
    if field.needs_mesh:
        return not any(map(_can_hide, ufl.corealg.traversal.unique_pre_traversal(field.expression)))
    return not field.may_depend_on("xyz")


def _can_hide(part: Any) -> bool:
    if isinstance(part, ufl.classes.Division):
        return not isinstance(part.ufl_operands[1], ufl.classes.ScalarValue)
    if isinstance(part, ufl.classes.Power):
        exponent = part.ufl_operands[1]
        return not (isinstance(exponent, ufl.classes.IntValue) and 0 <= int(exponent) <= MODEST_POWER)
    return isinstance(part, _UFL_THAT_CAN_HIDE)


def dense_halvings(field: Field, simplices: Simplices) -> int:
    """How many bisections of each root simplex give enough samples of a callable or UFL. Collective."""
    size = simplices.dimension
    points = len(simplex_rule(size, PIECE_DEGREE[size])[1])
    roots = max(simplices.elements.comm.allreduce(len(simplices)), 1)
    wanted = math.ceil(math.log2(_DENSE_POINTS[size] / (points * roots)))
    if field.needs_mesh:
        wanted = min(wanted, int(math.log2(_COMPILED_POINTS / (points * len(simplices.templates)))))
    return max(wanted, 1)


def dense_rule(dimension: int, halvings: int) -> tuple[Array, Array]:
    """The points and weights of a composite rule on the reference simplex, bisected `halvings` times."""
    local, weights = simplex_rule(dimension, PIECE_DEGREE[dimension])
    pieces = halved(dimension, halvings)
    return pieces.points(local).reshape(dimension, -1).T, np.outer(weights, pieces.shares).ravel()


def values_on_roots(
    field: Field, simplices: Simplices, local: Array, t: float | None = None, u: float | None = None
) -> Array:
    """The field at the `local` points of every root simplex, as (component, point, root). Collective."""
    elements, count = simplices.elements, len(simplices)
    if field.needs_mesh:
        reference = barycentric(local) @ simplices.templates
        cells, rows = np.unique(simplices.cells, return_inverse=True)
        values = elements.sample(field, np.concatenate(reference), cells, must_be_finite=False)
        values = values.reshape(len(values), len(cells), *reference.shape[:2])
        return values[:, rows, simplices.kinds].swapaxes(1, 2)
    x = elements.snapped(in_space(simplices.positions(simplices.whole(), local)))
    with together(elements.comm):
        values = field.values(x, single_time(t), None if u is None else np.full((1, x.shape[1]), u))
    return values.reshape(len(values), len(local), count)
