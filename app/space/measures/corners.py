"""Finds where the mesh, its materials and its boundary types make solutions singular, and where it is bent.

A ridge is a vertex in 2D and an edge in 3D. Each cell at a ridge fills a wedge between two of its facets.
Near the ridge a solution behaves like r^exponent, and exponent^2 is the least eigenvalue around the wedges.
"""

from enum import IntFlag
from typing import Any, NamedTuple

import basix
import numpy as np
from scipy import linalg

from app.parallel import on_root
from app.problem.equations import Condition
from app.problem.times import Array
from app.space.assembly.boundaries import Boundaries
from app.space.assembly.coefficients import Coefficients
from app.space.fine_data.sampling import is_featureless
from app.space.fine_data.simplices import Simplices
from app.space.meshes.elements import Elements

# Diffusion is read this share of the way from a ridge to the cell's centre.
_BESIDE = 1e-3
# Materials differ if their diffusions do by this factor.
_CONTRAST = 1.2
# An exponent this close to a whole number is taken for it. Near 1, that leaves out gentle turns.
_WHOLE = 0.15
# Elements per wedge in the eigenproblem: enough for three digits.
_PARTS = 4
# Turns of the boundary between these angles may stand for a curve: from above the rounding of a mesh file, to
# below an octagon's. They do if so many facets per dimension have such a turn at every vertex.
_LEAST_TURN, _GREATEST_TURN, _CURVED_FACETS = 1e-4, np.radians(42), 2


class _Kind(IntFlag):
    """Flags for the boundary condition on a facet and for its data. Interior facets have no flag."""

    FIXED = 1
    FREE = 2
    ROBIN = 4
    HAS_VALUE = 8
    VARIES = 16


class Corners(NamedTuple):
    """For each owned cell: the singular exponents at its vertices, and its misfit to a curved boundary."""

    exponents: Array  # at each of its vertices; infinite where solutions are smooth
    gaps: Array  # between its straight facet and the curve that this seems to stand for; else 0
    flux_defects: Array  # the share of itself by which a flux through that facet is wrong


class _Wedges(NamedTuple):
    """The wedge that each cell fills at each of its ridges, a row each. Vertices and facets are global."""

    ends: Any  # of the ridge; in 2D its vertex twice
    facets: Any
    widths: Array  # of those two facets, across the ridge
    angles: Array
    isotropic_angles: Array  # in the coordinates that make the diffusion isotropic
    conductances: Array


def find_corners(elements: Elements, coefficients: Coefficients, boundaries: Boundaries) -> Corners:
    """Finds corner singularities, and straight facets that stand for a curved boundary. Collective."""
    size, comm, count = elements.domain.dimension, elements.comm, len(elements.cells)
    if size == 1:
        return Corners(np.full((count, 2), np.inf), np.zeros(count), np.zeros(count))
    vertices, facets = _global_entities(elements, 0), _global_entities(elements, size - 1)
    wedges = comm.gather(_wedges(elements, coefficients, vertices, facets))
    kinds = comm.gather(_boundary_kinds(elements, boundaries))
    is_linear = elements.mesh.ufl_domain().ufl_coordinate_element().degree == 1
    is_straight = is_linear or all(comm.allgather(Simplices(elements, elements.cells).is_affine))

    def examine() -> tuple[dict[int, float], dict[int, float], dict[int, float]]:
        assert wedges is not None and kinds is not None
        all_wedges = _Wedges(*map(np.concatenate, zip(*wedges, strict=True)))
        ridges = _Ridges(all_wedges, {facet: kind for part in kinds for facet, kind in part.items()})
        return ridges.exponents(), *(ridges.curves(size) if is_straight else ({}, {}))

    exponents, gaps, defects = on_root(comm, examine)
    of_facets = (_looked_up(table, facets, 0.0).max(axis=1) for table in (gaps, defects))
    return Corners(_looked_up(exponents, vertices, np.inf), *of_facets)


def _looked_up(table: dict[int, float], keys: Any, default: float) -> Array:
    values = np.full(keys.shape, default)
    is_listed = np.isin(keys, list(table))
    values[is_listed] = [table[key] for key in keys[is_listed].tolist()]
    return values


def _global_entities(elements: Elements, dimension: int) -> Any:
    """The global numbers of each owned cell's entities of that dimension, in the reference cell's order."""
    topology, each = elements.mesh.topology, len(basix.topology(elements.mesh.basix_cell())[dimension])
    local = topology.connectivity(topology.dim, dimension).array[: each * len(elements.cells)]
    return topology.index_map(dimension).local_to_global(np.array(local)).reshape(-1, each)


