"""By what factor finite elements can magnify a residual in the maximum norm.

For the continuous problem the norm of (s + lambda) (s + L)^-1 is at most 1. Finite elements have no maximum
principle, and overshoot wherever a stiff term forces them to project: at a large Robin coefficient, across a
contrast, on stretched cells, or with a drift that the mesh does not resolve.
"""

import math
from collections.abc import Iterable

import numpy as np

from app.linear_algebra import row_maxima
from app.parallel import greatest, maximum, summed
from app.problem.times import Array
from app.space.algebra.linear_solvers import LinearSolver
from app.space.assembly.operators import Operators
from app.space.measures.norms import MaxNorm
from app.space.stability.drift import RESOLVED_PECLET

# On uniform simplices, linear programming over all discrete functions gives up to 1.06 in 1D, 1.3 in 2D, and
# 1.3, 1.9 and 2.9 for degrees 1 to 3 in 3D. These factors, with the share of the barrier that the samples
# leave free, cover that.
_ON_PLAIN_GRIDS = {1: (1.0,), 2: (1.2,), 3: (1.2, 1.7, 2.6)}
# How far a grid may be from cubes, and its diffusion from one scalar, for those factors to hold.
_MOST_STRETCH, _MOST_CONTRAST = 1.5, 2.5
# A shift this far below a cell's own rate, diffusion / h^2, leaves the solution smooth on that cell.
_RESOLVED_SHIFT = 0.3
# For what the estimator misses, for the shifts between those tried, and for alpha near 1, where the
# semigroup overshoots more than the resolvent does.
_SAFETY = 1.25
_SHARPENING = 5


def on_plain_grid(operators: Operators) -> float:
    """The amplification of residuals on a uniform grid of simplices with nearly constant coefficients."""
    elements = operators.elements
    by_degree = _ON_PLAIN_GRIDS[elements.domain.dimension]
    return by_degree[min(elements.degree, len(by_degree)) - 1] * _drift_factor(operators)


def is_plain(operators: Operators) -> bool:
    """Whether the grid and the coefficients are uniform enough for the factor of `on_plain_grid`."""
    elements, scales = operators.elements, operators.scales
    sides, capacity, softest = elements.domain.grid_sides, scales.least_capacity, scales.least_diffusion
    if sides is None or elements.domain.symmetry or scales.most_capacity > capacity:
        return False
    if len(operators.parts) > 1 or operators.boundaries.reservoirs or operators.piles_up:
        return False
    is_even = sides.max() <= _MOST_STRETCH * sides.min() and scales.most_diffusion <= _MOST_CONTRAST * softest
    if not is_even or scales.cell_peclet > RESOLVED_PECLET:
        return False
    conductance = softest / float(sides.max())
    spread = greatest(operators.comm, operators.coefficients.rates()) - scales.least_reaction
    transfers = [
        greatest(operators.comm, elements.at_nodes(condition.steady_coefficient, elements.nodes_on(facets)))
        / capacity
        for condition, facets in operators.boundaries.natural
        if condition.steady_coefficient
    ]
    return max([spread * float(sides.max()), *transfers]) <= conductance


def least_rough_shift(operators: Operators) -> float:
    """The shift s below which every cell resolves the resolvent (s + L)^-1; 0 under an unresolved drift."""
    if operators.scales.cell_peclet > RESOLVED_PECLET or operators.piles_up:
        return 0.0
    longest = greatest(operators.comm, operators.elements.cell_sizes)
    return _RESOLVED_SHIFT * operators.scales.least_diffusion / longest**2


def measured(operators: Operators, norm: MaxNorm, resolvents: Iterable[tuple[float, LinearSolver]]) -> float:
    """Estimates the amplification max |(s + lambda) (s + L)^-1|, from pairs (s + lambda, solver of s M + A).

    The method of Hager (1984) climbs towards the largest row sum of the map from nodal values to values
    anywhere. The nodal values of a function are within its norm, so that sum is at least the map's norm.
    """
    random = np.random.default_rng(operators.comm.rank)
    size, fixed = operators.elements.size, operators.boundaries.fixed
    signs, largest = np.array([np.ones(size), random.choice([-1.0, 1.0], size)]), 1.0

    def response(solver: LinearSolver, rows: Array) -> Array:
        rows[:, fixed] = 0
        rows = solver(operators.mass(rows))
        rows[:, fixed] = 0
        return rows

    def pulled_back(solver: LinearSolver, functionals: Array) -> Array:
        functionals[:, fixed] = 0
        weights = operators.mass(solver(functionals, transposed=not operators.is_symmetric))
        weights[:, fixed] = 0
        return weights

    for scale, solver in resolvents:
        signs[0] = 1
        # High powers lean on all the peaks at once, so that a bad cell is found wherever it lies.
        rows = response(solver, signs)
        rows /= np.maximum(maximum(operators.comm, row_maxima(rows)), 1e-300)[:, None]
        signs = np.sign(pulled_back(solver, rows**_SHARPENING))
        weights = pulled_back(solver, norm.peak_functionals(response(solver, signs)))
        largest = max(largest, scale * float(summed(operators.comm, np.abs(weights).sum(axis=1)).max()))
    return _SAFETY * largest * math.sqrt(_drift_factor(operators))


def _drift_factor(operators: Operators) -> float:
    """A factor >= 1 for the waves of an unresolved drift, which pile up in time as no resolvent shows."""
    return 1 + 0.5 * math.log(max(operators.scales.cell_peclet / RESOLVED_PECLET, 1))
