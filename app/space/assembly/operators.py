"""The matrices M and A of M D^alpha U + A U = F, with A from -div(a grad u) + b . grad u + c u."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import greatest, least, summed
from app.problem.fields import Field, Formula, PythonFunction
from app.problem.problem import Problem
from app.problem.times import Array
from app.space.algebra.compilation import compiled_form
from app.space.algebra.linear_solvers import LinearSolver, mass_solver
from app.space.algebra.matrix import Matrix
from app.space.assembly.boundaries import Boundaries, surface_measure
from app.space.assembly.coefficients import Coefficients, entries
from app.space.fine_data.data_checks import DataChecks
from app.space.fine_data.integration import Integrals
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class Operators:
    """`mass` and `stiffness` act on functions that vanish at the Dirichlet nodes; `whole_*` on any.

    `warnings` says what the mesh misses of the data. It is complete once the `Loads` are built too. Without
    `warns`, the search for such data is skipped.
    """

    def __init__(
        self, problem: Problem, elements: Elements, resources: ExitStack, warns: bool = True
    ) -> None:
        self.elements, self.resources, self.comm = elements, resources, elements.comm
        self.coefficients = Coefficients(problem, elements)
        self.boundaries = Boundaries(problem, elements)
        self.data_checks = DataChecks(elements, problem.final_time, warns)
        self.warnings = self.data_checks.warnings
        self._trial, self._test = ufl.TrialFunction(elements.space), ufl.TestFunction(elements.space)
        form = self._volume_form()
        self.whole_mass = self.region_mass(elements.cells)
        self.whole_stiffness = Matrix.assemble(form, resources)
        self._add_robin_terms()
        self._inspect_coefficients()
        self.mass_diagonal = self.whole_mass.diagonal()
        self.mass = self.whole_mass.copy()
        self.mass.decouple(self.boundaries.fixed, greatest(self.comm, self.mass_diagonal))
        # No eigenvalue of (A, M) is far above this.
        ratios = np.abs(self.whole_stiffness.diagonal()) / self.mass_diagonal
        self.largest_eigenvalue = 4 * greatest(self.comm, ratios)
        self._softest = least(self.comm, ratios)
        # Only Dirichlet data need the whole of A.
        self.stiffness = self.whole_stiffness.copy() if self.boundaries.dirichlet else self.whole_stiffness
        self.stiffness.decouple(self.boundaries.fixed, 0.0)

    def _volume_form(self) -> Any:
        coefficients, cells, size = self.coefficients, self.elements.cells, self.elements.domain.dimension
        u, v = self._trial, self._test
        diffusion = coefficients.diffusion(coefficients.points, cells)
        least_diffusion = coefficients.least_diffusion(diffusion)
        a = coefficients.function(diffusion, (size, size) if len(diffusion) > 1 else ())
        integrand = ufl.inner(a * ufl.grad(u), ufl.grad(v))
        self.diffusion_range = least(self.comm, least_diffusion), greatest(self.comm, diffusion)
        is_symmetric = len(diffusion) == 1 or np.array_equal(diffusion, diffusion[_transposition(size)])
        # (b . grad u, u) + (a grad u, grad u) >= -drift_rate (u, u)
        self.drift_rate = self.cell_peclet = self.domain_peclet = 0.0
        if (advection := coefficients.advection(coefficients.points, cells)) is not None:
            integrand += ufl.dot(coefficients.function(advection, (size,)), ufl.grad(u)) * v
            self._measure_drift(np.linalg.norm(advection, axis=0), least_diffusion)
        if (reaction := coefficients.reaction()) is not None:
            integrand += coefficients.function(reaction) * u * v
        self.least_reaction = coefficients.least_reaction(reaction)
        self.is_symmetric = all(self.comm.allgather(is_symmetric)) and not self.drift_rate
        return integrand * ufl.dx

    def _measure_drift(self, speed: Array, diffusion: Array) -> None:
        elements = self.elements
        self.drift_rate = greatest(self.comm, speed**2 / (4 * diffusion))
        self.domain_peclet = greatest(self.comm, speed / diffusion) * elements.domain.diameter
        self.cell_peclet = greatest(self.comm, speed / diffusion * elements.cell_sizes[:, None]) / (
            2 * elements.degree
        )

    def _add_robin_terms(self) -> None:
        for condition, facets in self.boundaries.natural:
            if condition.coefficient is not None:
                nodes = self.elements.nodes_on(facets)
                weight = self.elements.at_nodes(condition.coefficient, nodes)
                if (lowest := least(self.comm, weight)) < 0:
                    raise InputError(
                        f"{condition.key}.coefficient: falls to {lowest:g}; the bound needs it to be >= 0"
                    )
                self.whole_stiffness.mat.axpy(1.0, self.surface_mass(facets, weight).mat, _SUBSET)

    def _inspect_coefficients(self) -> None:
        size = self.elements.domain.dimension
        for material, cells in self.coefficients.regions:
            for index, field in enumerate(entries(material.diffusion, (size, size))):
                self.data_checks.inspect_cells(
                    field, cells, COEFFICIENT if index % (size + 1) else CONDUCTANCE
                )
            for field in (*entries(material.advection, (size,)), material.reaction):
                self.data_checks.inspect_cells(field, cells, COEFFICIENT)
        for condition, facets in self.boundaries.natural:
            if condition.coefficient is not None:
                self.data_checks.inspect_facets(condition.coefficient, facets)

    def region_mass(self, cells: Indices) -> Matrix:
        form = self.coefficients.on_cells(cells, 1.0) * self._trial * self._test * ufl.dx
        return Matrix.assemble(form, self.resources)

    def surface_mass(self, facets: Indices, weight: Array | None = None) -> Matrix:
        elements = self.elements
        function = elements.function(np.ones(elements.size) if weight is None else weight)
        measure = surface_measure(elements.domain, facets, 3 * elements.degree)
        return Matrix.assemble(function * self._trial * self._test * measure, self.resources)

    def load(self, field: Field, cells: Indices) -> Array:
        """The integral of the steady field over the cells, against each basis function."""
        values = self.elements.sample_scalar(field, self.coefficients.points, cells)
        careful = self.data_checks.careful_loads(field, cells, values, self.coefficients.rule)
        is_usual = ~np.isin(cells, careful.cells)
        load = self.local_load(cells[is_usual], values[is_usual])
        return self._with_integrals(load, careful)

    def surface_load(self, field: Formula | PythonFunction, facets: Indices) -> Array:
        """The same over boundary facets."""
        return self._with_integrals(
            la.vector(self.elements.index_map), self.data_checks.facet_loads(field, facets)
        )

    def _with_integrals(self, load: Any, integrals: Integrals) -> Array:
        np.add.at(load.array, self.elements.cell_dofs[integrals.cells], integrals.loads)
        load.scatter_reverse(la.InsertMode.add)
        return np.array(load.array[: self.elements.size])

    def local_load(self, cells: Indices, values: Array | float) -> Any:
        """A ghosted vector that holds the share of this rank's cells."""
        return fem.assemble_vector(
            compiled_form(self.coefficients.on_cells(cells, values) * self._test * ufl.dx)
        )

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return mass_solver(self.mass, self.elements, self.resources)

    def as_functions(self, loads: Array) -> Array:
        """M^-1 F, which vanishes at the Dirichlet nodes. The loads there are ignored."""
        loads = loads.copy()
        loads[:, self.boundaries.fixed] = 0
        return self._mass_solver(loads)

    def refined(self, guesses: Array, vectors: Array, loads: Array) -> Array:
        """M^-1 loads, where loads = A vectors, to the level of the rounding errors in that product."""
        defects = loads - self.mass(guesses)
        defects[:, self.boundaries.fixed] = 0
        rows = np.array([defects / self.mass_diagonal, loads / self.mass_diagonal, vectors])
        defect, load, vector = np.sqrt(summed(self.comm, np.vecdot(rows, rows)))
        allowed = 1e-14 * load + 1e-15 * self._softest * vector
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
