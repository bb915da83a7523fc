"""Integrates steady data against the basis functions, where the usual rule would miss something."""

from itertools import product
from typing import NamedTuple

import numpy as np

from app.parallel import greatest, least, summed, together
from app.problem.fields import Field
from app.problem.times import Array
from app.space.fine_data import sampling
from app.space.fine_data.peaks import Subdivided
from app.space.fine_data.places import worst_place
from app.space.fine_data.sampling import PIECE_DEGREE, Shape, dense_halvings, finite_or_zero, shape_of
from app.space.fine_data.simplices import SIMPLEX, Pieces, Simplices, barycentric, longest_edges, simplex_rule
from app.space.fine_data.subdivision import Target, subdivide
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, Rule

# The shares of the data's mass that one cell and one piece, by dimension, may leave in doubt. The doubts are
# worst cases: what a smooth shape loses is far less, and along a curved jump the errors mostly cancel.
_CELL_ACCURACY = 1e-7
_PIECE_ACCURACY = {1: 1e-10, 2: 1e-6, 3: 1e-6}
# Pieces per shape, by dimension: up to about a second's work.
_BUDGET = {1: 100_000, 2: 150_000, 3: 200_000}
# So many pieces share the suspect cells of a callable from the start.
_CLOSER_LOOK = {1: 2000, 2: 40_000, 3: 40_000}
# A likely error above this share of the mass is reported.
_REPORTED = 1e-3
# Variations below this share of the values themselves are rounding.
_ROUNDING = 1e-6
# On a piece this small for its cell the basis functions are nearly linear, and a low rule will do.
_SMALL_PIECE = 0.125
_POINTS_AT_ONCE = 30_000


class Integrals(NamedTuple):
    """The load integrals (field, v) of the cells that needed adaptive quadrature, and any warning."""

    cells: Indices
    loads: Array  # a row per cell, and a column per basis function
    warning: str | None
    subdivided: Subdivided | None = None

    @classmethod
    def none(cls, elements: Elements) -> "Integrals":
        return cls(elements.cells[:0], np.empty((0, len(elements.reference_nodes))), None)


def improved_loads(field: Field, simplices: Simplices, rule: Rule, values: Array) -> Integrals:
    """Integrates adaptively in cells where the rule fails, given the `values` at its points. Collective."""
    comm, cells = simplices.elements.comm, _Cells(simplices)
    level = sampling.baseline(least(comm, values), greatest(comm, values))
    masses: Array = np.abs(values - level) @ rule[1] / rule[1].sum() * cells.sums(simplices.volumes)
    shape, halvings = shape_of(field, simplices), 0
    if shape.is_sampled:
        halvings = dense_halvings(field, simplices)
        dense, masses = _dense_loads(field, simplices, cells, halvings, level)
        doubts = np.abs(dense - usual_loads(simplices.elements, rule, values, cells.numbers)).sum(axis=1)
        doubts /= (densities := _mean_densities(simplices, cells))
    else:
        doubts = cells.sums(shape.bounds(simplices.whole()).roughness * simplices.volumes)
    # A sample that hits a narrow peak overstates the mass, so what is in doubt does not count towards it.
    trusted = np.maximum(masses - doubts, 0).sum() + _ROUNDING * abs(level) * simplices.volumes.sum()
    is_suspect = doubts > _CELL_ACCURACY * comm.allreduce(float(trusted))
    if not comm.allreduce(int(is_suspect.sum())):
        return Integrals.none(simplices.elements)
    if field.needs_mesh:
        coarser, _ = _dense_loads(field, simplices, cells, halvings - 1, level)
        changes = (dense - coarser).sum(axis=1) / densities
        drift, squares, mass = summed(comm, np.array([changes.sum(), changes @ changes, masses.sum()]))
        warning = None
        if (error := abs(drift) + np.sqrt(squares)) > _REPORTED * mass:
            place = worst_place(simplices, simplices.whole(), np.abs(changes)[cells.of_roots])
            warning = _warning(field.key, place, error, mass, "Write it as a formula, or refine")
        return Integrals(cells.numbers[is_suspect], dense[is_suspect], warning)
    roots = np.flatnonzero(is_suspect[cells.of_roots])
    if shape.is_sampled:
        # Where one feature has been seen, its rim and its neighbours are worth a closer look.
        affordable = _CLOSER_LOOK[simplices.dimension] / comm.allreduce(len(roots))
        halvings = max(halvings, int(np.log2(affordable)))
    other_mass = comm.allreduce(float(masses[~is_suspect].sum()))
    return _subdivided(field.key, shape, simplices, simplices.pieces(roots, halvings), level, other_mass)


def facet_loads(field: Field, simplices: Simplices) -> Integrals:
    """The integrals of field * v over boundary facets, by adaptive subdivision of all of them. Collective."""
    shape = shape_of(field, simplices)
    pieces = simplices.whole(dense_halvings(field, simplices) if shape.is_sampled else 0)
    return _subdivided(field.key, shape, simplices, pieces, 0.0, 0.0)


def usual_loads(elements: Elements, rule: Rule, values: Array, cells: Indices) -> Array:
    """The integrals of f * v by the quadrature rule, a row per cell, from f's values at the rule's points."""
    return values * elements.volumes(*rule, cells) @ elements.basis(rule[0]).T


def equivalent_values(elements: Elements, rule: Rule, integrals: Integrals) -> Array:
    """The values at the rule's points of each cell's polynomial with the given loads: the L2 projection."""
    basis, volumes = elements.basis(rule[0]), elements.volumes(*rule, integrals.cells)
    masses = (volumes[:, None] * basis) @ basis.T
    return np.linalg.solve(masses, integrals.loads[..., None])[..., 0] @ basis


