"""The matrices of one species: M from the capacity, and A from -div(a grad u) + b . grad u + c u."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from app.errors import InputError
from app.parallel import greatest, least, summed
from app.problem.equations import Condition
from app.problem.fields import Field
from app.problem.times import Array
from app.space.algebra.compilation import compiled_form, for_any_facets
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil, Traits
from app.space.assembly.boundaries import Boundaries, surface_measure
from app.space.assembly.changes import product
from app.space.assembly.coefficients import Coefficients
from app.space.assembly.interfaces import inner_border
from app.space.assembly.point_sets import PointSet, side_rules
from app.space.assembly.reservoirs import ReservoirBorder, steady_clearance
from app.space.fine_data.data_checks import DataChecks
from app.space.fine_data.integration import equivalent_values
from app.space.fine_data.resolution import COEFFICIENT, CONDUCTANCE
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# Of the way to its centre: so far inside a cell, its side has the cell's own coefficients.
_INSET = 1e-9
# Of what a drift carries across interfaces: more than this share does not go on, and so piles up.
_PILING_UP = 1e-6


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
    """The matrices M and A of one species, and the assembly of its other mass matrices and load vectors.

    A has a part for each memory. Their sum is the operator at the time scale of the final time.
    """

    def __init__(
        self,
        elements: Elements,
        coefficients: Coefficients,
        boundaries: Boundaries,
        border: ReservoirBorder,
        data_checks: DataChecks,
        is_conservative: bool,
        resources: ExitStack,
    ) -> None:
        """If it `is_conservative`, the drift counts in the flux that is continuous between materials."""
        self.elements, self.resources, self.comm = elements, resources, elements.comm
        self.coefficients, self.boundaries, self.data_checks = coefficients, boundaries, data_checks
        self._trial, self._test = ufl.TrialFunction(elements.space), ufl.TestFunction(elements.space)
        self._over_facets: dict[int, tuple[Any, Callable[[Any], Any]]] = {}
        self._on_facets = fem.Function(elements.space)
        self._in_cells = coefficients.on_cells(elements.cells, 0.0)
        self.border, self.trappings = border, coefficients.trappings
        forms, self.scales, is_symmetric = self._volume_forms()
        parts = [border.pad(Matrix.assemble(form, resources)) for form in forms]
        # What the terms on facets and reservoirs give for u = 1, by part.
        self._of_one = np.zeros((len(parts), elements.size))
        self._add_robin_terms(parts)
        self._add_reservoirs(parts[-1])
        # Whether a drift gathers u somewhere, as in front of a slower region, and so can magnify errors.
        self.is_conservative, self.piles_up, self.feeds_a_reservoir = is_conservative, False, False
        if is_conservative and any(material.advection for material, _ in coefficients.regions):
            self._add_carried_terms(parts)
        self._inspect_coefficients()
        diffusive_rate = self.scales.least_diffusion / elements.domain.diameter**2
        traits = Traits(is_symmetric, self.scales.least_reaction, diffusive_rate * boundaries.has_fixed_nodes)
        border.add_volumes(mass := self.region_mass(elements.cells))
        super().__init__(elements, mass, parts, boundaries.fixed, boundaries.tied, traits, resources)
        self.l2_norm_of_one = math.sqrt(self.volume / self.scales.least_capacity)

    def _volume_forms(self) -> tuple[list[Any], Scales, bool]:
        """The form of each part of A without its terms on facets, the scales, and whether A is symmetric."""
        coefficients, elements, comm = self.coefficients, self.elements, self.comm
        u, v, size = self._trial, self._test, elements.domain.dimension
        diffusion = coefficients.diffusion(coefficients.points, elements.cells)
        advection, forms = coefficients.advection(coefficients.points, elements.cells), []
        for index in range(len(self.trappings.memories)):
            factor = self.trappings.on_flux.get(index, 0.0)
            a = coefficients.function(factor * diffusion, (size, size) if len(diffusion) > 1 else ())
            integrand = ufl.inner(a * ufl.grad(u), ufl.grad(v))
            if advection is not None:
                integrand += ufl.dot(coefficients.function(factor * advection, (size,)), ufl.grad(u)) * v
            if (reaction := self._zero_order_term(index)) is not None:
                integrand += coefficients.function(reaction[None]) * u * v
            forms.append(integrand * elements.density * ufl.dx)
        softest = coefficients.least_diffusion(diffusion)
        speed = np.zeros_like(softest) if advection is None else np.linalg.norm(advection, axis=0)
        per_diffusion = np.divide(speed, softest, out=np.zeros_like(speed), where=speed > 0)
        per_capacity = sum(self.trappings.on_flux.values(), 0.0) / coefficients.capacities
        scales = Scales(
            least(comm, coefficients.capacities),
            greatest(comm, coefficients.capacities),
            least(comm, softest * per_capacity),
            greatest(comm, diffusion * per_capacity),
            min([coefficients.least_rate(), *(0.0 for _ in self.boundaries.reservoirs)]),
            drift_rate=greatest(comm, speed * per_diffusion * per_capacity / 4),
            cell_peclet=greatest(comm, per_diffusion * elements.cell_sizes[:, None]) / (2 * elements.degree),
            domain_peclet=greatest(comm, per_diffusion) * elements.domain.diameter,
        )
        transposition = np.arange(size * size).reshape(size, size).T.ravel()
        is_symmetric = len(diffusion) == 1 or np.array_equal(diffusion, diffusion[transposition])
        return forms, scales, all(comm.allgather(is_symmetric)) and not scales.drift_rate

    def _zero_order_term(self, part: int) -> Array | None:
        """The factor on u v in that part of A, as (cell, point): the reaction, or traps. None for 0."""
        coefficients = self.coefficients
        if self.trappings.memories[part].is_instant:
            return None if (reaction := coefficients.reaction()) is None else reaction[0]
        if (factor := self.trappings.on_capacity.get(part)) is None:
            return None
        return factor * coefficients.capacities * np.ones(len(coefficients.points))

    def by_memory(self, facets: Indices) -> list[tuple[int, float, Indices]]:
        """The boundary facets by the part of A that has the flux beside them, with the factor on that."""
        cells, found = self.elements.domain.sides_of_cells(facets)[::2], dict[tuple[int, float], Any]()
        for material, own in self.coefficients.regions:
            key = self.trappings.of_flux(material.trappings[0])
            found[key] = found.get(key, False) | np.isin(cells, own)
        return [(*key, facets[is_own]) for key, is_own in found.items()]

    def of_coefficient(self, condition: Condition, facets: Indices) -> list[tuple[int, float, Indices]]:
        """As `by_memory`, for a condition's coefficient. That of an inlet acts as the drift does."""
        return self.by_memory(facets) if condition.type == "supply" else [(-1, 1.0, facets)]

    def _add_robin_terms(self, parts: list[Matrix]) -> None:
        for condition, facets in self.boundaries.natural:
            if coefficient := condition.steady_coefficient:
                weight = self.elements.at_nodes(coefficient, self.elements.nodes_on(facets))
                if (lowest := least(self.comm, weight)) < 0:
                    raise InputError(
                        f"{condition.key}.coefficient: falls to {lowest:g}; the bound needs it to be >= 0"
                    )
                for index, factor, own in self.of_coefficient(condition, facets):
                    parts[index].add(transfer := self.surface_mass(own, factor * weight))
                    self._of_one[index] += transfer(np.ones((1, self.elements.size)))[0]

    def _add_reservoirs(self, instant: Matrix) -> None:
        """Adds the films, the decay and the steady clearance of the reservoirs."""
        for reservoir, facets in self.boundaries.reservoirs:
            loss = steady_clearance(reservoir) + reservoir.volume * reservoir.decay
            self.border.add_to_diagonal(instant, reservoir.number, loss)
            self._of_one[-1] += loss * self.elements.at_reservoir(reservoir.number)
            if reservoir.transfer:
                instant.add(film := self.surface_mass(facets), reservoir.transfer)
                areas = film(np.ones((1, self.elements.size)))[0]
                self.border.add_film(instant, reservoir.number, reservoir.transfer * areas)

    def _add_carried_terms(self, parts: list[Matrix]) -> None:
        """Hands what the drift carries out of a material to the next one, or to a reservoir."""
        elements, scratch = self.elements, parts[0].empty_like()
        one, before, gross = np.ones((1, elements.size)), self._of_one.sum(axis=0), 0.0
        by_alpha: dict[float, list[Array]] = {}
        for material, cells in self.coefficients.regions:
            if material.advection and len(self.coefficients.regions) > 1:
                index, factor = self.trappings.of_flux(material.trappings[0])
                self._assemble_carried(scratch, *inner_border(elements, cells))
                parts[index].add(scratch, factor)
                self._of_one[index] += (carried := factor * scratch(one)[0])
                gross += float(np.abs(carried).sum())
                by_alpha.setdefault(material.trappings[0].alpha, []).append(carried / factor)
        for alpha, flows in by_alpha.items():
            # A drift has other units in a region of another alpha, and so cannot be compared.
            unlike = [cells for one, cells in self.coefficients.regions if one.trappings[0].alpha != alpha]
            is_alike = ~elements.marked(elements.cell_dofs[np.concatenate([[], *unlike]).astype(int)].ravel())
            self.data_checks.inspect_flows(np.array(flows), is_alike)
        for reservoir, wall in self.boundaries.reservoirs:
            for index, factor, facets in self.by_memory(wall):
                self._assemble_carried(scratch, *elements.domain.sides_of_cells(facets).reshape(-1, 2).T)
                self.border.add_to_row(parts[index], reservoir.number, row := factor * scratch(one)[0])
                total = summed(self.comm, row.sum(keepdims=True))[0]
                self._of_one[index] += total * elements.at_reservoir(reservoir.number)
                self.feeds_a_reservoir |= bool(self.comm.allreduce(row.any()))
        net = float(np.abs(self._of_one.sum(axis=0) - before).sum())
        self.piles_up = bool(self.comm.allreduce(net) > _PILING_UP * self.comm.allreduce(gross))

    def _assemble_carried(self, matrix: Matrix, cells: Indices, sides: Indices) -> None:
        """Overwrites the matrix with that of -(b . n) u v, on those sides of the cells."""
        elements, points = self.elements, PointSet.on_sides(self.elements, cells, sides)
        drift = np.zeros((*points.weights.shape, elements.domain.dimension, 1))
        for side, on_side in enumerate(side_rules(elements)[0]):
            inside = on_side + _INSET * (elements.reference_centre - on_side)
            values = self.coefficients.advection(inside, np.unique(cells[sides == side]))
            assert values is not None
            drift[sides == side] = values[:, cells[sides == side]].transpose(1, 2, 0)[..., None]
        matrix.set_from_cells(points.dofs, points.blocks(points.values, product(drift, points.carried)))

    def parts_of_one(self) -> Array:
        """Each part of A times the function 1, without the rounding errors of the terms that cancel."""
        terms = map(self._zero_order_term, range(len(self._of_one)))
        cells, none = self.elements.cells, np.zeros(self.elements.size)
        return self._of_one + np.array([none if term is None else self.load(cells, term) for term in terms])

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
            edges = (one.where for one in material.trappings)
            for field in filter(None, (*drift, material.reaction, material.capacity, *coupling, *edges)):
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
        return self.border.pad(Matrix.assemble(form, self.resources))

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
