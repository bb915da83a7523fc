"""Corrects the boundary fluxes for coefficients that depend on t or u, and so differ from the frozen ones."""

import numpy as np

from app.parallel import summed, together
from app.problem.times import Array, Times
from app.space.assembly.changes import SampledChange, product
from app.space.assembly.operators import Operators
from app.space.assembly.point_sets import PointSet
from app.space.assembly.variation import Variation
from app.space.meshes.domain import Indices


class ChangingFluxes:
    """The part of one species' boundary fluxes that comes from (coefficient - frozen coefficient)."""

    def __init__(
        self, operators: Operators, variation: Variation, species: int, boundaries: list[Indices]
    ) -> None:
        self._variation, self._species, self._elements = variation, species, operators.elements
        domain, self._count = operators.elements.domain, len(boundaries)
        self._parts: list[tuple[SampledChange, Array]] = []  # with each point's share in each boundary
        for change in variation.changes:
            facets = change.where
            if change.kind != "robin":
                facets = operators.boundaries.fixed_facets if change.kind == "diffusion" else domain.exterior
                facets = facets[np.isin(domain.sides_of_cells(facets)[::2], change.where)]
            points = PointSet.on_facets(operators.elements, facets)
            is_member = np.array([np.isin(facets, members) for members in boundaries], dtype=float).T
            self._parts.append((SampledChange(change, points, domain.dimension), is_member[:, None]))

    def fluxes(self, times: Times, states: Array, tests: Array | None = None) -> Array:
        """The correction to each flux, (time, boundary), for states (species, time, node). Collective.

        Given the test functions of `Outflows` as `tests`, it is the correction to their flows instead.
        """
        rows, total = self._variation.extended(states), np.zeros((len(times.offsets), self._count))
        whole_tests = None if tests is None else self._elements.halo.extended(tests)
        with together(self._elements.comm):
            for one, shares in self._parts:
                points, coefficient = one.points, one(times, one.states(rows))
                if one.change.kind == "diffusion":
                    vectors = -product(coefficient, points.applied(points.gradients, rows[self._species]))
                    if whole_tests is not None:
                        shares = shares - points.applied(points.values, whole_tests)[:, :, 0]
                else:
                    vectors = coefficient * points.applied(points.values, rows[self._species])
                is_scalar = one.change.kind == "robin"
                outward = vectors[:, :, 0] if is_scalar else (vectors * points.normals[..., None]).sum(axis=2)
                total += np.einsum("cpt,cpb->tb", outward, points.weights[..., None] * shares)
        if tests is not None:
            total -= self._variation.loads(times, states) @ tests.T
        return summed(self._elements.comm, total)