def _boundary_kinds(elements: Elements, boundaries: Boundaries) -> dict[int, int]:
    numbers = elements.mesh.topology.index_map(elements.domain.dimension - 1).local_to_global
    kinds = dict.fromkeys(numbers(boundaries.uncovered).tolist(), int(_Kind.FIXED))
    kinds |= dict.fromkeys(numbers(elements.domain.axis).tolist(), int(_Kind.FREE))
    for condition, facets in (*boundaries.natural, *boundaries.dirichlet_facets):
        kinds |= dict.fromkeys(numbers(facets).tolist(), int(_kind(condition)))
    return kinds


def _kind(condition: Condition) -> _Kind:
    if reservoir := condition.reservoir:
        return (_Kind.FIXED if reservoir.transfer is None else _Kind.FREE | _Kind.ROBIN) | _Kind.HAS_VALUE
    kind = {"dirichlet": _Kind.FIXED, "robin": _Kind.FREE | _Kind.ROBIN}.get(condition.type, _Kind.FREE)
    if not condition.value.is_zero:
        kind |= _Kind.HAS_VALUE
    return kind if is_featureless(condition.value) else kind | _Kind.VARIES


def _wedges(elements: Elements, coefficients: Coefficients, vertices: Any, facets: Any) -> _Wedges:
    size, cell_type = elements.domain.dimension, elements.mesh.basix_cell()
    topology, reference = basix.topology(cell_type), basix.geometry(cell_type)
    ridges, sides = topology[size - 2], topology[size - 1]
    ends = np.array([[ridge[0], ridge[-1]] for ridge in ridges])
    pairs = np.array([[i for i, side in enumerate(sides) if set(ridge) <= set(side)] for ridge in ridges])
    middles = reference[ends].mean(axis=1)
    # Three directions at each ridge: across each of its two facets, and along it.
    across = reference[np.array(sides)].mean(axis=1)[pairs] - middles[:, None]
    across *= 3 if len(sides[0]) == 3 else 2
    directions = np.concatenate([across, np.diff(reference[ends], axis=1)], axis=1)
    geometry = elements.mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0][elements.cells], :size]
    slopes = elements.geometry_basis(1, middles)[1:]
    vectors = np.einsum("cni,jrn,rvj->crvi", nodes, slopes, directions, optimize=True)
    angles, widths = _opening(vectors)
    diffusion = coefficients.diffusion(middles + _BESIDE * (reference.mean(axis=0) - middles), elements.cells)
    isotropic_angles, conductances = angles, diffusion[0]
    if len(diffusion) > 1:
        tensors = np.moveaxis(diffusion, 0, 2).reshape(*angles.shape, size, size)
        values, axes = np.linalg.eigh((tensors + tensors.swapaxes(2, 3)) / 2)
        values = np.maximum(values, np.finfo(float).tiny)
        isotropic_angles = _opening(vectors @ axes / np.sqrt(values)[:, :, None])[0]
        conductances = np.exp(np.log(values).mean(axis=2))
    return _Wedges(
        np.sort(vertices[:, ends].reshape(-1, 2)),
        facets[:, pairs].reshape(-1, 2),
        widths.reshape(-1, 2),
        angles.ravel(),
        isotropic_angles.ravel(),
        np.maximum(conductances.ravel(), np.finfo(float).tiny),
    )


def _opening(vectors: Array) -> tuple[Array, Array]:
    """The angle between the first two of three vectors seen along the third, and their projected lengths."""
    across, along = vectors[:, :, :2], vectors[:, :, 2:]
    if vectors.shape[3] == 3:
        across = across - along * (np.vecdot(across, along) / np.vecdot(along, along))[..., None]
    lengths = np.linalg.norm(across, axis=3)
    cosines = np.vecdot(across[:, :, 0], across[:, :, 1]) / lengths.prod(axis=2)
    return np.arccos(np.clip(cosines, -1, 1)), lengths


