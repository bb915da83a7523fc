"""Warns of data that are taken at fixed points only, and have a jump or a feature between those.

A cell misses something where the data are far from the polynomial through a lattice of its points. That has
degree 3 at least: what it follows is smooth, and the estimate of the space error covers it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import basix
import numpy as np

from app.parallel import greatest, least, together
from app.problem.fields import ORIGIN, Field, Formula
from app.problem.formula.intervals import frozen
from app.problem.times import Array, single_time, spread_times
from app.space.fine_data import sampling
from app.space.fine_data.places import in_words, worst_point
from app.space.fine_data.sampling import PIECE_DEGREE, FormulaShape, baseline, finite_or_zero, monomials
from app.space.fine_data.simplices import SIMPLEX, Pieces, Simplices, simplex_rule
from app.space.fine_data.subdivision import Target, subdivide
from app.space.meshes.domain import Indices

_LEAST_DEGREE = 3
# A jump this close to a face, for the size of the domain, lies on it: mesh files round their coordinates.
ON_A_FACE = 1e-9
# The same for callables and UFL, for the size of the cell.
OPAQUE_INSET = 1e-6
# A cell is searched if this share of the formula's range there is rough.
_SUSPECT = 0.01
# It misses something if the misfit is above these shares of the data's range in it, and everywhere.
_OF_LOCAL_RANGE, _OF_WHOLE_RANGE = 0.1, 0.05
# The share of the data's mass that may pass wholly unseen.
_UNSEEN = 1e-4
# The mesh is blind to a feature that reaches this share of the range beyond all that its points see.
_UNSEEN_RANGE = 0.3
# Variations below this share of the values nearby are rounding.
_ROUNDING = 1e-9
# The search needs only to find a feature, not to integrate it.
_BUDGET, _ACCURACY, _BARRIER_ACCURACY = 20_000, 1e-5, 1e-13
# Data in t are looked at so many times across the run, and in at most so many of its pieces.
_TIMES, _PIECES_OF_TIME, _PEAK_SCAN = 6, 16, 2000
# Values of u at which a nonlinear term is looked at: away from the roots 0 and 1, and of several sizes.
STATES = (0.37, -1.3, 410.0)


@dataclass(frozen=True)
class Use:
    """How a field enters the discretisation, which sets what the mesh may miss of it and how to warn."""

    fault: str
    remedy: str
    # The share of their mass that may be misplaced in cells whose points do see the feature.
    allowance: float
    # Whether a thin layer counts however little it weighs, as a barrier to diffusion does.
    is_conductance: bool = False


_IN_A_CELL = "has a jump or a narrow feature inside a cell near {place}, which the mesh does not resolve"
_ONTO_FACES = "Put its jumps on cell faces, best as a region, and refine the mesh across a smooth feature"
COEFFICIENT = Use(_IN_A_CELL, _ONTO_FACES, _UNSEEN)
CONDUCTANCE = Use(_IN_A_CELL, _ONTO_FACES, 0.0, is_conductance=True)
AT_NODES = Use(
    "is taken at the nodes, and has a jump or a narrow feature that slips between them near {place}",
    "Refine the mesh until several cells span the feature, and put its jumps on cell faces",
    # A moving front cannot lie on faces. It is seen by the nodes, and so by the estimate of the space error.
    0.02,
)


class Finding(NamedTuple):
    """The cells in which the mesh does not resolve a field, and the warning about them, if any."""

    cells: Indices  # this rank's, that miss something
    warning: str | None
    blind: Indices  # those with a feature that no point of the mesh sees


class _Samples(NamedTuple):
    """A field at one time, on each root's lattice and at finer points, with the axes (point, piece)."""

    lattice: Array  # the values at each root's lattice
    roots: Any  # of the pieces
    local: Array  # the points in the root's coordinates, after an axis for those
    values: Array
    weights: Array
    unseen: float = 0.0  # the mass that may lie where the search gave up
    doubts: Array | None = None


