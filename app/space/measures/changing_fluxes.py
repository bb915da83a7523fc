"""Corrects the boundary fluxes for coefficients that depend on t or u, and so differ from the frozen ones."""

from typing import NamedTuple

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


class _Wall(NamedTuple):
    """A changing coefficient on some exterior facets."""

    sampled: SampledChange
    is_member: Array  # of each boundary, with the axes (facet, 1, boundary)
    is_held: Array | None  # for a diffusion: 1 at the nodes that the wall holds, ghosts included

    def shares(self, counted: Array | None) -> Array:
        """Each boundary's share of the flux at each point, less that which nodal shares have `counted`."""
        if counted is None or self.is_held is None:
            return self.is_member
        points = self.sampled.points
        held, taken = (
            points.applied(points.values, rows)[:, :, 0] for rows in (self.is_held, self.is_held * counted)
        )
        return self.is_member * held - taken


class ChangingFluxes:
    """The part of one species' boundary fluxes that comes from (coefficient - frozen coefficient)."""

    def __init__(
        self, operators: Operators, variation: Variation, species: int, boundaries: list[Indices]
    ) -> None:
        self._variation, self._species, self._elements = variation, species, operators.elements
        domain, self._count = operators.elements.domain, len(boundaries)
        self._walls: list[_Wall] = []
        reservoirs = [reservoir for reservoir, _ in operators.boundaries.reservoirs]
        self._cleared_by_column = {self._count + reservoirs.index(one): one for one in variation.cleared}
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
                sampled = SampledChange(change, points, domain.dimension)
                self._walls.append(_Wall(sampled, is_member[:, None], held))

    def fluxes(self, times: Times, states: Array) -> Array:
        """The correction to each flux, (time, boundary), for states (species, time, node). Collective."""
        return summed(self._elements.comm, self._through_walls(times, states, {}, None))

    def flows(self, times: Times, states: Array, w: Convolutions, tests: Array, shares: Array) -> Array:
        """The correction to the flow in each column of the `Outflows` that have those tests and shares."""
        total = -self._variation.loads(times, states, w) @ tests.T
        total[:, : self._count] += self._through_walls(times, states, w, shares)
        for column, reservoir in self._cleared_by_column.items():
            concentrations = states[self._species] @ self._elements.at_reservoir(reservoir.number)
            total[:, column] += clearances(reservoir, times) * concentrations
        return summed(self._elements.comm, total)

    def _through_walls(self, times: Times, states: Array, w: Convolutions, at_nodes: Array | None) -> Array:
        """This rank's share of the fluxes, less what the boundaries' shares `at_nodes` account for."""
        rows, total = self._variation.extended(states), np.zeros((len(times.offsets), self._count))
        with_ghosts = None if at_nodes is None else self._elements.halo.extended(at_nodes)
        operands = self._variation.operands(rows, w)
        with together(self._elements.comm):
            for wall in self._walls:
                one, points, shares = wall.sampled, wall.sampled.points, wall.shares(with_ghosts)
                coefficient, operand = one(times, one.states(rows)), operands[one.change.operator]
                if one.change.kind == "diffusion":
                    vectors = -product(coefficient, points.applied(points.gradients, operand))
                else:
                    vectors = coefficient * points.applied(points.values, operand)
                is_scalar = one.change.kind == "robin"
                outward = vectors[:, :, 0] if is_scalar else (vectors * points.normals[..., None]).sum(axis=2)
                total += np.einsum("cpt,cpb->tb", outward, points.weights[..., None] * shares)
        return total