class _Cells:
    """The sorted, distinct cells of some root simplices, with the sum over the roots of each."""

    def __init__(self, simplices: Simplices) -> None:
        self.numbers, self.of_roots = np.unique(simplices.cells, return_inverse=True)

    def sums(self, of_roots: Array) -> Array:
        return np.bincount(self.of_roots, of_roots, len(self.numbers)).astype(float)


def _mean_densities(simplices: Simplices, cells: _Cells) -> Array:
    """The mean radial weight of mesh.symmetry in each cell, which masses and doubts leave out."""
    volumes = simplices.weights(simplices.whole(), *simplex_rule(simplices.dimension, 2)).sum(axis=0)
    return cells.sums(volumes) / cells.sums(simplices.volumes)


def _dense_loads(
    field: Field, simplices: Simplices, cells: _Cells, halvings: int, level: float
) -> tuple[Array, Array]:
    """Each cell's loads and its mass, the integral of |field - level|, by a composite rule of many points."""
    local, weights = sampling.dense_rule(simplices.dimension, halvings)
    values = finite_or_zero(sampling.values_on_roots(field, simplices, local)[0])
    plain = np.outer(weights, simplices.volumes)
    weights = simplices.weights(simplices.whole(), local, weights)
    loads = np.zeros((len(cells.numbers), len(simplices.elements.reference_nodes)))
    for kind, template in enumerate(simplices.templates):
        here = simplices.kinds == kind
        basis = simplices.elements.basis(barycentric(local) @ template)
        loads[cells.of_roots[here]] += (basis @ (values[:, here] * weights[:, here])).T
    return loads, cells.sums((np.abs(values - level) * plain).sum(axis=0))


def _subdivided(
    key: str, shape: Shape, simplices: Simplices, pieces: Pieces, level: float, other_mass: float
) -> Integrals:
    comm, size, cells = simplices.elements.comm, simplices.dimension, np.unique(simplices.cells[pieces.roots])
    other_mass += _ROUNDING * abs(level) * comm.allreduce(float(simplices.volumes.sum()))
    target = Target(level, other_mass, _PIECE_ACCURACY[size], _BUDGET[size])
    found = subdivide(shape, simplices, pieces, target)
    with together(comm):
        loads = _loads(shape, simplices, found.pieces, cells)
    warning = None
    if (error := found.error + found.unseen) > _REPORTED * found.mass:
        place = worst_place(simplices, found.pieces, found.doubts)
        warning = _warning(key, place, error, found.mass, "Widen the feature at the same integral, or refine")
    return Integrals(cells, loads, warning, Subdivided(shape, simplices, found.pieces))


def _warning(key: str, place: str, error: float, mass: float, remedy: str) -> str:
    extent = f"about {100 * error / mass:.2g} %" if error < mass / 2 else "much"
    return (
        f"{key} varies too finely near {place} to be integrated properly, and {extent} of it may be lost or "
        f"added. {remedy} the mesh there."
    )


def _loads(shape: Shape, simplices: Simplices, pieces: Pieces, cells: Indices) -> Array:
    """The integrals of shape * v over the pieces, a row per cell. They go by way of moments, for speed."""
    elements, size = simplices.elements, simplices.dimension
    degree, dimension = elements.degree, elements.domain.dimension
    is_simplex = elements.mesh.basix_cell() == SIMPLEX[dimension]
    full_degree = max(PIECE_DEGREE[size], min(degree * (1 if is_simplex else size) + 6, 15))
    is_small = longest_edges(pieces.corners)[2] < _SMALL_PIECE
    moments = np.zeros((len(cells), (degree + 1) ** dimension))
    for chosen, rule_degree in ((is_small, PIECE_DEGREE[size]), (~is_small, full_degree)):
        local, weights = simplex_rule(size, rule_degree)
        indices = np.flatnonzero(chosen)
        step = _POINTS_AT_ONCE // len(weights)
        for first in range(0, len(indices), step):
            some = pieces.take(indices[first : first + step])
            values = finite_or_zero(shape.values(simplices.positions(some, local)))
            some, values = some.take(values.any(axis=0)), values[:, values.any(axis=0)]
            values *= simplices.weights(some, local, weights)
            rows = np.searchsorted(cells, simplices.cells[some.roots])
            np.add.at(moments, rows, _moments(simplices.reference(some, local), values, degree))
    return moments @ _basis_in_powers(elements)


def _moments(reference: Array, weighted: Array, degree: int) -> Array:
    """For each piece, the sums of the weighted values times each product of powers of 2 x - 1."""
    powers = np.ones((degree + 1, *reference.shape))
    for exponent in range(degree):
        powers[exponent + 1] = powers[exponent] * (2 * reference - 1)
    terms = weighted[None]
    for axis in range(len(reference) - 1):
        terms = (terms[:, None] * powers[:, axis]).reshape(len(terms) * len(powers), *weighted.shape)
    moments = np.einsum("apn,bpn->abn", terms, powers[:, -1])
    return moments.reshape(len(terms) * len(powers), weighted.shape[1]).T


def _basis_in_powers(elements: Elements) -> Array:
    """The coefficients of the basis functions (columns) in the monomials in 2 x - 1 of `_moments` (rows)."""
    line = (1 - np.cos(np.linspace(0, np.pi, elements.degree + 1))) / 2
    grid = np.array(list(product(line, repeat=elements.domain.dimension)))
    powers = _moments(grid.T[:, None], np.ones((1, len(grid))), elements.degree)
    return np.linalg.solve(powers, elements.basis(grid).T)
