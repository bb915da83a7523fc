"""The error that the equation's own residual indicates: in the cells, across their faces, and on the walls.

At the time scale t, let sigma = capacity t^-alpha + reaction. In the maximum norm, a residual r in a cell of
size h means an error of about r / (sigma + diffusion / h^2), and a flux j that is left over on a face one of
j / max(sqrt(sigma diffusion), diffusion / h); see Demlow and Kopteva, doi:10.1007/s00211-015-0763-0. For
a layer far thinner than its cell that is exact. For wider ones the constants are fitted to the audit.
"""

from typing import Any, NamedTuple

import numpy as np

from app.parallel import summed
from app.problem.derivative import Derivative
from app.problem.fields import ORIGIN
from app.problem.times import Array, Times
from app.space.assembly.changes import Change
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.measures.cell_geometry import CellGeometry, beyond_degree, cells_around
from app.space.measures.medium import Missed, thin_ratio
from app.space.measures.remembered import Remembered
from app.space.measures.strong_form import StrongForm
from app.space.meshes.domain import Indices

# Times (degree + 1)^2: the factors on diffusion / h^2 for a cell's residual, and on diffusion / h for a flux.
_IN_A_CELL, _ON_A_FACE = 8.0, 2.0
# A cell does not resolve a layer at its wall while this share of its variation has the highest degree.
_UNRESOLVED = 0.1
# Of the error in the cells beside it: the least height of a layer.
_OF_THE_CELLS = 0.02


class Indicated(NamedTuple):
    """What the residual of one species indicates at one instant. Errors are heights, with one per cell."""

    errors: Array  # without those of `thin`
    thin: Missed  # the layers that are far thinner than their cells
    inside_cells: Array  # where diffusion hardly crosses a cell: how far a value inside it may be off
    passed_on: dict[int, Array]  # by other species: the error here for an error of 1 in that one
    wall_errors: Array  # of the flux through each boundary, from thin layers
    wall_fluxes: Array  # that a layer of height 1 would carry through each boundary


