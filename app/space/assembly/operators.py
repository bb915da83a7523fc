"""The matrices of M D U + A U = F: M from the capacity, and A from -div(a grad u) + b . grad u + c u."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import greatest, least, summed
from app.problem.fields import Field, Formula, PythonFunction
from app.problem.times import Array
from app.space.algebra.compilation import compiled_form
from app.space.algebra.linear_solvers import LinearSolver, mass_solver
from app.space.algebra.matrix import Matrix
from app.space.assembly.boundaries import Boundaries, surface_measure
from app.space.assembly.coefficients import Coefficients, entries
from app.space.fine_data.data_checks import DataChecks
from app.space.fine_data.integration import equivalent_values
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# Relative rounding errors of a load, and of a product with A in units of its diagonal.
_ROUNDING_OF_LOAD, _ROUNDING_OF_PRODUCT = 1e-14, 1e-15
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


class Operators:
    """`mass` and `stiffness` act on functions that vanish at the Dirichlet nodes; `whole_*` on any."""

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
        form, self.scales, self.is_symmetric = self._volume_form()
        self.whole_mass = self.region_mass(elements.cells)
        self.whole_stiffness = Matrix.assemble(form, resources)
        self._transfer_of_one = self._add_robin_terms()
        self._inspect_coefficients()
        self.mass_diagonal = self.whole_mass.diagonal()
        # Weighted by the capacity, as M is.
        self.volume = float(summed(self.comm, self.whole_mass(np.ones((1, elements.size))).sum(axis=1))[0])
        self.l2_norm_of_one = math.sqrt(self.volume / self.scales.least_capacity)
        self.mass = self.whole_mass.copy()
        self.mass.decouple(boundaries.fixed, greatest(self.comm, self.mass_diagonal))
        self.local_rates: Array = np.abs(self.whole_stiffness.diagonal()) / self.mass_diagonal
        # No eigenvalue of (A, M) is far above this.
        self.largest_eigenvalue = 4 * greatest(self.comm, self.local_rates)
        # The same if all cells are alike, but a few tiny ones do not count.
        stiff, heavy = summed(
            self.comm, np.array([self.local_rates @ self.mass_diagonal, self.mass_diagonal.sum()])
        )
        self.typical_eigenvalue = min(self.largest_eigenvalue, 100 * float(stiff / heavy))
        self._softest = least(self.comm, self.local_rates)
        self.stiffness = self.whole_stiffness.copy() if boundaries.has_fixed_nodes else self.whole_stiffness
        self.stiffness.decouple(boundaries.fixed, 0.0)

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
        scales = Scales(
            least(comm, capacities := coefficients.capacities),
            greatest(comm, capacities),
            least(comm, softest / capacities),
            greatest(comm, diffusion / capacities),
            coefficients.least_rate(),
            drift_rate=greatest(comm, speed**2 / (4 * softest * capacities)),
            cell_peclet=greatest(comm, speed / softest * elements.cell_sizes[:, None])
            / (2 * elements.degree),
            domain_peclet=greatest(comm, speed / softest) * elements.domain.diameter,
        )
        is_symmetric = len(diffusion) == 1 or np.array_equal(diffusion, diffusion[_transposition(size)])
        return (
            integrand * elements.density * ufl.dx,
            scales,
            all(comm.allgather(is_symmetric)) and not scales.drift_rate,
        )

    def _add_robin_terms(self) -> Array:
        """Returns their product with the function 1."""
        of_one = np.zeros(self.elements.size)
        for condition, facets in self.boundaries.natural:
            if condition.coefficient is not None:
                nodes = self.elements.nodes_on(facets)
                weight = self.elements.at_nodes(condition.coefficient, nodes)
                if (lowest := least(self.comm, weight)) < 0:
                    raise InputError(
                        f"{condition.key}.coefficient: falls to {lowest:g}; the bound needs it to be >= 0"
                    )
                transfer = self.surface_mass(facets, weight)
                self.whole_stiffness.mat.axpy(1.0, transfer.mat, _SUBSET)
                of_one += transfer(np.ones((1, len(of_one))))[0]
        return of_one

    def stiffness_of_one(self) -> Array:
        """A times the function 1, without the rounding errors of the terms that cancel in that."""
        reaction = self.coefficients.reaction()
        if reaction is None:
            return self._transfer_of_one
        weight = self.coefficients.function(reaction) * self.elements.density
        return self._transfer_of_one + self._vector(weight * self._test * ufl.dx)

    def _inspect_coefficients(self) -> None:
        size = self.elements.domain.dimension
        for material, cells in self.coefficients.regions:
            if material.advection:
                self.data_checks.inspect_drift(material.advection.entries[0])
            for index, field in enumerate(entries(material.diffusion, (size, size))):
                self.data_checks.inspect_cells(
                    field, cells, COEFFICIENT if index % (size + 1) else CONDUCTANCE
                )
            for field in filter(
                None, (*entries(material.advection, (size,)), material.reaction, material.capacity)
            ):
                self.data_checks.inspect_cells(field, cells, COEFFICIENT)
        for condition, facets in self.boundaries.natural:
            if condition.coefficient is not None:
                self.data_checks.inspect_facets(condition.coefficient, facets)

    @cached_property
    def mass_digest(self) -> bytes:
        """Of M and the Dirichlet nodes, on all ranks."""
        return self._digest(self.boundaries.fixed.tobytes(), self.whole_mass)

    @cached_property
    def digest(self) -> bytes:
        """The same, and of A."""
        return self._digest(self.mass_digest, self.stiffness)

    def _digest(self, start: bytes, matrix: Matrix) -> bytes:
        digest = sha256(start)
        for array in matrix.mat.getValuesCSR():
            digest.update(array)
        return b"".join(self.comm.allgather(digest.digest()))

    def region_mass(self, cells: Indices) -> Matrix:
        weight = (
            self.coefficients.on_cells(cells, self.coefficients.capacities[cells]) * self.elements.density
        )
        return Matrix.assemble(weight * self._trial * self._test * ufl.dx, self.resources)

    def surface_mass(self, facets: Indices, weight: Array | None = None) -> Matrix:
        measure = surface_measure(self.elements.domain, facets, 3 * self.elements.degree)
        return Matrix.assemble(self._on_surface(weight) * self._trial * self._test * measure, self.resources)

    def surface_shares(self, facets: Indices, weight: Array | None = None, integrand: Any = None) -> Array:
        """The integral over the facets of each basis function, or of an integrand in it, times a function."""
        measure = surface_measure(self.elements.domain, facets, 2 * self.elements.degree + 1)
        return self._vector(
            self._on_surface(weight) * (self._test if integrand is None else integrand) * measure
        )

    def _on_surface(self, weight: Array | None) -> Any:
        elements = self.elements
        return elements.function(np.ones(elements.size) if weight is None else weight) * elements.density

    def sampled(self, field: Field, cells: Indices, is_noted: bool = True) -> Array:
        """Values at the cells' quadrature points that have the steady field's loads, however rough it is.

        Unless it `is_noted`, the field leaves no warning and no mark on the estimate of the space error.
        """
        elements, rule = self.elements, self.coefficients.rule
        checks = self.data_checks if is_noted else DataChecks(elements, 0.0, warns=False)
        values = np.array(elements.sample_scalar(field, self.coefficients.points, cells))
        careful = checks.careful_loads(field, cells, values, rule)
        values[np.searchsorted(cells, careful.cells)] = equivalent_values(elements, rule, careful)
        return values

    def load(self, cells: Indices, values: Array) -> Array:
        """The integral over the cells against each basis function, of values at the quadrature points."""
        return self._vector(
            self.coefficients.on_cells(cells, values) * self.elements.density * self._test * ufl.dx
        )

    def surface_load(self, field: Formula | PythonFunction, facets: Indices) -> Array:
        """The same of a steady field over boundary facets."""
        elements, integrals = self.elements, self.data_checks.facet_loads(field, facets)
        shares = np.zeros(elements.size + elements.index_map.num_ghosts)
        np.add.at(shares, elements.cell_dofs[integrals.cells], integrals.loads)
        return elements.owned_sum(shares)

    def _vector(self, form: Any) -> Array:
        return self.elements.owned_sum(fem.assemble_vector(compiled_form(form)).array)

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return mass_solver(self.mass, self.elements, self.resources)

    def as_functions(self, loads: Array, reductions: Array | None = None) -> Array:
        """M^-1 F, to rounding or to those relative residuals. It vanishes at the Dirichlet nodes."""
        loads = loads.copy()
        loads[:, self.boundaries.fixed] = 0
        return self._mass_solver(loads, reductions)

    def refined(self, guesses: Array, vectors: Array, loads: Array) -> Array:
        """M^-1 loads, where loads = A vectors, to the level of the rounding errors in that product."""
        guesses[:, self.boundaries.fixed] = 0  # no defect would show a trace there, so it could grow
        defects = loads - self.mass(guesses)
        defects[:, self.boundaries.fixed] = 0
        rows = np.array([defects / self.mass_diagonal, loads / self.mass_diagonal, vectors])
        defect, load, vector = np.sqrt(summed(self.comm, np.vecdot(rows, rows)))
        allowed = _ROUNDING_OF_LOAD * load + _ROUNDING_OF_PRODUCT * self._softest * vector
        if (is_poor := ~(defect <= allowed)).any():
            is_useless = ~(defect <= load)
            guesses[is_useless], defects[is_useless], defect[is_useless] = (
                0,
                loads[is_useless],
                load[is_useless],
            )
            guesses[is_poor] += self._mass_solver(defects[is_poor], (allowed / defect)[is_poor])
        return guesses

    def lifted(self, boundary_values: Array) -> Array:
        """The extension that is M-orthogonal to the interior functions, so its time derivative drops out."""
        return boundary_values - self.as_functions(self.whole_mass(boundary_values))


def _transposition(size: int) -> Any:
    return np.arange(size * size).reshape(size, size).T.ravel()
