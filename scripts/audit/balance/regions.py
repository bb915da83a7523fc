"""One species' matrices, by region and by side."""

from typing import Any

import basix
import numpy as np
from dolfinx import mesh

from scripts.audit.balance.description import Balance
from scripts.audit.description import Array
from scripts.audit.system import System
from scripts.audit.total.known import SIDES


class RegionalSystem(System):
    """The first axis of each stack of matrices is the region: the rest, and then the part.

    Attributes:
        masses: With the capacity as their weight.
        flows: Diffusion and advection, and what makes the whole flux continuous between the regions.
        wall_masses: By side, the integral of u v.
        wall_drifts: By side, the same with the outward speed as its weight.
        on_side: By side, which nodes lie on it.
    """

    def __init__(self, species: Balance) -> None:
        self._sides = species.sides
        self.wall_masses: dict[str, Array] = {}
        self.wall_drifts: dict[str, Array] = {}
        self.on_side: dict[str, Array] = {}
        super().__init__(species.partitioned())
        self.reaction = self.problem.reaction * self.plain_mass + self.problem.part_reaction * self.part_mass
        self.least_capacity = self._least_capacity
        if not species.grid:
            self.masses, self.flows = np.array([self.mass, 0 * self.mass]), np.zeros((2, 1, 1))
            return
        everywhere = np.ones_like(self._is_part)
        self.masses = self._by_region(self._cell_masses, everywhere)
        self.flows = self._by_region(self._cell_flows, everywhere)
        if len({(one.alpha, one.decay) for one in species.kinetics}) > 1:
            self.flows -= self._interface_drifts

    @property
    def initial_loads(self) -> Array:
        """The load of the initial amount in each region."""
        if not self.problem.grid:
            return np.array([self.initial_load, 0 * self.initial_load])
        shapes = self._shapes(self.masses[1], self.masses[1])
        in_part = sum(
            (size * shapes[shape] for shape, size in self.problem.initial.items()), np.zeros(len(self.x))
        )
        return np.array([self.initial_load - in_part, in_part])

    def _add_boundary(self, domain: Any) -> None:
        problem, size, cell = self.problem, self.problem.dimension, self._element.cell_type
        assert problem.grid and not problem.grid.shear
        domain.topology.create_connectivity(size - 1, size)
        facets = domain.topology.connectivity(size, size - 1).array.reshape(len(self._dofs), -1)
        is_exterior = np.isin(facets, mesh.exterior_facet_indices(domain.topology))
        is_interface = np.isin(facets, np.intersect1d(facets[self._is_part], facets[~self._is_part]))
        self._interface_drifts = np.zeros((2, *self.mass.shape))
        self.is_fixed = np.zeros(len(self.x), dtype=bool)
        for side in self._sides:
            self.wall_masses[side], self.wall_drifts[side] = np.zeros((2, 2, *self.mass.shape))
            self.on_side[side] = np.zeros(len(self.x), dtype=bool)
        for facet, vertices in enumerate(basix.topology(cell)[size - 1]):
            corners, scaled = basix.geometry(cell)[vertices], self._corners[:, vertices] / problem.grid.sides
            masses = self._facet_masses(facet, corners)
            drifts = self._facet_masses(facet, corners, problem.drift) if problem.drift else 0 * masses
            nodes = self._dofs[:, self._element.entity_closure_dofs[size - 1][facet]]
            self._interface_drifts += self._by_region(drifts, is_interface[:, facet])
            for axis, end in np.ndindex(size, 2):
                if (side := SIDES[axis][end]) in self._sides:
                    cells = is_exterior[:, facet] & (np.abs(scaled[..., axis] - end) < 1e-12).all(axis=1)
                    self.wall_masses[side] += self._by_region(masses, cells)
                    self.wall_drifts[side] += self._by_region(drifts, cells)
                    self.on_side[side][nodes[cells]] = True

    def _by_region(self, local: Array, cells: Array) -> Array:
        return np.array(
            [self._summed(local[own], own) for own in (cells & ~self._is_part, cells & self._is_part)]
        )
