"""The coefficients and data of one species' equation at one instant, point by point."""

import math
from typing import Any, NamedTuple

import numpy as np

from app.parallel import together
from app.problem.continuation import continued
from app.problem.equations import Condition
from app.problem.fields import ORIGIN, Field
from app.problem.times import Array, Times
from app.space.assembly.changes import Change, sampled_coefficient
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.assembly.supplies import Supplied
from app.space.fine_data.sampling import finite_or_zero
from app.space.fine_data.simplices import in_space
from app.space.measures.cell_geometry import CellGeometry

_DIFFERENCE_STEP = 1e-6  # of the largest value of a species


class Reactions(NamedTuple):
    """The terms without a derivative, (cell, point), and their cell means' slopes by species, (cell,)."""

    values: Array
    slopes: dict[int, Array]


class StrongForm:
    """Evaluates terms at the quadrature points, for states (species, cell, point). Always collective."""

    def __init__(
        self,
        operators: Operators,
        loads: Loads,
        changes: list[Change],
        geometry: CellGeometry,
        span: tuple[float, float],
    ) -> None:
        """`span` is the species' alpha and the final time."""
        self._elements, self._loads = operators.elements, loads
        self._changes, self._geometry = changes, geometry
        self._alpha, self._final_time = span
        coefficients, cells = operators.coefficients, operators.elements.cells
        self._regions, self._reaction = coefficients.regions, coefficients.reaction()
        self._frozen = {
            "diffusion": coefficients.diffusion(coefficients.points, cells),
            "advection": coefficients.advection(coefficients.points, cells),
        }
        self._couplings = {other: coefficients.coupling(other)[0] for other in coefficients.coupled_species}
        self._supplied: dict[str, Supplied] = {}

    def coefficient(self, kind: str, instant: Times, states: Array) -> Any:
        """The "diffusion" or the "advection", as (component, cell, point); None if there is no advection."""
        values, size = self._frozen[kind], self._elements.domain.dimension
        for change in (one for one in self._changes if one.kind == kind and one.sides is None):
            x, here = self._at(change.where, states)
            with together(self._elements.comm):
                now = finite_or_zero(sampled_coefficient(change.stated, change.shape(size), x, instant, here))
            values, now = np.array(values), now.reshape(len(now), *states[0, change.where].shape)
            values[:, change.where] = now if len(now) == len(values) else now * np.eye(size).reshape(-1, 1, 1)
        return values

    def source(self, instant: Times) -> Array:
        """The source f, with the supplies as the sources that they stand for, as (cell, point)."""
        elements, geometry = self._elements, self._geometry
        total = np.zeros(geometry.x.shape[1:])
        for cells, shape, factor in self._loads.sampled_sources:
            total[cells] += shape * factor.values(ORIGIN, instant)[0, 0]
        for cells, acting, load in self._loads.nodal_sources:
            x = load.x if isinstance(acting, Supplied) else geometry.x[:, cells].reshape(3, -1)
            with together(elements.comm):
                values = finite_or_zero(acting.values(x, instant)[0])
            if x is load.x:  # a supply has been integrated in time at the nodes alone
                nodal = np.zeros((1, elements.size))
                nodal[0, load.nodes] = values
                values = elements.halo.extended(nodal)[0, elements.cell_dofs[cells]] @ geometry.at_points
            total[cells] += values.reshape(total[cells].shape)
        return total

    def reactions(self, species: int, instant: Times, states: Array) -> Reactions:
        """reaction u + the coupling to other species + g, in the equation of that species."""
        factors = self._couplings | ({} if self._reaction is None else {species: self._reaction[0]})
        values = sum((factor * states[one] for one, factor in factors.items()), np.zeros(states.shape[1:]))
        slopes = {one: factor.mean(axis=1) for one, factor in factors.items()}
        with together(self._elements.comm):
            for material, cells in self._regions:
                if material.nonlinear.is_zero or not len(cells):
                    continue
                g = continued(material.nonlinear, self._loads.ranges)
                x, here = self._at(cells, states)
                now = finite_or_zero(g.values(x, instant, here))
                values[cells] += now.reshape(len(cells), -1)
                for one in g.unknowns:
                    moved, step = here.copy(), _DIFFERENCE_STEP * np.abs(here[one]).max() + 1e-150
                    moved[one] += step
                    rise = finite_or_zero(g.values(x, instant, moved) - now).reshape(len(cells), -1)
                    slopes.setdefault(one, np.zeros(len(values)))[cells] += rise.mean(axis=1) / step
        return Reactions(values, slopes)

    def inflow(self, condition: Condition, faces: Any, instant: Times) -> Array:
        """The datum of a Neumann, Robin or supply condition, at the middles of the masked faces."""
        field, alpha = condition.value, self._alpha
        if condition.type != "supply" or alpha == 1:
            return self.on_faces(field, faces, instant)
        if not field.varies_in_time:
            gain = instant.since(0.0)[0] ** (1 - alpha) / math.gamma(2 - alpha)
            return gain * self.on_faces(field, faces, instant)
        x = in_space(self._geometry.places[faces].T)
        with together(self._elements.comm):
            if condition.key not in self._supplied:
                self._supplied[condition.key] = Supplied(field, x, alpha, self._final_time)
        return self._supplied[condition.key].values(x, instant)[0]

    def on_faces(self, field: Field, faces: Any, instant: Times) -> Array:
        """The field's values at the middles of the masked faces."""
        elements, geometry = self._elements, self._geometry
        if field.needs_mesh:
            return elements.sample_scalar(field, geometry.middles, elements.cells, False)[faces]
        with together(elements.comm):
            return (
                field.values(in_space(geometry.places[faces].T), instant)[0] if faces.any() else np.empty(0)
            )

    def _at(self, cells: Any, states: Array) -> tuple[Array, Array]:
        """The points of those cells, (3, n), and the states there, (species, 1, n), as fields take them."""
        return self._geometry.x[:, cells].reshape(3, -1), states[:, cells].reshape(len(states), 1, -1)
