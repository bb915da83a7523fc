"""The matrices of M D U + A U = F: M from the capacity, and A from -div(a grad u) + b . grad u + c u."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import greatest, least
from app.problem.fields import Field
from app.problem.times import Array
from app.space.algebra.compilation import compiled_form, for_any_facets
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil, Traits
from app.space.assembly.boundaries import Boundaries, surface_measure
from app.space.assembly.coefficients import Coefficients
from app.space.fine_data.data_checks import DataChecks
from app.space.fine_data.integration import equivalent_values
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


@dataclass(frozen=True)
class Scales:
    """The extremes of the coefficients over the mesh. Diffusions and rates are divided by the capacity."""

    least_capacity: float
    most_capacity: float
    least_diffusion: float
    most_diffusion: float
    least_reaction: float
    drift_rate: float  # (b . grad u, u) + (a grad u, grad u) >= -drift_rate (u, u)
    cell_peclet: float
    domain_peclet: float


class Operators(Pencil):
    """The matrices M and A of one species, and the assembly of its other mass matrices and load vectors."""

    def __init__(
        self,
        elements: Elements,
        coefficients: Coefficients,
        boundaries: Boundaries,
        data_checks: DataChecks,
        resources: ExitStack,
    ) -> None:
        self.elements, self.resources, self.comm = elements, resources, elements.comm
        self.coefficients, self.boundaries, self.data_checks = coefficients, boundaries, data_checks
        self._trial, self._test = ufl.TrialFunction(elements.space), ufl.TestFunction(elements.space)
        self._over_facets: dict[int, tuple[Any, Callable[[Any], Any]]] = {}
        self._on_facets = fem.Function(elements.space)
        self._in_cells = coefficients.on_cells(elements.cells, 0.0)
        form, self.scales, is_symmetric = self._volume_form()
        stiffness = Matrix.assemble(form, resources)
        self._transfer_of_one = self._add_robin_terms(stiffness)
        self._inspect_coefficients()
        diffusive_rate = self.scales.least_diffusion / elements.domain.diameter**2
        traits = Traits(is_symmetric, self.scales.least_reaction, diffusive_rate * boundaries.has_fixed_nodes)
        mass = self.region_mass(elements.cells)
        super().__init__(elements, mass, [stiffness], boundaries.fixed, traits, resources)
        self.l2_norm_of_one = math.sqrt(self.volume / self.scales.least_capacity)

    def _volume_form(self) -> tuple[Any, Scales, bool]:
        """The form of A without its Robin terms, its scales, and whether it is symmetric."""
        coefficients, elements, comm = self.coefficients, self.elements, self.comm
        u, v, size = self._trial, self._test, elements.domain.dimension
        diffusion = coefficients.diffusion(coefficients.points, elements.cells)
        softest = coefficients.least_diffusion(diffusion)
        a = coefficients.function(diffusion, (size, size) if len(diffusion) > 1 else ())
        integrand, speed = ufl.inner(a * ufl.grad(u), ufl.grad(v)), np.zeros_like(softest)
        if (advection := coefficients.advection(coefficients.points, elements.cells)) is not None:
            integrand += ufl.dot(coefficients.function(advection, (size,)), ufl.grad(u)) * v
            speed = np.linalg.norm(advection, axis=0)
        if (reaction := coefficients.reaction()) is not None:
            integrand += coefficients.function(reaction) * u * v
        per_diffusion = np.divide(speed, softest, out=np.zeros_like(speed), where=speed > 0)
        scales = Scales(
            least(comm, capacities := coefficients.capacities),
            greatest(comm, capacities),
            least(comm, softest / capacities),
            greatest(comm, diffusion / capacities),
            coefficients.least_rate(),
            drift_rate=greatest(comm, speed * per_diffusion / (4 * capacities)),
            cell_peclet=greatest(comm, per_diffusion * elements.cell_sizes[:, None]) / (2 * elements.degree),
            domain_peclet=greatest(comm, per_diffusion) * elements.domain.diameter,
        )
        transposition = np.arange(size * size).reshape(size, size).T.ravel()
        is_symmetric = len(diffusion) == 1 or np.array_equal(diffusion, diffusion[transposition])
        is_symmetric = all(comm.allgather(is_symmetric)) and not scales.drift_rate
        return integrand * elements.density * ufl.dx, scales, is_symmetric

    def _add_robin_terms(self, stiffness: Matrix) -> Array:
        """Adds the steady Robin terms to the matrix, and returns their product with the function 1."""
        of_one = np.zeros(self.elements.size)
        for condition, facets in self.boundaries.natural:
            if coefficient := condition.steady_coefficient:
                weight = self.elements.at_nodes(coefficient, self.elements.nodes_on(facets))
                if (lowest := least(self.comm, weight)) < 0:
                    raise InputError(
                        f"{condition.key}.coefficient: falls to {lowest:g}; the bound needs it to be >= 0"
                    )
                transfer = self.surface_mass(facets, weight)
                stiffness.mat.axpy(1.0, transfer.mat, _SUBSET)
                of_one += transfer(np.ones((1, len(of_one))))[0]
        return of_one

    def stiffness_of_one(self) -> Array:
        """A times the function 1, without the rounding errors of the terms that cancel in that."""
        reaction = self.coefficients.reaction()
        if reaction is None:
            return self._transfer_of_one
        return self._transfer_of_one + self.load(self.elements.cells, reaction[0])

    def _inspect_coefficients(self) -> None:
        size = self.elements.domain.dimension
        for material, cells in self.coefficients.regions:
            if material.advection:
                self.data_checks.inspect_drift(material.advection.entries[0])
            for index, field in enumerate(material.diffusion.fields((size, size))):
                use = COEFFICIENT if index % (size + 1) else CONDUCTANCE
                self.data_checks.inspect_cells(field, cells, use)
            drift = material.advection.fields((size,)) if material.advection else ()
            coupling = (factor for _, factor in material.coupling)
            for field in filter(None, (*drift, material.reaction, material.capacity, *coupling)):
                self.data_checks.inspect_cells(field, cells, COEFFICIENT)
        for condition, facets in self.boundaries.natural:
            if condition.coefficient is not None:
                self.data_checks.inspect_facets(condition.coefficient, facets, is_flux=True)

    def region_mass(self, cells: Indices) -> Matrix:
        return self._weighted_mass(self.coefficients.on_cells(cells, self.coefficients.capacities[cells]))

    def coupling(self, species: int) -> Matrix:
        """The mass matrix weighted with the factor of another species in this one's equation."""
        return self._weighted_mass(self.coefficients.function(self.coefficients.coupling(species)))

    def _weighted_mass(self, weight: Any) -> Matrix:
        form = weight * self.elements.density * self._trial * self._test * ufl.dx
        return Matrix.assemble(form, self.resources)

    def surface_mass(self, facets: Indices, weight: Array | None = None) -> Matrix:
        measure = surface_measure(self.elements.domain, facets, 3 * self.elements.degree)
        return Matrix.assemble(self._on_surface(weight) * self._trial * self._test * measure, self.resources)

    def surface_shares(self, facets: Indices, weight: Array | None = None, integrand: Any = None) -> Array:
        """The vector of integrals over the facets of weight * v, or weight * a UFL integrand linear in v."""
        domain, factor = self.elements.domain, self._on_surface(weight)
        if id(integrand) not in self._over_facets:
            measure = surface_measure(domain, facets, 2 * self.elements.degree + 1)
            form = factor * (self._test if integrand is None else integrand) * measure
            self._over_facets[id(integrand)] = integrand, for_any_facets(form)
        return self._vector(self._over_facets[id(integrand)][1](domain.sides_of_cells(facets)))

    def _on_surface(self, weight: Array | None) -> Any:
        self._on_facets.x.array[: self.elements.size] = 1.0 if weight is None else weight
        self._on_facets.x.scatter_forward()
        return self._on_facets * self.elements.density

    def sampled(self, field: Field, cells: Indices, is_noted: bool = True) -> Array:
        """Values at the cells' quadrature points whose quadrature gives the true loads of a rough field.

        Unless it `is_noted`, the field leaves no warning and no mark on the estimate of the space error.
        """
        elements, rule = self.elements, self.coefficients.rule
        checks = self.data_checks if is_noted else DataChecks(elements, 0.0, warns=False)
        values = np.array(elements.sample_scalar(field, self.coefficients.points, cells))
        adaptive = checks.adaptive_loads(field, cells, values, rule)
        values[np.searchsorted(cells, adaptive.cells)] = equivalent_values(elements, rule, adaptive)
        return values

    def load(self, cells: Indices, values: Array) -> Array:
        """The load vector (f, v) over the cells, for f given by its values at their quadrature points."""
        self._in_cells.x.array[:] = self.coefficients.on_cells(cells, values).x.array
        return self._vector(self._load_form)

    @cached_property
    def _load_form(self) -> Any:
        return compiled_form(self._in_cells * self.elements.density * self._test * ufl.dx)

    def surface_load(self, field: Field, facets: Indices) -> Array:
        """The load vector (field, v) over boundary facets, for a steady field, by adaptive quadrature."""
        elements, integrals = self.elements, self.data_checks.facet_loads(field, facets)
        shares = np.zeros(elements.size_with_ghosts)
        np.add.at(shares, elements.cell_dofs[integrals.cells], integrals.loads)
        return elements.owned_sum(shares)

    def _vector(self, form: Any) -> Array:
        return self.elements.owned_sum(fem.assemble_vector(form).array)