class _Ridges:
    """The wedges of the whole mesh grouped by ridge, with the boundary kinds of their facets. On rank 0."""

    def __init__(self, wedges: _Wedges, kinds: dict[int, int]) -> None:
        keys = wedges.ends[:, 0] * (wedges.ends.max() + 1) + wedges.ends[:, 1]
        order = np.argsort(keys, kind="stable")
        self._wedges = _Wedges(*(part[order] for part in wedges))
        _, self._starts, self._of_wedges = np.unique(keys[order], return_index=True, return_inverse=True)
        self._kinds = _looked_up(dict(kinds), self._wedges.facets, 0).astype(int)
        self._flags = np.bitwise_or.reduceat(self._kinds[:, 0] | self._kinds[:, 1], self._starts)

    def exponents(self) -> dict[int, float]:
        """The least exponent of r in the solution at each singular vertex, by the vertex's global number."""
        wedges, starts, flags = self._wedges, self._starts, self._flags
        straight = np.where(flags, np.pi, 2 * np.pi)
        is_suspect = np.abs(np.add.reduceat(wedges.isotropic_angles, starts) / straight - 1) > _WHOLE / 2
        is_suspect |= (flags & _Kind.FIXED > 0) & (flags & _Kind.FREE > 0)
        lowest = np.minimum.reduceat(wedges.conductances, starts)
        is_suspect |= np.maximum.reduceat(wedges.conductances, starts) > _CONTRAST * lowest
        found: dict[int, float] = {}
        stops = np.append(starts[1:], len(wedges.angles))
        for start, stop in zip(starts[is_suspect], stops[is_suspect], strict=True):
            around, kinds = _Wedges(*(part[start:stop] for part in wedges)), self._kinds[start:stop]
            exponent = _effective(_least_exponent(around, kinds), list(map(_Kind, kinds[kinds > 0].tolist())))
            for vertex in around.ends[0].tolist() if exponent < np.inf else ():
                found[vertex] = min(found.get(vertex, np.inf), exponent)
        return found

    def curves(self, dimension: int) -> tuple[dict[int, float], dict[int, float]]:
        """By boundary facet that seems to stand for a curve: the gap, and the flux's relative error."""
        wedges = self._wedges
        turns = np.abs(np.add.reduceat(wedges.angles, self._starts) - np.pi)
        is_gentle = (self._flags > 0) & (turns > _LEAST_TURN) & (turns < _GREATEST_TURN)
        turns = np.where(is_gentle, turns, 0.0)[self._of_wedges]
        is_bent = np.isin(wedges.ends, wedges.ends[turns > 0]).all(axis=1)
        rows, sides = np.nonzero(self._kinds)
        facets = wedges.facets[rows, sides]
        is_curved = ~np.isin(facets, facets[~is_bent[rows]]) & (turns[rows] > 0)
        gaps: dict[int, float] = {}
        defects: dict[int, float] = {}
        for row, side, facet in np.column_stack([rows, sides, facets])[is_curved].tolist():
            # The height of an arc over its chord. A surface may curve in two directions.
            share = (dimension - 1) * turns[row] / 8
            gaps[facet] = max(gaps.get(facet, 0.0), share * wedges.widths[row, side])
            kind = _Kind(int(self._kinds[row, side]))
            if _Kind.FREE in kind and kind & (_Kind.ROBIN | _Kind.HAS_VALUE):
                defects[facet] = max(defects.get(facet, 0.0), share * turns[row])
        return (gaps, defects) if len(gaps) >= _CURVED_FACETS * dimension else ({}, {})


def _least_exponent(wedges: _Wedges, kinds: Any) -> float:
    """The least exponent > 0 with -(k v')' = exponent^2 k v around a ridge, and v = 0 on Dirichlet facets."""
    facets, ends = np.unique(wedges.facets.ravel(), return_inverse=True)
    ends, count = ends.reshape(-1, 2), len(wedges.angles)
    inner = len(facets) + np.arange(count * (_PARTS - 1)).reshape(count, -1)
    chains = np.column_stack([ends[:, 0], inner, ends[:, 1]])
    pairs = np.stack([chains[:, :-1], chains[:, 1:]], axis=2)
    steps = wedges.isotropic_angles / _PARTS
    # Greater contrasts change nothing but the rounding.
    weights = np.maximum(wedges.conductances / wedges.conductances.max(), 1e-8)
    stiffness, mass = np.zeros((2, inner.max() + 1, inner.max() + 1))
    places = pairs[..., None], pairs[..., None, :]
    np.add.at(stiffness, places, (weights / steps)[:, None, None, None] * np.array([[1, -1], [-1, 1]]))
    # Halfway between the consistent and the lumped mass, whose errors cancel.
    np.add.at(mass, places, (weights * steps / 12)[:, None, None, None] * np.array([[5, 1], [1, 5]]))
    fixed = ends[kinds & _Kind.FIXED > 0]
    free = np.ix_(*[np.setdiff1d(np.arange(len(mass)), fixed)] * 2)
    # Without a Dirichlet facet, the first belongs to the constants.
    eigenvalue = linalg.eigvalsh(stiffness[free], mass[free])[0 if len(fixed) else 1]
    return float(np.sqrt(max(eigenvalue, 0.0)))


def _effective(exponent: float, kinds: list[_Kind]) -> float:
    """The exponent that limits convergence. A whole one is smooth (inf), unless data cause a logarithm."""
    whole = round(exponent)
    if not whole or abs(exponent - whole) > _WHOLE:
        return exponent
    fixed, free = ([kind for kind in kinds if flag in kind] for flag in (_Kind.FIXED, _Kind.FREE))
    if whole == 1 and fixed and free:
        has_flux = _Kind.HAS_VALUE in free[0] or (_Kind.ROBIN in free[0] and _Kind.HAS_VALUE in fixed[0])
        return 1.0 if has_flux or _Kind.VARIES in fixed[0] else 3.0
    return np.inf if whole == 1 or all(kind == _Kind.FREE for kind in kinds) else float(whole)
