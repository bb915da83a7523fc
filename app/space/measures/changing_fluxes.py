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
        # With each facet's membership of each boundary and, for a diffusion, 1 at the nodes its wall holds.
        self._parts: list[tuple[SampledChange, Array, Array | None]] = []
        reservoirs = [reservoir for reservoir, _ in operators.boundaries.reservoirs]
        self._withdrawn = [
            (self._count + reservoirs.index(one), one) for one in variation.cleared
        ]  # by column
        for change in (one for one in variation.changes if one.sides is None):
            walls = (
                operators.boundaries.held_walls if change.kind == "diffusion" else [(domain.exterior, None)]
            )
            for wall, is_held in walls:
                facets = change.where
                if change.kind != "robin":
                    facets = wall[np.isin(domain.sides_of_cells(wall)[::2], change.where)]
                points = PointSet.on_facets(operators.elements, facets)
                is_member = np.array([np.isin(facets, members) for members in boundaries], dtype=float).T
                held = None if is_held is None else operators.elements.halo.extended(is_held[None])
                self._parts.append(
                    (SampledChange(change, points, domain.dimension), is_member[:, None], held)
                )

    def fluxes(self, times: Times, states: Array) -> Array:
        """The correction to each flux, (time, boundary), for states (species, time, node). Collective."""
        return summed(self._elements.comm, self._through_walls(times, states, {}, None))

    def flows(self, times: Times, states: Array, w: Convolutions, tests: Array, shares: Array) -> Array:
        """The correction to the flow in each column of the `Outflows` that have those tests and shares."""
        total = -self._variation.loads(times, states, w) @ tests.T
        total[:, : self._count] += self._through_walls(times, states, w, shares)
        for column, reservoir in self._withdrawn:
            concentrations = states[self._species] @ self._elements.at_reservoir(reservoir.number)
            total[:, column] += clearances(reservoir, times) * concentrations
        return summed(self._elements.comm, total)

    def _through_walls(self, times: Times, states: Array, w: Convolutions, at_nodes: Array | None) -> Array:
        """This rank's share of the fluxes, less what the boundaries' shares `at_nodes` account for."""
        rows, total = self._variation.extended(states), np.zeros((len(times.offsets), self._count))
        with_ghosts = None if at_nodes is None else self._elements.halo.extended(at_nodes)
        operands = self._variation.operands(rows, w)
        with together(self._elements.comm):
            for one, shares, is_held in self._parts:
                points, coefficient, operand = (
                    one.points,
                    one(times, one.states(rows)),
                    operands[one.change.operator],
                )
                if one.change.kind == "diffusion":
                    vectors = -product(coefficient, points.applied(points.gradients, operand))
                    if with_ghosts is not None and is_held is not None:
                        held, counted = (
                            points.applied(points.values, each)[:, :, 0]
                            for each in (is_held, is_held * with_ghosts)
                        )
                        shares = shares * held - counted
                else:
                    vectors = coefficient * points.applied(points.values, operand)
                is_scalar = one.change.kind == "robin"
                outward = vectors[:, :, 0] if is_scalar else (vectors * points.normals[..., None]).sum(axis=2)
                total += np.einsum("cpt,cpb->tb", outward, points.weights[..., None] * shares)
        return total
