"""Adaptive subdivision of simplices until steady data are smooth on each piece, or a budget is spent.

A piece's *doubt* is its error indicator: the roughness of the data times its volume.
"""

from typing import Any, NamedTuple

import numpy as np

from app.parallel import Comm, summed, together
from app.problem.times import Array
from app.space.fine_data.sampling import PIECE_DEGREE, Shape, finite_or_zero
from app.space.fine_data.simplices import Pieces, Simplices, longest_edges, simplex_rule

# Enough halvings to go from a cell to rounding in three directions.
_MOST_ROUNDS = 200
# A round spends this share of what is left, so that the last of the budget goes to the worst pieces.
_SHARE_PER_ROUND = 0.5
# Each piece to start with adds this to the budget, so that a fine mesh does not exhaust it at once.
_BUDGET_PER_PIECE = 16
# A cut along a plane is exact, so it pays even for this share of the mass.
_WORTH_A_CUT = 1e-13
# A piece is nearly smooth if only this share of its range is rough. The errors of such pieces add up where
# those at a jump cancel, and they fall fast, so they are held to that share of the accuracy.
_NEARLY_SMOOTH, _SMOOTH_ACCURACY = 0.05, 0.02
# Samples have seen a piece's feature if they differ by this share of its roughness.
_SEEN = 0.01
# Ranges are loose, so some pieces beside a feature that was found never see it: up to this share of them.
_LOOSE = 0.25
# Priorities are compared by their logarithms, in so many bins over this range.
_BINS, _LOG_RANGE = 2000, 250.0


class Target(NamedTuple):
    """The accuracy and budget of a subdivision. The data's *mass* is the integral of |data - baseline|."""

    baseline: float
    other_mass: float  # that outside the pieces, on all ranks
    accuracy: float  # the share of the mass that one piece may leave in doubt
    budget: int  # of pieces, on all ranks


class Subdivision(NamedTuple):
    """The pieces that result from `subdivide`, with the data's mass and estimates of the quadrature error."""

    pieces: Pieces
    mass: float  # on all ranks
    # The likely error of an integral over the pieces, and what may lie where no sample has seen a feature.
    error: float
    unseen: float
    doubts: Array  # each piece's part in those


class _Rated(NamedTuple):
    """Pieces of a subdivision with their error indicators and integrals, along the arrays' last axis."""

    roots: Any
    corners: Array
    shares: Array
    doubts: Array  # roughness times volume
    own_doubts: Array  # without what it has inherited
    cuts: Array
    is_tiny: Any
    is_seen: Any
    is_smooth: Any
    integrals: Array
    masses: Array
    changes: Array  # its half of what the last split did to the integral

    @property
    def pieces(self) -> Pieces:
        return Pieces(self.roots, self.corners, self.shares)

    def take(self, which: Any) -> "_Rated":
        return _Rated(*(part[..., which] for part in self))


def subdivide(shape: Shape, simplices: Simplices, pieces: Pieces, target: Target) -> Subdivision:
    """Splits the pieces until the target is met. Collective, with one budget whatever the number of ranks."""
    comm = simplices.elements.comm
    with together(comm):
        rated = _rate(shape, simplices, pieces, target.baseline)
    budget = target.budget + _BUDGET_PER_PIECE * comm.allreduce(len(pieces.roots))
    smooth: list[_Rated] = []
    smooth_mass = 0.0
    for _ in range(_MOST_ROUNDS):
        mass = target.other_mass + comm.allreduce(smooth_mass + float(rated.masses.sum()))
        is_chosen, count = _chosen(rated, _is_open(rated, target, mass), budget, comm)
        if not count:
            break
        budget -= 2 * count
        with together(comm):
            parts = _split(shape, simplices, rated.take(is_chosen), target.baseline)
        smooth.append(parts.take(parts.doubts == 0))
        smooth_mass += float(smooth[-1].masses.sum())
        rated = _joined([rated.take(~is_chosen), parts.take(parts.doubts > 0)])
    return _concluded(_joined([rated, *smooth]), target, mass, comm)


def _joined(tables: list[_Rated]) -> _Rated:
    return _Rated(*(np.concatenate(parts, axis=-1) for parts in zip(*tables, strict=True)))


