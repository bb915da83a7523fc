"""Corrects the boundary fluxes for coefficients that depend on t or u, and so differ from the frozen ones."""

import numpy as np

from app.parallel import summed, together
from app.problem.times import Array, Times
from app.space.assembly.changes import SampledChange, product
from app.space.assembly.operators import Operators
from app.space.assembly.point_sets import PointSet
from app.space.assembly.reservoirs import clearances
from app.space.assembly.variation import Variation
from app.space.meshes.domain import Indices
from app.stepping.protocols import Convolutions


class ChangingFluxes:
    """The part of one species' boundary fluxes that comes from (coefficient - frozen coefficient)."""

    def __init__(
        self, operators: Operators, variation: Variation, species: int, boundaries: list[Indices]
    ) -> None:
        self._variation, self._species, self._elements = variation, species, operators.elements
        domain, self._count = operators.elements.domain, len(boundaries)
        self._parts: list[tuple[SampledChange, Array]] = []  # with each point's share in each boundary
        reservoirs = [reservoir for reservoir, _ in operators.boundaries.reservoirs]
        self._withdrawn = [
            (self._count + reservoirs.index(one), one) for one in variation.cleared
        ]  # by column
        for change in (one for one in variation.changes if one.sides is None):
            facets = change.where
            if change.kind != "robin":
                facets = operators.boundaries.held_facets if change.kind == "diffusion" else domain.exterior
                facets = facets[np.isin(domain.sides_of_cells(facets)[::2], change.where)]
            points = PointSet.on_facets(operators.elements, facets)
            is_member = np.array([np.isin(facets, members) for members in boundaries], dtype=float).T
            self._parts.append((SampledChange(change, points, domain.dimension), is_member[:, None]))

    def fluxes(self, times: Times, states: Array) -> Array:
        """The correction to each flux, (time, boundary), for states (species, time, node). Collective."""
        return summed(self._elements.comm, self._through_walls(times, states, {}, None))

    def flows(self, times: Times, states: Array, w: Convolutions, tests: Array) -> Array:
        """The correction to the flow in each column of the `Outflows` that have those test functions."""
        total = -self._variation.loads(times, states, w) @ tests.T
        total[:, : self._count] += self._through_walls(times, states, w, tests[: self._count])
        for column, reservoir in self._withdrawn:
            concentrations = states[self._species] @ self._elements.at_reservoir(reservoir.number)
            total[:, column] += clearances(reservoir, times) * concentrations
        return summed(self._elements.comm, total)

    def _through_walls(self, times: Times, states: Array, w: Convolutions, tests: Array | None) -> Array:
        """This rank's share of the fluxes, less what the `tests` account for."""
        rows, total = self._variation.extended(states), np.zeros((len(times.offsets), self._count))
        whole_tests = None if tests is None else self._elements.halo.extended(tests)
        operands = self._variation.operands(rows, w)
        with together(self._elements.comm):
            for one, shares in self._parts:
                points, coefficient, operand = (
                    one.points,
                    one(times, one.states(rows)),
                    operands[one.change.operator],
                )
                if one.change.kind == "diffusion":
                    vectors = -product(coefficient, points.applied(points.gradients, operand))
                    if whole_tests is not None:
                        shares = shares - points.applied(points.values, whole_tests)[:, :, 0]
                else:
                    vectors = coefficient * points.applied(points.values, operand)
                is_scalar = one.change.kind == "robin"
                outward = vectors[:, :, 0] if is_scalar else (vectors * points.normals[..., None]).sum(axis=2)
                total += np.einsum("cpt,cpb->tb", outward, points.weights[..., None] * shares)
        return total