def inspect(field: Field, simplices: Simplices, use: Use, final_time: float, has_state: bool) -> Finding:
    """Finds a field's jumps and features that the mesh misses. With `has_state` it takes u. Collective."""
    # Where u and x meet inside a function, a large u would make a feature that no solution need have.
    states = STATES if field.separates_u_from_x else STATES[:1]
    for u in states if has_state else (None,):
        finding = _Inspection(field, simplices, use).over(instants_of(field, final_time), u)
        if finding.warning:
            break
    return finding


def steady_formulas(field: Formula, instants: list[float | None], u: float | None) -> list[Formula]:
    """The distinct formulas in x that result from freezing the field at each of the instants, and at u."""
    trees = dict.fromkeys(frozen(field.tree, t or 0.0, u or 0.0) for t in instants)
    # A table in u need not cover the values that are tried here.
    defined = [tree for tree in trees if not any(n.op == "undefined" and n.value for n in tree.walk())]
    return [Formula(field.key, tree, 1.0) for tree in defined]


def instants_of(field: Field, final_time: float) -> list[float | None]:
    """Times at which to inspect a field: across the run, between its switches, and at its peaks in t."""
    if not field.varies_in_time:
        return [None]
    times = spread_times(final_time, _TIMES).offsets.tolist()
    pieces = list(pairwise([0.0, *field.breakpoints, final_time]))
    times += [a + 0.47 * (b - a) for a, b in pieces[:: 1 + len(pieces) // _PIECES_OF_TIME] if len(pieces) > 1]
    scan = spread_times(final_time, _PEAK_SCAN)
    for part in field.time_parts()[:_TIMES]:
        times.append(float(scan.offsets[np.abs(finite_or_zero(part.values(ORIGIN, scan))).argmax()]))
    return sorted(set(times))


@cache
def _lattice(dimension: int, degree: int) -> tuple[Array, Array]:
    """A GLL lattice on the reference simplex, and the matrix from values there to monomial coefficients."""
    gll, warp = basix.LatticeType.gll, basix.LatticeSimplexMethod.warp
    local = basix.create_lattice(SIMPLEX[dimension], degree, gll, True, warp)
    return local, np.linalg.inv(monomials(local.T, degree).T)


class _Inspection:
    """Compares a field's interpolant on a lattice in each root simplex with the field between the points."""

    def __init__(self, field: Field, simplices: Simplices, use: Use) -> None:
        self._field, self._simplices, self._use = field, simplices, use
        self._comm = simplices.elements.comm
        self._degree = max(simplices.elements.degree, _LEAST_DEGREE)
        self._nodes, self._to_monomials = _lattice(simplices.dimension, self._degree)
        self._roots = simplices.whole()

    def over(self, instants: list[float | None], u: float | None) -> Finding:
        """The first finding at any instant, judged by the sizes of the whole run so that faint tails pass."""
        field, comm = self._field, self._comm
        misfits = []
        if field.formula:
            margin = ON_A_FACE * self._simplices.elements.domain.diameter
            formulas = steady_formulas(field.formula, instants, u)
            shapes = [FormulaShape(steady, self._simplices, margin) for steady in formulas]
            suspects = [self._suspects(shape) for shape in shapes]
            if comm.allreduce(sum(map(len, suspects))):
                pairs = zip(shapes, suspects, strict=True)
                misfits = [self._misfit(self._searched(*pair, margin)) for pair in pairs]
        else:
            misfits = [self._misfit(samples) for t in instants for samples in self._densely(field, t, u)]
        mass = max((misfit.mass for misfit in misfits), default=0.0)
        whole_range = max((misfit.whole_range for misfit in misfits), default=0.0)
        sizes = [misfit.size for misfit in misfits]
        if misfits and self._simplices.dimension < self._simplices.elements.domain.dimension:
            sizes += [self._size_inside(t) for t in instants]
        for misfit in misfits:
            if (finding := self._judged(misfit, mass, whole_range, _ROUNDING * max(sizes))).warning:
                return finding
        return Finding(self._simplices.cells[:0], None, self._simplices.cells[:0])

    def _size_inside(self, t: float | None) -> float:
        """The largest magnitude of boundary data at the centres of adjacent cells: a scale for rounding."""
        field, elements = self._field, self._simplices.elements
        cells = np.unique(self._simplices.cells)
        if field.needs_mesh:
            values = elements.sample(field, elements.reference_centre, cells, must_be_finite=False)
        else:
            with together(self._comm):
                values = field.values(elements.centres(cells), single_time(t))
        return greatest(self._comm, np.abs(finite_or_zero(values)))

    def _suspects(self, shape: FormulaShape) -> Any:
        bounds = shape.bounds(self._roots)
        return np.flatnonzero((bounds.roughness > _SUSPECT * bounds.variation) | np.isinf(bounds.roughness))

    def _searched(self, shape: FormulaShape, suspects: Any, margin: float) -> _Samples:
        simplices, comm, size = self._simplices, self._comm, self._simplices.dimension
        x = simplices.positions(self._roots, self._nodes)
        inset = sampling.insets(simplices, self._roots, simplices.hulls(self._roots)[:, : size + 1], margin)
        lattice = finite_or_zero(shape.values(x + inset * (x.mean(axis=1, keepdims=True) - x)))
        level = baseline(least(comm, lattice), greatest(comm, lattice))
        others = np.delete(np.abs(lattice - level).mean(axis=0) * simplices.volumes, suspects).sum()
        accuracy = _BARRIER_ACCURACY if self._use.is_conductance else _ACCURACY
        target = Target(level, comm.allreduce(float(others)), accuracy, _BUDGET)
        found = subdivide(shape, simplices, simplices.pieces(suspects), target)
        local, weights = simplex_rule(size, PIECE_DEGREE[size])
        pieces = found.pieces
        values = finite_or_zero(shape.values(simplices.positions(pieces, local)))
        weights = np.outer(weights, simplices.volumes[pieces.roots] * pieces.shares)
        # A sliver between a face and a jump that lies on it is no feature.
        points = pieces.points(local)
        is_inside = np.minimum(points.min(axis=0), 1 - points.sum(axis=0)) > inset[pieces.roots] / (size + 1)
        weights *= is_inside
        return _Samples(lattice, pieces.roots, points, values, weights, found.unseen, found.doubts)

    def _densely(self, field: Field, t: float | None, u: float | None) -> Iterator[_Samples]:
        simplices, count = self._simplices, len(self._nodes)
        local, weights = sampling.dense_rule(simplices.dimension, sampling.dense_halvings(field, simplices))
        nodes = self._nodes + OPAQUE_INSET * (self._nodes.mean(axis=0) - self._nodes)
        values = finite_or_zero(sampling.values_on_roots(field, simplices, np.vstack([nodes, local]), t, u))
        # A rank without cells has not called the function, and learns its shape from the others.
        components = max(self._comm.allgather(len(values)))
        values = np.broadcast_to(values, (components, *values.shape[1:]))
        weights = np.outer(weights, simplices.volumes)
        # Of a tensor, the diagonal shows a barrier.
        for part in values[:: simplices.dimension + 1 if self._use.is_conductance else 1]:
            yield _Samples(part[:count], self._roots.roots, local.T[:, :, None], part[count:], weights)

    def _misfit(self, samples: _Samples) -> "_Misfit":
        lattice, roots, local, values, weights, unseen, doubts = samples
        comm, count = self._comm, len(self._simplices)
        coefficients = self._to_monomials @ (lattice - lattice[:1])
        basis = monomials(local, self._degree)
        if basis.shape[2] == 1:
            fit = basis[:, :, 0].T @ coefficients[:, roots]
        else:
            fit = np.einsum("mpn,mn->pn", basis, coefficients[:, roots])
        misfits = np.abs(values - lattice[0, roots] - fit) * (weights > 0)
        low, high, peaks = lattice.min(axis=0), lattice.max(axis=0), np.zeros(count)
        seen_range = high - low
        np.minimum.at(low, roots, values.min(axis=0))
        np.maximum.at(high, roots, values.max(axis=0))
        np.maximum.at(peaks, roots, misfits.max(axis=0))
        lowest, highest = least(comm, low), greatest(comm, high)
        level = baseline(lowest, highest)
        masses = np.abs(lattice - level).mean(axis=0) * self._simplices.volumes
        masses[roots] = np.bincount(roots, (np.abs(values - level) * weights).sum(axis=0), count)[roots]
        # The place to name in each root is where the misfit peaks, or else where the search gave up.
        scores = misfits.max(axis=0) if not unseen or doubts is None else doubts
        order = np.argsort(scores)
        spots = np.zeros((len(local), count))
        points = np.broadcast_to(local, (len(local), *values.shape))
        spots[:, roots[order]] = points[:, misfits.argmax(axis=0)[order], order]
        return _Misfit(
            peaks=peaks,
            amounts=np.bincount(roots, (misfits * weights).sum(axis=0), count),
            doubts=np.bincount(roots, doubts, count).astype(float) if unseen else np.zeros(count),
            low=low,
            high=high,
            seen_range=seen_range,
            seen=(least(comm, lattice), greatest(comm, lattice)),
            spots=spots,
            mass=comm.allreduce(float(masses.sum())),
            whole_range=highest - lowest,
            size=max(abs(lowest), abs(highest)),
            unseen=unseen,
        )

    def _judged(self, misfit: "_Misfit", mass: float, whole_range: float, noise: float) -> Finding:
        simplices, comm, use = self._simplices, self._comm, self._use
        peaks = misfit.peaks
        is_missed = peaks > _OF_LOCAL_RANGE * (misfit.high - misfit.low) + noise
        is_hidden = is_missed & (peaks > 2 * misfit.seen_range)
        is_large = is_missed & (peaks > _OF_WHOLE_RANGE * whole_range)
        is_barrier = is_missed & (misfit.low > 0) & (peaks > _OF_WHOLE_RANGE * misfit.low)
        is_barrier &= use.is_conductance
        low, high = misfit.seen
        is_unseen = np.maximum(low - misfit.low, misfit.high - high) > _UNSEEN_RANGE * whole_range
        is_blind = is_hidden & (is_unseen | is_barrier & (misfit.low < _UNSEEN_RANGE * low))
        for is_counted, amounts, allowed in (
            (is_barrier, peaks / np.where(is_barrier, misfit.low, 1.0), 0.0),
            (is_hidden, misfit.amounts, _UNSEEN * mass),
            (is_large, misfit.amounts, use.allowance * mass),
            (misfit.doubts > 0, misfit.doubts, 0.0 if use.is_conductance else _UNSEEN * mass),
        ):
            if comm.allreduce(float(amounts[is_counted].sum())) > allowed:
                worst = np.flatnonzero(is_counted)[np.argsort(amounts[is_counted])[-1:]]
                corners = np.repeat(misfit.spots[:, None, worst], simplices.dimension + 1, 1)
                spot = Pieces(worst, corners, peaks[worst])
                x = simplices.positions(spot, np.zeros((1, simplices.dimension)))[:, 0]
                fault = use.fault.format(place=in_words(worst_point(comm, x, amounts[worst])))
                cells, blind = (np.unique(simplices.cells[which]) for which in (is_counted, is_blind))
                return Finding(cells, f"{self._field.key} {fault}. {use.remedy}.", blind)
        return Finding(simplices.cells[:0], None, simplices.cells[:0])


class _Misfit(NamedTuple):
    """How far a field at one time is from its interpolant. Arrays are by root; scalars are for all ranks."""

    peaks: Array
    amounts: Array  # the integrals of the misfit
    doubts: Array
    low: Array
    high: Array
    seen_range: Array  # at the lattice
    seen: tuple[float, float]  # the least and the greatest value at any lattice
    spots: Array  # in the root's coordinates
    mass: float
    whole_range: float
    size: float
    unseen: float
