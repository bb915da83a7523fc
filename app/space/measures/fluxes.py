"""The outward flux n . (advection u - diffusion grad u) through each tagged boundary.

Where a Neumann or Robin condition holds, it gives the diffusive part, more accurately than the gradient.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from app.parallel import summed, together
from app.problem.fields import TimeField, UflExpression
from app.problem.times import Array, Times
from app.space.algebra.compilation import compiled_form
from app.space.assembly.boundaries import surface_measure
from app.space.assembly.coefficients import cellwise_function
from app.space.assembly.operators import Operators
from app.space.meshes.domain import Indices


class Fluxes:
    """A linear functional per boundary, and what Neumann and Robin data add to it."""

    def __init__(self, operators: Operators) -> None:
        self._elements = elements = operators.elements
        tags, natural = (
            elements.domain.tagged_boundaries or elements.domain.sides,
            operators.boundaries.natural,
        )
        diffused, carried = _densities(operators)
        is_natural = np.concatenate([np.empty(0, dtype=np.int32), *(facets for _, facets in natural)])
        rows = np.zeros((len(tags), elements.size + elements.index_map.num_ghosts))
        for row, tag in zip(rows, tags, strict=True):
            row += self._integral(diffused, np.setdiff1d(tag.members, is_natural))
            if carried is not None:
                row += self._integral(carried, tag.members)
        self._steady = np.zeros(len(tags))
        self._varying: list[
            tuple[TimeField, Array, Array]
        ] = []  # with its nodes, and their weight in each flux
        self._has_data = any(not condition.value.is_zero for condition, _ in natural)
        for condition, facets in natural:
            nodes, shared = elements.nodes_on(facets), [np.intersect1d(tag.members, facets) for tag in tags]
            if condition.coefficient is not None:
                rows += self._weighted(elements.at_nodes(condition.coefficient, nodes), shared)
            if not condition.value.is_zero:
                weights = self._weighted(np.ones(elements.size), shared)[:, nodes]
                if isinstance(condition.value, UflExpression) or not condition.value.varies_in_time:
                    self._steady -= weights @ elements.at_nodes(condition.value, nodes)[nodes]
                else:
                    self._varying.append((condition.value, elements.nodes[:, nodes], weights))
        self.functionals = {f"flux_{tag.label}": row for tag, row in zip(tags, rows, strict=True)}

    def prescribed(self, times: Times) -> Array | None:
        """The part that does not depend on u."""
        if not self._has_data:
            return None
        fluxes = np.tile(self._steady, (len(times.offsets), 1))
        with together(self._elements.comm):
            for field, x, weights in self._varying:
                fluxes -= field.values(x, times) @ weights.T
        return summed(self._elements.comm, fluxes)

    def _weighted(self, weight: Array, parts: list[Indices]) -> Array:
        density = self._elements.function(weight) * ufl.TestFunction(self._elements.space)
        width = self._elements.size + self._elements.index_map.num_ghosts
        return np.array([self._integral(density, facets) for facets in parts]).reshape(len(parts), width)

    def _integral(self, density: Any, facets: Indices) -> Array:
        """A ghosted vector, with everything added to the owned part."""
        elements = self._elements
        measure = surface_measure(elements.domain, facets, 2 * elements.degree + 1)
        vector = fem.assemble_vector(compiled_form(density * measure))
        vector.scatter_reverse(la.InsertMode.add)
        vector.array[elements.size :] = 0
        return np.array(vector.array)


def _densities(operators: Operators) -> tuple[Any, Any]:
    """-n . diffusion grad u and n . advection u (or None), with coefficients from inside each cell."""
    elements, coefficients = operators.elements, operators.coefficients
    mesh, size = elements.mesh, elements.domain.dimension
    is_simplex = mesh.topology.cell_name() in ("triangle", "tetrahedron")
    variant = basix.LagrangeVariant.gl_centroid if is_simplex else basix.LagrangeVariant.gl_warped

    def element(shape: tuple[int, ...]) -> Any:
        return basix.ufl.element(
            "Lagrange", mesh.basix_cell(), elements.degree, variant, shape=shape or None, discontinuous=True
        )

    def function(values: Array, shape: tuple[int, ...]) -> Any:
        return cellwise_function(fem.functionspace(mesh, element(shape)), values)

    points = element(()).basix_element.points
    cells_of = mesh.topology.connectivity(size - 1, size)
    cells = np.unique(cells_of.array[cells_of.offsets[elements.domain.exterior]])
    u = ufl.TestFunction(elements.space)
    diffusion = coefficients.diffusion(points, cells)
    a, normal = function(diffusion, (size, size) if len(diffusion) > 1 else ()), ufl.FacetNormal(mesh)
    advection = coefficients.advection(points, cells)
    carried = None if advection is None else ufl.dot(function(advection, (size,)), normal) * u
    return -ufl.dot(a * ufl.grad(u), normal), carried
