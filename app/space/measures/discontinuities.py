"""Finds jumps of the Dirichlet values along the boundary, which continuous elements cannot follow."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.parallel import greatest, together
from app.problem.fields import Field
from app.problem.times import Array, Times
from app.space.assembly.boundaries import Boundaries
from app.space.fine_data.places import worst_point
from app.space.fine_data.sampling import finite_or_zero, is_featureless
from app.space.fine_data.simplices import Simplices, in_space
from app.space.meshes.elements import Elements

# Each edge is cut into so many parts, so many times over. What is left of a continuous change is negligible.
_PARTS, _ZOOMS = 8, 13
# A jump below this share of the largest value is rounding, or the tip of a cusp.
_NEGLIGIBLE = 1e-4


class DirichletDiscontinuity(NamedTuple):
    """A jump of the Dirichlet values along the boundary: its height and its coordinates."""

    size: float
    place: list[float]


def largest_discontinuity(
    elements: Elements, boundaries: Boundaries, instant: Times
) -> DirichletDiscontinuity | None:
    """The largest jump of the Dirichlet values, between conditions or within one; or None. Collective."""
    size, comm = elements.domain.dimension, elements.comm
    if size == 1:
        return None
    low, high = np.full(elements.size, np.inf), np.full(elements.size, -np.inf)
    uncovered = elements.nodes_on(boundaries.uncovered)
    low[uncovered] = high[uncovered] = 0
    jumps, places = [], []
    for condition, facets in boundaries.dirichlet_facets:
        field, nodes = condition.value, elements.nodes_on(facets)
        if field.needs_mesh:
            values = elements.at_nodes(field, nodes)[nodes]
        else:
            simplices = Simplices.on_facets(elements, facets)
            with together(comm):
                values = finite_or_zero(field.values(elements.nodes[:, nodes], instant)[0])
                if not is_featureless(field):
                    found, x = _jumps_on_edges(field, simplices, instant)
                    jumps.append(found)
                    places.append(x)
        low[nodes], high[nodes] = np.minimum(low[nodes], values), np.maximum(high[nodes], values)
    fixed = low <= high
    found = np.concatenate([*jumps, (high - low)[fixed]])
    largest = greatest(comm, found)
    if not largest > max(_NEGLIGIBLE * greatest(comm, np.maximum(high, -low)[fixed]), 0.0):
        return None
    place = worst_point(comm, np.hstack([*places, elements.nodes[:size, fixed]]), found)
    return DirichletDiscontinuity(largest, place)


def _jumps_on_edges(field: Field, simplices: Simplices, instant: Times) -> tuple[Array, Array]:
    """The field's jump on each edge of the simplices, and its place, by zooming in on the steepest part."""
    corners = simplices.hulls(simplices.whole())
    first, second = np.array(list(combinations(range(simplices.dimension + 1), 2))).T
    start, end = (corners[:, which].reshape(len(corners), -1) for which in (first, second))
    edges, fractions = np.arange(start.shape[1]), np.linspace(0, 1, _PARTS + 1)[:, None]
    for _ in range(_ZOOMS):
        x = start[:, None] + fractions * (end - start)[:, None]
        x[:, -1] = end
        values = field.values(in_space(x), instant).reshape(x.shape[1:])
        changes = finite_or_zero(np.abs(np.diff(values, axis=0)))
        steepest = changes.argmax(axis=0)
        start, end = x[:, steepest, edges], x[:, steepest + 1, edges]
    return changes.max(axis=0), start
