"""Assembles the problem's data: sources, boundary values, the nonlinear term and the initial value."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.parallel import summed
from app.problem.continuation import Ranges, continued
from app.problem.equations import Condition, PointFeed
from app.problem.fields import ORIGIN, Field
from app.problem.times import Array
from app.space.algebra.matrix import Matrix
from app.space.assembly.forcing import Acting, Forcing
from app.space.assembly.nodal_loads import NodalLoad, RememberedMap
from app.space.assembly.operators import Operators
from app.space.assembly.reactions import Part
from app.space.assembly.subdomains import Subdomain, nodal_fields
from app.space.fine_data.resolution import AT_NODES
from app.space.fine_data.sampling import is_featureless
from app.space.meshes.domain import Indices
from app.space.meshes.locating import required_point_values

type RowMap = Callable[[Array], Array]
type Inflow = Callable[[Indices], Array] | None  # None for data that are not on the boundary


class Feed(NamedTuple):
    """A part of the load vector F that is linear in the values of one field at the points x.

    `tested` and `through` are collective, and give this rank's share of a weight for each point.
    """

    stated: Field
    acting: Acting  # the source that it stands for, which differs for a supply
    x: Array
    tested: RowMap  # in the product of F with each of some rows
    through: Inflow = None  # in the inflow through some facets


class Loads:
    """Assembles one species' right-hand side, with its `feeds`, and its initial value and nonlinear term."""

    def __init__(
        self, operators: Operators, subdomains: list[Subdomain], points: list[PointFeed], forcing: Forcing
    ) -> None:
        """Assembles the sources, supplies and boundary values into `forcing`, which must be empty."""
        self._operators, self.forcing = operators, forcing
        self._elements, self._comm = operators.elements, operators.comm
        self._regions, self._subdomains = operators.coefficients.regions, subdomains
        self._subdomain_loads: dict[int, NodalLoad] = {}
        self.feeds: list[Feed] = []
        # The same data point by point, for the residual: shapes at the quadrature points of some cells with
        # their factors in t, sources that do not separate, and point sources with their places.
        self.sampled_sources: list[tuple[Indices, Array, Acting]] = []
        self.nodal_sources: list[tuple[Indices, Acting, NodalLoad]] = []
        self.point_sources: list[tuple[list[float], Acting]] = []
        self.ranges: Ranges = {}  # beyond which g is continued
        forcing.images = [
            forcing.new_sum() for memory in operators.trappings.memories if not memory.is_instant
        ]
        for index, (material, cells) in enumerate(self._regions):
            for field, is_supply in ((material.source, False), (material.supply, True)):
                if field:
                    self._add_in_cells(field, is_supply, index, cells)
        in_cells = len(self.feeds)
        for condition, facets in operators.boundaries.natural:
            if not condition.value.is_zero:
                self._add_flux(condition, facets)
        for condition, nodes in operators.boundaries.dirichlet:
            self._add_dirichlet(condition.value, nodes)
        self._add_points(points)
        # The data on the boundary and at points, each with the places at which it is evaluated.
        self.concentrated_data = [(feed.stated, feed.x) for feed in self.feeds[in_cells:]]
        for condition, nodes in operators.boundaries.dirichlet:
            self.concentrated_data.append((condition.value, self._elements.nodes[:, nodes]))
        for reservoir, _ in operators.boundaries.reservoirs:
            if not reservoir.supply.is_zero:
                self._add_product(reservoir.supply, self._elements.at_reservoir(reservoir.number), True)
        # At the quadrature points of each cell.
        self.initial_values = np.zeros((len(self._elements.cells), len(operators.coefficients.points)))
        for material, cells in self._regions:
            if not material.initial.is_zero:
                self.initial_values[cells] = operators.sampled(material.initial, cells)
        # The initial amount that each basis function holds.
        self.initial_load: Array = np.zeros(self._elements.size)
        if not all(material.initial.is_zero for material, _ in self._regions):
            amounts = operators.coefficients.capacities * self.initial_values
            self.initial_load = operators.load(self._elements.cells, amounts)
        for reservoir, _ in operators.boundaries.reservoirs:
            self.initial_load += (
                reservoir.volume * reservoir.initial * self._elements.at_reservoir(reservoir.number)
            )
        # The same in the traps' part of each operator that has any.
        self.initial_loads_of_traps = {
            index: self._add_traps(index) for index in operators.trappings.on_capacity
        }
        self._inspect_nodal_data()
        for material, _ in self._regions:
            forcing.watched.add_time_parts(material.nonlinear)

    def initial(self) -> Array:
        """The initial value's L2 projection, which keeps the mass of discontinuous data."""
        return self._operators.as_functions(self.initial_load[None])[0]

    @property
    def has_g(self) -> bool:
        return not all(material.nonlinear.is_zero for material, _ in self._regions)

    def nonlinear_parts(self, species: int) -> list[Part]:
        """The nonlinear term g on each subdomain, labelled with the index of this species."""
        each = (one.part_of(self._regions[one.region][0].nonlinear) for one in self._subdomains)
        return [
            Part(species, continued(g, self.ranges), self._subdomain_load(index))
            for index, g in enumerate(each)
        ]

    def _add_traps(self, index: int) -> Array:
        """Adds the source that keeps the initial value out of traps, which start empty. Returns its load."""
        operators, trappings = self._operators, self._operators.trappings
        amounts = trappings.on_capacity[index] * operators.coefficients.capacities * self.initial_values
        load = operators.load(self._elements.cells, amounts)
        if self._comm.allreduce(load.any()):
            self.forcing.add_initial_of_traps(
                trappings.memories[index], operators.as_functions(load[None])[0]
            )
        return load

    def _inspect_nodal_data(self) -> None:
        checks, boundaries = self._operators.data_checks, self._operators.boundaries
        for material, cells in self._regions:
            for field in material.nodal_data:
                checks.inspect_cells(field, cells, AT_NODES, has_state=field is material.nonlinear)
        for subdomain in self._subdomains:
            material = self._regions[subdomain.region][0]
            for field in nodal_fields(material):
                has_state = field is material.nonlinear
                checks.inspect_cell_faces(subdomain.part_of(field), subdomain.cells, has_state)
        for condition, facets in (*boundaries.natural, *boundaries.dirichlet_facets):
            products, remainder = condition.value.separated()
            shapes = [shape for shape, _ in products if not self._is_integrated(condition, shape)]
            for field in shapes + ([remainder] if remainder else []):
                checks.inspect_facets(field, facets, is_flux=condition.type != "dirichlet")

    def _add_product(self, factor: Field, load: Array, is_supply: bool, through: Inflow = None) -> None:
        acting = self.forcing.add_product(factor, self._operators.as_functions(load[None])[0], is_supply)
        self.feeds.append(Feed(factor, acting, ORIGIN, lambda rows: rows @ load[:, None], through))

    def _add_field(self, field: Field, load: NodalLoad, is_supply: bool, through: Inflow = None) -> None:
        acting = self.forcing.add_field(field, load, is_supply)
        self.feeds.append(Feed(field, acting, load.x, load.tested, through))

    def _add_in_cells(self, field: Field, is_supply: bool, region: int, cells: Indices) -> None:
        operators, (products, remainder) = self._operators, field.separated()
        for shape, factor in products:
            self._add_product(
                factor, operators.load(cells, values := operators.sampled(shape, cells)), is_supply
            )
            self.sampled_sources.append((cells, values, self.feeds[-1].acting))
        for index, one in enumerate(self._subdomains):
            if remainder and one.region == region and not (part := one.part_of(remainder)).is_zero:
                self._add_field(part, self._subdomain_load(index), is_supply)
                self.nodal_sources.append((one.cells, self.feeds[-1].acting, self._subdomain_load(index)))

    def _add_points(self, points: Sequence[PointFeed]) -> None:
        elements = self._elements
        values = required_point_values(elements, {f"{point.key}.at": point.at for point in points})
        for index, point in enumerate(points):
            local = values[[index]].toarray()[0]
            holds = np.abs(local)[elements.cell_dofs].sum(axis=1) > (1 - 1e-9) * np.abs(local).sum()
            if not point.value.is_zero:
                self._operators.data_checks.note_point(elements.cells[holds], point.at[0])
            self._add_product(point.value, elements.owned_sum(local), point.is_supply)
            self.point_sources.append((list(point.at), self.feeds[-1].acting))

    def _is_integrated(self, condition: Condition, shape: Field) -> bool:
        """Whether a boundary value is integrated adaptively, in place of being interpolated at the nodes.

        A Robin value stays at the nodes with its coefficient, which keeps the ratio of the two.
        """
        is_flux = condition.type in ("neumann", "supply") and self._elements.domain.dimension > 1
        return is_flux and not (shape.needs_mesh or is_featureless(shape))

    def _add_flux(self, condition: Condition, facets: Indices) -> None:
        operators, nodes = self._operators, self._elements.nodes_on(facets)
        mass, is_supply = operators.surface_mass(facets), condition.type == "supply"

        def areas(part: Indices) -> Array:
            return operators.surface_shares(np.intersect1d(part, facets))

        def load(shape: Field, part: Indices) -> Array:
            values = self._elements.at_nodes(shape, nodes)  # which refuses what is not finite
            if not self._is_integrated(condition, shape):
                return mass(values[None])[0] if part is facets else values * areas(part)
            return operators.surface_load(shape, part)

        def inflow(shape: Field, whole: Array, part: Indices) -> Array:
            part = np.intersect1d(part, facets)
            count, total = summed(self._comm, np.array([len(part), len(facets)], dtype=float))
            if count in (0, total):
                return whole.sum(keepdims=True) * bool(count)
            return load(shape, part).sum(keepdims=True)

        products, remainder = condition.value.separated()
        for shape, factor in products:
            whole = load(shape, facets)
            self._add_product(factor, whole, is_supply, partial(inflow, shape, whole))
        if remainder is not None:
            nodal = self._boundary_load(nodes, lambda values: operators.as_functions(mass(values)), mass)
            self._add_field(remainder, nodal, is_supply, lambda part: areas(part)[nodes])

    def _add_dirichlet(self, field: Field, nodes: Indices) -> None:
        """Adds the lift of the Dirichlet data on the nodes to the forcing, with its images.

        The image under an operator with no memory, M^-1 A lift, is taken from the source.
        """
        operators, forcing, (products, remainder) = self._operators, self.forcing, field.separated()

        def image(part: Matrix, sign: float, values: Array) -> Array:
            return operators.as_functions(sign * part(operators.lifted(values)))

        # The sum to add to, and the map from boundary values to its vectors.
        targets = [
            (one, partial(image, part, 1.0))
            for one, part in zip(forcing.images, operators.whole_parts, strict=False)
        ]
        if operators.trappings.memories[-1].is_instant:
            targets.append((forcing.sources, partial(image, operators.whole_parts[-1], -1.0)))
        for shape, factor in products:
            values = self._elements.at_nodes(shape, nodes)[None]
            forcing.lifts.add_product(factor, operators.lifted(values)[0])
            for target, mapping in targets:
                forcing.add_product(factor, mapping(values)[0], to=target)
        if remainder is not None:
            forcing.lifts.add_field(remainder, self._boundary_load(nodes, operators.lifted))
            for target, mapping in targets:
                forcing.add_field(remainder, self._boundary_load(nodes, mapping), to=target)
        fixed = operators.boundaries.fixed
        lifting = RememberedMap(self._comm, fixed, self._elements.size, operators.lifted)

        def without_lift(rows: Array) -> Array:
            rows = np.array(rows)
            lifting.add_to(rows, -rows[:, fixed], 0.0)
            rows[:, fixed] = 0  # exactly, since no step can correct a residual there
            return rows

        forcing.without_lift = without_lift

    def _boundary_load(self, nodes: Indices, apply: RowMap, mass: RowMap = np.array) -> NodalLoad:
        interface_map = RememberedMap(self._comm, nodes, self._elements.size, apply)
        x = self._elements.nodes[:, nodes]
        return NodalLoad(x, nodes, np.arange(len(nodes)), interface_map, is_all_interface=True, mass=mass)

    def _subdomain_load(self, index: int) -> NodalLoad:
        if index not in self._subdomain_loads:
            elements, operators, subdomain = self._elements, self._operators, self._subdomains[index]
            cells, capacity = subdomain.cells, self._regions[subdomain.region][0].capacity
            capacity = capacity and subdomain.part_of(capacity)
            is_inside = elements.marked(elements.cell_dofs[cells].ravel())
            is_interface = elements.marked(np.delete(elements.cell_dofs, cells, axis=0).ravel())
            is_interface[np.r_[operators.boundaries.fixed, operators.boundaries.tied[0]]] = True
            is_whole = len(self._subdomains) == 1 and not len(elements.reservoirs)
            mass = operators.whole_mass if is_whole else operators.region_mass(cells)
            inside = np.flatnonzero(is_inside).astype(np.int32)
            nodes = slice(None) if is_whole else inside
            interface = np.flatnonzero(is_inside & is_interface).astype(np.int32)
            interface_map = RememberedMap(
                self._comm, interface, elements.size, lambda values: operators.as_functions(mass(values))
            )
            self._subdomain_loads[index] = NodalLoad(
                elements.nodes[:, nodes],
                nodes,
                np.flatnonzero(is_interface[nodes]),
                interface_map if self._comm.allreduce(len(interface)) else None,
                mass=mass,
                capacities=elements.at_nodes(capacity, inside)[inside] if capacity else None,
                least_capacity=operators.scales.least_capacity,
            )
        return self._subdomain_loads[index]
