"""Finds the parts of steady data that are concentrated in a small part of a cell."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from app.parallel import together
from app.problem.times import Array
from app.space.fine_data.sampling import Shape, finite_or_zero
from app.space.fine_data.simplices import Pieces, Simplices, simplex_rule
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements, quadrature

# The volume of the unit ball, by dimension.
BALL = np.array([1, 2, np.pi, 4 * np.pi / 3])
_RULE_DEGREE = 2
# An even distribution has this many standard deviations from its middle to its end.
_DEVIATIONS = 3**0.5
# A peak has at most this share of the least radius that the elements can show.
_NARROW = 0.5
# Peaks of different cells are parts of one if they lie within so many radii.
_TOGETHER = 4.0


class Subdivided(NamedTuple):
    """Steady data, with a subdivision of cells into pieces on which they are smooth."""

    shape: Shape
    simplices: Simplices
    pieces: Pieces


class Peaks(NamedTuple):
    """Narrow peaks of data, one per row, each taken as a ball in its narrow directions and else uniform."""

    cells: Indices
    places: Array
    heights: Array
    radii: Array
    directions: Indices  # the number of narrow ones


def least_radii(elements: Elements, degree: int) -> Array:
    """For each cell, the radius h / (2 (degree + 1)) over which the elements spread a point load."""
    return elements.cell_sizes / (2 * (degree + 1))


def find_peaks(data: Subdivided, cells: Indices, loads: Array) -> Peaks:
    """The narrow peaks in the data minus their L2 projection, from its `loads` in the cells. Collective."""
    elements = data.simplices.elements
    with together(elements.comm):
        peaks = _in_each_cell(data, cells, loads)
    everywhere = np.concatenate(elements.comm.allgather(peaks.places))
    if not len(peaks.cells):
        return peaks
    parts = KDTree(everywhere).query_ball_point(peaks.places, _TOGETHER * peaks.radii, return_length=True)
    return peaks._replace(radii=peaks.radii * parts ** (1 / peaks.directions))


def _in_each_cell(data: Subdivided, cells: Indices, loads: Array) -> Peaks:
    shape, simplices, pieces = data
    elements, size = simplices.elements, simplices.dimension
    if not len(cells):
        return Peaks(cells, np.empty((0, size)), np.empty(0), np.empty(0), cells)
    local, weights = simplex_rule(size, _RULE_DEGREE)
    x, volumes = simplices.positions(pieces, local), simplices.weights(pieces, local, weights).ravel()
    rows = np.tile(np.searchsorted(cells, simplices.cells[pieces.roots]), len(weights))
    basis = elements.basis(np.ascontiguousarray(simplices.reference(pieces, local).reshape(size, -1).T))
    fits = _projections(elements, loads / np.bincount(rows, volumes)[:, None])
    rests = np.abs(finite_or_zero(shape.values(x)).ravel() - np.einsum("nb,bn->n", fits[rows], basis))
    x, heights = x.reshape(size, -1), np.full(len(cells), np.finfo(float).tiny)
    np.maximum.at(heights, rows, rests)
    # Squares leave out the low ripples that a peak causes in the polynomial.
    masses = (rests / heights[rows]) ** 2 * volumes
    extents = np.bincount(rows, masses)
    shares = masses / np.where(extents > 0, extents, 1.0)[rows]
    places = np.array([np.bincount(rows, shares * coordinate) for coordinate in x])
    offsets = x - places[:, rows]
    spreads = np.array([[np.bincount(rows, shares * a * b) for a in offsets] for b in offsets])
    narrow = _NARROW * least_radii(elements, elements.degree)[cells]
    is_narrow = _DEVIATIONS**2 * np.linalg.eigvalsh(spreads.T) < narrow[:, None] ** 2
    directions = np.maximum(is_narrow.sum(axis=1), 1).astype(np.int32)
    densities = np.maximum(elements.domain.density(places), np.finfo(float).tiny)
    sections = extents / densities / elements.cell_sizes[cells] ** (size - directions)
    radii = (sections / BALL[directions]) ** (1 / directions)
    is_peak = (radii > 0) & (radii < narrow)
    return Peaks(cells[is_peak], places.T[is_peak], heights[is_peak], radii[is_peak], directions[is_peak])


def _projections(elements: Elements, mean_loads: Array) -> Array:
    """The coefficients of each cell's L2 projection, from its loads divided by its volume."""
    points, weights = quadrature(elements.mesh.basix_cell(), 2 * elements.degree)
    basis = elements.basis(points)
    return np.linalg.solve(basis * weights @ basis.T / weights.sum(), mean_loads.T).T