def _rate(shape: Shape, simplices: Simplices, pieces: Pieces, baseline: float) -> _Rated:
    local, weights = simplex_rule(simplices.dimension, PIECE_DEGREE[simplices.dimension])
    values = finite_or_zero(shape.values(simplices.positions(pieces, local))) - baseline
    volumes, bounds = simplices.volumes[pieces.roots] * pieces.shares, shape.bounds(pieces)
    # Beside a pole the roughness is infinite, and the values themselves are the measure.
    height = np.where(np.isinf(bounds.roughness), np.abs(values + baseline).max(axis=0), bounds.roughness)
    doubts = np.where(volumes > 0, bounds.roughness, 0.0) * volumes
    return _Rated(
        *pieces,
        doubts=doubts,
        own_doubts=doubts,
        cuts=bounds.cuts,
        is_tiny=bounds.is_tiny,
        is_seen=np.ptp(values, axis=0) > _SEEN * height,
        is_smooth=bounds.roughness < _NEARLY_SMOOTH * bounds.variation,
        integrals=weights @ values * volumes,
        masses=weights @ np.abs(values) * volumes,
        changes=np.zeros(len(volumes)),
    )


def _has_cut(rated: _Rated) -> Any:
    return (rated.cuts.max(axis=0) > 0) & (rated.cuts.min(axis=0) < 0)


def _is_open(rated: _Rated, target: Target, mass: float) -> Any:
    allowed = target.accuracy * np.where(rated.is_smooth, _SMOOTH_ACCURACY, 1.0)
    allowed = np.where(np.isnan(rated.cuts[0]), allowed, np.minimum(allowed, _WORTH_A_CUT))
    return (rated.doubts > allowed * mass) & ~rated.is_tiny


def _chosen(rated: _Rated, is_open: Any, budget: int, comm: Comm) -> tuple[Any, int]:
    """A mask of the open pieces of greatest doubt that the budget allows, and their number on all ranks."""
    count = comm.allreduce(int(is_open.sum()))
    if 2 * count <= _SHARE_PER_ROUND * budget:
        return is_open, count
    with np.errstate(divide="ignore"):
        bins = np.clip((0.5 - np.log(rated.doubts) / (2 * _LOG_RANGE)) * _BINS, 0, _BINS).astype(int)
    counts = summed(comm, np.bincount(bins[is_open], minlength=_BINS + 1).astype(float)).cumsum()
    worst = int((counts > 0).argmax())
    last = max(int(np.searchsorted(2 * counts, _SHARE_PER_ROUND * budget, side="right")) - 1, worst)
    return is_open & (bins <= last), int(counts[last]) if 2 * counts[last] <= budget else 0


def _split(shape: Shape, simplices: Simplices, rated: _Rated, baseline: float) -> _Rated:
    """Splits each piece where a switching plane crosses an edge, or else by bisecting its longest edge."""
    first, second, _ = longest_edges(simplices.positions(rated.pieces, np.eye(len(rated.cuts))[:, 1:]))
    fractions, has_cut = np.full(len(first), 0.5), _has_cut(rated)
    cuts = rated.cuts[:, has_cut]
    first[has_cut], second[has_cut] = cuts.argmax(axis=0), cuts.argmin(axis=0)
    fractions[has_cut] = cuts.max(axis=0) / np.ptp(cuts, axis=0)
    parts = _rate(shape, simplices, rated.pieces.split(first, second, fractions), baseline)
    parts.changes[:] = np.tile(parts.integrals.reshape(2, -1).sum(axis=0) - rated.integrals, 2) / 2
    if shape.is_sampled:  # the samples of a part may miss what those of the whole have seen
        return parts._replace(doubts=np.maximum(parts.doubts, np.tile(rated.own_doubts, 2) / 2))
    return parts


def _concluded(rated: _Rated, target: Target, mass: float, comm: Comm) -> Subdivision:
    is_open = (rated.doubts > target.accuracy * mass) & ~rated.is_tiny
    is_blind = is_open & ~np.isin(rated.roots, rated.roots[rated.is_seen & (rated.doubts > 0)])
    changes = np.clip(rated.changes, -rated.doubts, rated.doubts)
    singular = np.where(rated.is_tiny & (rated.doubts > 0), rated.masses, 0.0)
    blind_doubts = np.where(is_blind, rated.doubts, 0.0)
    totals = [changes.sum(), changes @ changes, singular.sum(), is_open.sum(), is_blind.sum()]
    totals.append(blind_doubts.sum())
    drift, squares, at_poles, open_count, blind_count, unseen = summed(comm, np.array(totals))
    if blind_count <= _LOOSE * open_count:
        unseen, blind_doubts = 0.0, np.zeros(len(changes))
    error = abs(drift) + np.sqrt(2 * squares) + at_poles
    return Subdivision(rated.pieces, mass, error, unseen, np.abs(changes) + singular + blind_doubts)