class ResidualIndicator:
    """Takes the residual of one species' finite element solution. Every method is collective."""

    def __init__(
        self,
        species: int,
        operators: Operators,
        loads: Loads,
        changes: list[Change],
        walls: list[Indices],
        derivative: Derivative,
        final_time: float,
    ) -> None:
        """`walls` has the facets of each boundary with an outflow."""
        self._species, self._loads, self._derivative = species, loads, derivative
        self._elements = elements = operators.elements
        self._capacities, self._is_mobile = (
            operators.coefficients.capacities,
            operators.coefficients.is_mobile,
        )
        self._remembered = Remembered(operators, loads.initial_values)
        self.geometry = geometry = CellGeometry(elements, operators.coefficients.rule)
        self._form = StrongForm(operators, loads, changes, geometry, (derivative.alpha, final_time))
        boundaries, self._thin_ratio = operators.boundaries, thin_ratio(elements.degree - 1)
        self._is_fixed = geometry.among(boundaries.held_facets)
        self._is_exterior = geometry.among(elements.domain.exterior)
        self._on_axis = geometry.among(elements.domain.axis)
        self._natural = [(condition, geometry.among(facets)) for condition, facets in boundaries.natural]
        self._walls = [geometry.among(facets) for facets in walls]
        changing = [nodes for condition, nodes in boundaries.dirichlet if condition.value.varies_in_time]
        self._steady_nodes = np.setdiff1d(boundaries.fixed, np.concatenate([elements.cells[:0], *changing]))
        self._at_points = cells_around(elements, [at for at, _ in loads.point_sources])
        self._has_point = np.isin(elements.cells, np.concatenate([[], *self._at_points]))
        self._beyond = beyond_degree(elements, elements.degree - 1, operators.coefficients.points)
        self._initial_misfits = np.zeros(len(elements.cells))
        # Under a flux with a memory, what no polynomial can follow of the initial value fades only slowly.
        unresolved = loads.initial_values - loads.initial_values @ geometry.fit @ geometry.at_points
        self._unresolved_initial = np.abs(unresolved).max(axis=1) * self._remembered.has_memory

    def note_start(self, nodal: Array) -> None:
        """Takes the solution just after t = 0, at the nodes with their ghosts."""
        misfits = self._loads.initial_values - nodal[self._elements.cell_dofs] @ self.geometry.at_points
        self._initial_misfits = np.abs(misfits).max(axis=1)

    def __call__(self, instant: Times, age: float, nodal: Array, w: dict[int, Array]) -> Indicated:
        """At the time scale `age`, for u and any w, with the axes (species, node with ghosts)."""
        coefficients, w = (
            nodal[:, self._elements.cell_dofs],
            {i: rows[self._species] for i, rows in w.items()},
        )
        # In the balance form the flux follows w, which at this time scale is about u times `memory`.
        carried, memory = (
            self._remembered.of_flux(nodal[self._species], w),
            self._remembered.flux_symbols(age),
        )
        geometry, own, size = self.geometry, coefficients[self._species], self._elements.domain.dimension
        states = coefficients @ geometry.at_points
        diffusion, advection = (
            self._form.coefficient(kind, instant, states) for kind in ("diffusion", "advection")
        )
        reactions, gradient = self._form.reactions(self._species, instant, states), geometry.gradient(carried)
        if len(diffusion) == 1:
            flux, across = (
                diffusion * gradient,
                diffusion[0].mean(axis=1)[:, None] * np.ones(geometry.depths.shape),
            )
        else:
            tensors = diffusion.reshape(size, size, *diffusion.shape[1:])
            flux = (tensors * gradient).sum(axis=1)
            across = np.einsum("csi,ijc,csj->cs", geometry.normals, tensors.mean(axis=3), geometry.normals)
        flux, across = flux @ geometry.fit, across * memory
        net = self._form.source(instant) - reactions.values + geometry.divergence(flux)
        net -= self._capacities * self._remembered.uptake(instant, w, geometry.at_points)
        outward = np.einsum("ics,csi->cs", flux @ geometry.at_faces, geometry.normals)
        drift = np.zeros(across.shape)
        if advection is not None:
            net -= (advection * gradient).sum(axis=0)
            drift = np.einsum("ic,csi->cs", advection.mean(axis=2), geometry.normals) * memory
            at_faces = np.einsum(
                "ics,csi->cs", advection @ geometry.fit @ geometry.at_faces, geometry.normals
            )
            outward -= self._remembered.on_interfaces * at_faces * (carried @ geometry.at_faces)
        storage = self._capacities.mean(axis=1) * (
            self._derivative.symbol_at(age) + self._remembered.trap_symbols(age)
        )
        absorption = storage + np.maximum(reactions.slopes.get(self._species, 0.0), 0.0)
        steepness = (self._elements.degree + 1) ** 2 / geometry.depths
        stiffness = (_IN_A_CELL * across * steepness / geometry.depths + np.abs(drift) * steepness).max(
            axis=1
        )
        resistance, has_point = absorption + stiffness, self._has_point
        weights = np.where(has_point, 0.0, (storage / resistance) ** 2) + 1e-200
        errors = self._cell_residuals(instant, net, own, weights) / resistance
        # At alpha = 1 the residual forgets what the elements lost of the initial value. The error does not.
        errors = np.maximum(errors, self._initial_misfits * np.exp(1 - resistance / storage))
        errors = np.maximum(errors, self._unresolved_initial * storage / resistance)
        transfer = self._add_conditions(instant, outward, nodal[self._species], carried, memory)
        on_faces, thin, wall_errors, wall_fluxes = self._on_faces(
            instant, own, errors, outward, transfer, across, drift, absorption
        )
        errors = np.nan_to_num(np.where(has_point, 0.0, np.maximum(errors, on_faces)), posinf=0)
        is_thin = (absorption[:, None] * geometry.depths**2 >= self._thin_ratio**2 * across).any(axis=1)
        inside_cells = 2 * np.abs(own @ self._beyond).max(axis=1) * is_thin
        passed_on = {
            one: np.abs(slope) / resistance for one, slope in reactions.slopes.items() if one != self._species
        }
        return Indicated(errors, thin, inside_cells, passed_on, wall_errors, wall_fluxes)

    def _cell_residuals(self, instant: Times, net: Array, own: Array, weights: Array) -> Array:
        """The largest |net - capacity D u| in each cell, where `net` is f - L u - g.

        D u + kernel u(0) is the Riemann-Liouville derivative, a continuous finite element function. It is
        known at steady Dirichlet nodes. Elsewhere it is the one nearest to what the cells ask for.
        """
        geometry, elements = self.geometry, self._elements
        kernel = float(self._derivative.kernel(instant.since(0.0))[0])
        wanted = net / self._capacities + kernel * self._loads.initial_values
        nodal = geometry.nodal_means(wanted @ geometry.fit, weights)
        nodal[self._steady_nodes] = kernel * geometry.nodal_means(own, weights)[self._steady_nodes]
        continuous = elements.halo.extended(nodal[None])[0, elements.cell_dofs] @ geometry.at_points
        return np.abs(self._capacities * (wanted - continuous)).max(axis=1)

    def _add_conditions(
        self, instant: Times, outward: Array, nodal: Array, carried: Array, memory: Array
    ) -> Array:
        """Adds the rest of each wall's condition to the diffusive flux. Returns the films' coefficients."""
        at_faces, transfer = self.geometry.at_faces, np.zeros(outward.shape)
        u = nodal[self._elements.cell_dofs] @ at_faces
        for condition, faces in self._natural if self._is_mobile else ():
            if not condition.value.is_zero:
                outward[faces] -= self._form.inflow(condition, faces, instant)
            if (reservoir := condition.reservoir) and reservoir.transfer:
                transfer[faces] = reservoir.transfer
                outward[faces] += reservoir.transfer * (
                    u[faces] - nodal[self._elements.reservoir_nodes[reservoir.number]]
                )
            elif condition.coefficient is not None:
                coefficient, is_inlet = (
                    self._form.on_faces(condition.coefficient, faces, instant),
                    condition.type == "supply",
                )
                outward[faces] += coefficient * (carried @ at_faces if is_inlet else u)[faces]
                transfer[faces] = coefficient * (
                    np.broadcast_to(memory, faces.shape)[faces] if is_inlet else 1.0
                )
        return transfer

    def _on_faces(
        self,
        instant: Times,
        own: Array,
        in_cells: Array,
        outward: Array,
        transfer: Array,
        across: Array,
        drift: Array,
        absorption: Array,
    ) -> tuple[Array, Missed, Array, Array]:
        """Each cell's error from the fluxes left over on its faces, and the thin layers and their fluxes.

        `outward`, `across` and `drift` are the flux that is left over, and the diffusion and the drift, along
        the normals. `transfer` is the coefficient of any film.
        """
        geometry, size = self.geometry, self._elements.domain.dimension
        # A layer falls like exp(-x / decay). Between cells it stands still only without a drift across them.
        leaving = np.where(self._is_exterior, drift, 0.0)
        of_a_layer = (leaving + np.sqrt(leaving**2 + 4 * across * absorption[:, None])) / 2
        decays, resolved = across / of_a_layer, self._thin_ratio * across / geometry.depths
        is_still = np.abs(drift - leaving) < resolved
        of_a_cell = _ON_A_FACE * (self._elements.degree + 1) ** 2 * across / geometry.depths
        conductances = np.maximum(of_a_layer, of_a_cell) + transfer + np.abs(drift - leaving) * ~is_still
        heights = np.abs(geometry.over_both_sides(outward)) / geometry.over_both_sides(conductances)
        at_a_point = geometry.over_both_sides(self._has_point[:, None] * np.ones(across.shape)) > 0
        heights = np.nan_to_num(np.where(self._is_fixed | self._on_axis | at_a_point, 0.0, heights), posinf=0)
        is_thin = (of_a_layer > resolved) & is_still & self._is_mobile
        # A wall that holds u to its value leaves no flux over, and makes the polynomial beside it swing.
        variations = np.ptp(own, axis=1)
        swings = variations * (np.abs(own @ self._beyond).max(axis=1) > _UNRESOLVED * variations)
        holds = self._is_fixed | (transfer > resolved)
        # A cell that swings leaves small fluxes over on its other faces, which are no layers.
        beside = geometry.over_both_sides(np.nan_to_num(in_cells, posinf=0)[:, None] * np.ones(across.shape))
        layers = np.maximum(heights * (heights > _OF_THE_CELLS * beside), swings[:, None] * holds)
        cells, sides = np.nonzero(is_thin)
        widths, unlimited = decays[is_thin], np.full(len(cells), np.inf)
        volumes = geometry.areas[is_thin] * widths / 2
        thin = Missed(
            cells.astype(np.int32),
            geometry.places[is_thin],
            layers[is_thin],
            widths,
            volumes,
            widths,
            unlimited,
            sides,
        )
        if size == 1:
            thin = Missed.joined([thin, *self._at_point_sources(instant, of_a_layer, decays, is_thin)])
        depth = np.minimum(of_a_layer, absorption[:, None] * self._elements.domain.diameter + np.abs(drift))
        passing = np.where(self._is_fixed, of_a_layer, np.minimum(transfer, of_a_layer) + np.abs(drift))
        fluxes = np.array([np.where(is_thin, passing * layers, 0.0), depth + np.abs(drift)]) * geometry.areas
        by_wall = np.reshape([np.nan_to_num(fluxes[:, wall]).sum(axis=1) for wall in self._walls], (-1, 2))
        wall_errors, wall_fluxes = summed(self._elements.comm, by_wall.T.copy())
        return np.where(is_thin, 0.0, heights).max(axis=1), thin, wall_errors, wall_fluxes

    def _at_point_sources(
        self, instant: Times, of_a_layer: Array, decays: Array, is_thin: Any
    ) -> list[Missed]:
        """In 1D a point source is a flux that is left over, wherever its cell cannot resolve the layer."""
        found = []
        for (at, acting), holds in zip(self._loads.point_sources, self._at_points, strict=True):
            cells, area = holds[is_thin[holds].any(axis=1)], self._elements.domain.density(at)
            strength, widths = abs(acting.values(ORIGIN, instant)[0, 0]), decays[cells].min(axis=1)
            if area:  # on an axis u is infinite
                heights, places = (
                    strength / (2 * area * of_a_layer[cells].max(axis=1)),
                    np.full((len(cells), 1), at[0]),
                )
                rest = area * widths, widths, np.full(len(cells), np.inf), np.full(len(cells), -1)
                found.append(Missed(cells.astype(np.int32), places, heights, 2 * widths, *rest))
        return found
