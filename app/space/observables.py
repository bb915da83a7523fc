"""What experiments measure: values at probes, integrals of u, and fluxes through the boundary."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from app.errors import InputError
from app.parallel import summed
from app.problem.times import Array
from app.space.boundaries import surface_measure
from app.space.coefficients import cellwise_function
from app.space.compilation import compiled_form
from app.space.operators import Operators
from app.space.points import point_values


class Observables:
    """Linear functionals: first the probes, then the totals."""

    def __init__(self, operators: Operators, probes: list[list[float]]) -> None:
        self._elements = elements = operators.elements
        domain = elements.domain
        at_probes, is_found = point_values(elements, np.array(probes).reshape(-1, domain.dimension))
        if not is_found.all():
            index = int(is_found.argmin())
            box = " x ".join(
                f"[{low:g}, {high:g}]" for low, high in zip(domain.lower, domain.upper, strict=True)
            )
            raise InputError(
                f"output.probes[{index + 1}]: {probes[index]} is outside the mesh, which lies within {box}; move it inside"
            )
        regions = {"integral": elements.cells} | {
            f"integral_{tag.label}": tag.members for tag in domain.regions
        }
        totals = {name: operators.local_load(cells, 1.0).array for name, cells in regions.items()}
        flux = _outward_flux(operators)
        for tag in domain.tagged_boundaries or domain.sides:
            measure = surface_measure(domain, tag.members, 2 * elements.degree + 1)
            totals[f"flux_{tag.label}"] = fem.assemble_vector(compiled_form(flux * measure)).array
        self.total_names = list(totals)
        self._functionals = sparse.vstack(
            [at_probes, *(sparse.csr_array(row[None]) for row in totals.values())], "csr"
        )

    def __call__(self, rows: Array) -> Array:
        extended = self._elements.halo.extended(rows)
        return summed(self._elements.comm, np.array([self._functionals @ row for row in extended]))


def _outward_flux(operators: Operators) -> Any:
    """(advection u - diffusion grad u) . n, with the coefficients extrapolated from inside each cell."""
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
    flux = -function(diffusion, (size, size) if len(diffusion) > 1 else ()) * ufl.grad(u)
    if (advection := coefficients.advection(points, cells)) is not None:
        flux += function(advection, (size,)) * u
    return ufl.dot(flux, ufl.FacetNormal(mesh))
