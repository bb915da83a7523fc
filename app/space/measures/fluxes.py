"""The outward flux n . (advection u - diffusion grad u) through each tagged boundary.

Where a Neumann or Robin condition holds, it gives the diffusive part, more accurately than the gradient.
"""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from app.parallel import summed
from app.problem.times import Array
from app.space.assembly.coefficients import cellwise_function
from app.space.assembly.operators import Operators
from app.space.meshes.domain import Indices


class Fluxes:
    """Boundary fluxes as weights of the owned coefficients, with a row for each part of A. Collective."""

    def __init__(self, operators: Operators) -> None:
        self._operators = operators
        self._diffused, self._carried = _densities(operators)

    def of_gradient(self, facets: Indices, weight: Array | None = None) -> Array:
        """The functionals of -weight n . diffusion grad u, integrated where `facets` hold u to a value."""
        return self._by_memory(
            np.intersect1d(facets, self._operators.boundaries.held_facets), weight, self._diffused
        )

    def of_values(self, facets: Indices) -> Array:
        """The functionals for the flux through `facets` that has no gradient: advection and films."""
        operators, elements = self._operators, self._operators.elements
        rows = np.zeros((len(operators.parts), elements.size))
        if self._carried is not None:
            rows += self._by_memory(facets, None, self._carried)
        for condition, own in operators.boundaries.natural:
            shared, reservoir = np.intersect1d(facets, own), condition.reservoir
            if coefficient := condition.steady_coefficient:
                transfer = elements.at_nodes(coefficient, elements.nodes_on(own))
                for index, factor, some in operators.of_coefficient(condition, shared):
                    rows[index] += factor * operators.surface_shares(some, transfer)
            elif reservoir and reservoir.transfer:
                areas = operators.surface_mass(shared)(np.ones((1, elements.size)))[0]
                area = elements.comm.allreduce(areas.sum())
                rows[-1] += reservoir.transfer * (areas - area * elements.at_reservoir(reservoir.number))
        return rows

    def _by_memory(self, facets: Indices, weight: Array | None, integrand: Any) -> Array:
        operators = self._operators
        rows = np.zeros((len(operators.parts), operators.elements.size))
        for index, factor, own in operators.by_memory(facets):
            rows[index] += factor * operators.surface_shares(own, weight, integrand)
        return rows

    def inlet_warnings(self) -> list[str]:
        """A warning for each supply boundary at which advection also brings in u, on top of the supply."""
        operators, warnings = self._operators, []
        for condition, facets in operators.boundaries.natural if self._carried is not None else ():
            if condition.type == "supply" and condition.coefficient is None:
                carried = operators.surface_shares(facets, None, self._carried)
                shares = np.array([carried, np.abs(carried), operators.surface_shares(facets, None, None)])
                net, gross, area = summed(operators.comm, shares.sum(axis=1))
                if -net > gross / 2:
                    warnings.append(
                        f"{condition.key}: the drift enters there, and brings in u on top of the supply. For "
                        f"an inlet that lets in only the supply, add coefficient = {-net / area:.10g}, "
                        "the speed of the inflow."
                    )
        return warnings


def _densities(operators: Operators) -> tuple[Any, Any]:
    """The UFL integrands -n . diffusion grad u and n . advection u (or None), with cellwise coefficients."""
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
