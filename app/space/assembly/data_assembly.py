"""Assembles the problem's data: sources, boundary values, the nonlinear term and the initial value."""

from collections.abc import Callable
from functools import partial

import numpy as np

from app.parallel import greatest
from app.problem.fields import Field, UflExpression
from app.problem.problem import Condition
from app.problem.times import Array
from app.space.assembly.forcing import Forcing
from app.space.assembly.nodal_loads import NodalLoad, RememberedMap
from app.space.assembly.nonlinearity import Nonlinearity
from app.space.assembly.operators import Operators
from app.space.fine_data.resolution import AT_NODES
from app.space.fine_data.sampling import is_featureless
from app.space.meshes.domain import Indices


class Loads:
    """The forcing, and on request the initial value and the nonlinear term."""

    def __init__(self, operators: Operators, final_time: float, norm_of_one: float) -> None:
        self._operators, self._final_time, self._norm_of_one = operators, final_time, norm_of_one
        self._elements, self._comm = operators.elements, operators.comm
        self._regions = operators.coefficients.regions
        self._region_loads: dict[int, NodalLoad] = {}
        self.forcing = Forcing(self._comm, self._elements.size, final_time, norm_of_one)
        for index, (material, cells) in enumerate(self._regions):
            project = partial(self._projection, cells=cells)
            self._add_source(material.source, project, partial(self._region_load, index))
        for condition, facets in operators.boundaries.natural:
            if not condition.value.is_zero:
                self._add_flux(condition, facets)
        for condition, nodes in operators.boundaries.dirichlet:
            self._add_dirichlet(condition.value, nodes)
        self._initial_parts = [
            self._projection(material.initial, cells)
            for material, cells in self._regions
            if not material.initial.is_zero
        ]
        self._inspect_nodal_data()

    def initial(self) -> Array:
        """The L2 projection, which keeps the mass of a discontinuous value."""
        return sum(self._initial_parts, np.zeros(self._elements.size))

    def nonlinearity(self) -> Nonlinearity | None:
        if all(material.nonlinear.is_zero for material, _ in self._regions):
            return None
        parts = []
        for index, (material, _) in enumerate(self._regions):
            assert not isinstance(material.nonlinear, UflExpression)
            parts.append((material.nonlinear, self._region_load(index)))
            self.forcing.watched.add_time_parts(material.nonlinear)
        return Nonlinearity(self._comm, parts, self._elements.size, self._final_time, self._norm_of_one)

    def _inspect_nodal_data(self) -> None:
        checks, boundaries = self._operators.data_checks, self._operators.boundaries
        for material, cells in self._regions:
            if (remainder := material.source.separated()[1]) is not None:
                checks.inspect_cells(remainder, cells, AT_NODES)
            checks.inspect_cells(material.nonlinear, cells, AT_NODES, has_state=True)
        for condition, facets in (*boundaries.natural, *boundaries.dirichlet_facets):
            products, remainder = condition.value.separated()
            shapes = [shape for shape, _ in products if not self._is_integrated(condition, shape)]
            for field in shapes + ([remainder] if remainder else []):
                checks.inspect_facets(field, facets)

    def _projection(self, field: Field, cells: Indices) -> Array:
        return self._operators.as_functions(self._operators.load(field, cells)[None])[0]

    def _add_source(
        self, field: Field, project: Callable[[Field], Array], nodal: Callable[[], NodalLoad]
    ) -> None:
        products, remainder = field.separated()
        for shape, factor in products:
            vector = project(shape)
            self.forcing.sources.add_product(factor, vector)
            self.forcing.watched.add_factor(factor, self._norm_of_one * greatest(self._comm, np.abs(vector)))
        if remainder is not None:
            load = nodal()
            self.forcing.sources.add_field(remainder, load)
            self.forcing.watched.add_field(remainder, load)

    def _is_integrated(self, condition: Condition, shape: Field) -> bool:
        """A Robin value stays at the nodes with its coefficient, which keeps the ratio of the two."""
        is_plain = is_featureless(shape) or isinstance(shape, UflExpression)
        return condition.type == "neumann" and self._elements.domain.dimension > 1 and not is_plain

    def _add_flux(self, condition: Condition, facets: Indices) -> None:
        operators, nodes = self._operators, self._elements.nodes_on(facets)
        mass = operators.surface_mass(facets)

        def apply(values: Array) -> Array:
            return operators.as_functions(mass(values))

        def project(shape: Field) -> Array:
            values = self._elements.at_nodes(shape, nodes)  # which refuses what is not finite
            if not self._is_integrated(condition, shape):
                return apply(values[None])[0]
            assert not isinstance(shape, UflExpression)
            return operators.as_functions(operators.surface_load(shape, facets)[None])[0]

        self._add_source(condition.value, project, lambda: self._boundary_load(nodes, apply))

    def _add_dirichlet(self, field: Field, nodes: Indices) -> None:
        """The data become the source -A lift, jumps included."""
        operators, forcing = self._operators, self.forcing

        def apply(values: Array) -> Array:
            return operators.as_functions(-operators.whole_stiffness(operators.lifted(values)))

        self._add_source(
            field,
            lambda shape: apply(self._elements.at_nodes(shape, nodes)[None])[0],
            lambda: self._boundary_load(nodes, apply),
        )
        products, remainder = field.separated()
        for shape, factor in products:
            forcing.lifts.add_product(
                factor, operators.lifted(self._elements.at_nodes(shape, nodes)[None])[0]
            )
        if remainder is not None:
            forcing.lifts.add_field(remainder, self._boundary_load(nodes, operators.lifted))
        fixed = operators.boundaries.fixed
        lifting = RememberedMap(self._comm, fixed, self._elements.size, operators.lifted)

        def without_lift(rows: Array) -> Array:
            rows = np.array(rows)
            lifting.add_to(rows, -rows[:, fixed], 0.0)
            rows[:, fixed] = 0  # exactly, since no step can correct a residual there
            return rows

        forcing.without_lift = without_lift

    def _boundary_load(self, nodes: Indices, apply: Callable[[Array], Array]) -> NodalLoad:
        seam_map = RememberedMap(self._comm, nodes, self._elements.size, apply)
        return NodalLoad(
            self._elements.nodes[:, nodes], nodes, np.arange(len(nodes)), seam_map, is_all_seam=True
        )

    def _region_load(self, index: int) -> NodalLoad:
        if index not in self._region_loads:
            elements, operators, cells = self._elements, self._operators, self._regions[index][1]
            is_inside = elements.marked(elements.cell_dofs[cells].ravel())
            is_seam = elements.marked(np.delete(elements.cell_dofs, cells, axis=0).ravel())
            is_seam[operators.boundaries.fixed] = True
            is_whole = len(self._regions) == 1
            mass = operators.whole_mass if is_whole else operators.region_mass(cells)
            nodes = slice(None) if is_whole else np.flatnonzero(is_inside).astype(np.int32)
            seam = np.flatnonzero(is_inside & is_seam).astype(np.int32)
            seam_map = RememberedMap(
                self._comm, seam, elements.size, lambda values: operators.as_functions(mass(values))
            )
            self._region_loads[index] = NodalLoad(
                elements.nodes[:, nodes],
                nodes,
                np.flatnonzero(is_seam[nodes]),
                seam_map if self._comm.allreduce(len(seam)) else None,
            )
        return self._region_loads[index]
