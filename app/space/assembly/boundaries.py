"""Assigns the boundary conditions to the facets and nodes of the mesh."""

from typing import Any

import numpy as np
import ufl

from app.errors import InputError
from app.problem.equations import Condition
from app.problem.times import Array
from app.space.meshes.domain import Domain, Indices
from app.space.meshes.elements import Elements


class Boundaries:
    """The facets and nodes of each boundary condition. Later entries win, and uncovered facets have u = 0."""

    def __init__(self, conditions: list[Condition], elements: Elements) -> None:
        domain, self._elements = elements.domain, elements
        owner = np.full(len(domain.exterior), -1)
        for index, condition in enumerate(conditions):
            if not condition.on:
                owner[:] = index
            for word in condition.on:
                if domain.is_on_axis(word):
                    _require_closed(condition, word)
                    continue
                is_named = np.isin(domain.exterior, domain.facets(f"{condition.key}.on", word))
                if condition.reservoir:
                    self._require_free(condition, word, conditions, owner[is_named])
                owner[is_named] = index
        # Nodes go to Dirichlet entries first, and among those to the later one.
        node_owner = np.full(elements.size, -2)
        node_owner[elements.nodes_on(domain.exterior[owner < 0])] = -1
        self.natural: list[tuple[Condition, Indices]] = []
        dirichlet: dict[int, tuple[Condition, Indices]] = {}
        for index, condition in enumerate(conditions):
            facets = domain.exterior[owner == index]
            if condition.type == "dirichlet":
                node_owner[elements.nodes_on(facets)] = index
                dirichlet[index] = condition, facets
            else:
                self.natural.append((condition, facets))
        self.uncovered: Indices = domain.exterior[owner < 0]
        free_facets = np.concatenate([domain.axis, *(facets for _, facets in self.natural)])
        self.fixed_facets: Indices = np.setdiff1d(domain.exterior, free_facets)
        self.fixed: Indices = np.flatnonzero(node_owner > -2).astype(np.int32)
        self.dirichlet: list[tuple[Condition, Indices]] = [
            (condition, np.flatnonzero(node_owner == index).astype(np.int32))
            for index, (condition, _) in dirichlet.items()
            if not condition.value.is_zero
        ]
        self.dirichlet_facets = list(dirichlet.values())
        self.has_fixed_nodes = bool(elements.comm.allreduce(len(self.fixed)))
        self.reservoirs = [(one.reservoir, facets) for one, facets in self.natural if one.reservoir]
        # A species has no use for the node of another one's reservoir.
        unused = np.delete(elements.reservoir_nodes, [reservoir.number for reservoir, _ in self.reservoirs])
        self.fixed = np.r_[self.fixed, unused[unused < elements.size]].astype(np.int32)
        bare = [(reservoir, facets) for reservoir, facets in self.reservoirs if reservoir.transfer is None]
        # Where u is held to a value: the given one, or that of a reservoir without a film.
        self.held_facets: Indices = np.sort(np.concatenate([self.fixed_facets, *(one for _, one in bare)]))
        masters = np.full(elements.size, -1)
        for reservoir, facets in bare:
            masters[elements.nodes_on(facets)] = elements.reservoirs[reservoir.number]
        masters[self.fixed] = -1
        self.tied = np.flatnonzero(masters >= 0).astype(np.int32), masters[masters >= 0].astype(np.int32)
        # The facets that are held to given values, and to each such reservoir, with 1 at the nodes they hold.
        is_fixed = np.isin(np.arange(elements.size), self.fixed)
        self.held_walls: list[tuple[Indices, Array]] = [(self.fixed_facets, is_fixed.astype(float))]
        for reservoir, facets in bare:
            self.held_walls.append((facets, (masters == elements.reservoirs[reservoir.number]).astype(float)))

    def _require_free(self, wall: Condition, word: str, conditions: list[Condition], owners: Indices) -> None:
        """Raises if the facets of a reservoir have another condition, other than one for "all" the rest."""
        for index in sorted(set().union(*self._elements.comm.allgather(set(owners[owners >= 0].tolist())))):
            other = conditions[index]
            if other is not wall and (other.reservoir or "all" not in other.on or word == "all"):
                raise InputError(
                    f"{wall.key}.on: {word!r} has a condition already, from {other.key}; "
                    "a wall takes only one, so remove it from one of them"
                )


def _require_closed(condition: Condition, word: str) -> None:
    if not (condition.type in ("neumann", "supply") and condition.value.is_zero):
        raise InputError(
            f"{condition.key}.on: {word!r} is the axis of mesh.symmetry, which is no boundary; remove it. "
            "To feed the centre, use [[points]], or let the mesh start at a radius above 0"
        )


def surface_measure(domain: Domain, facets: Indices, degree: int) -> Any:
    """The UFL measure ds on the facets. It always has id 1, so that one compiled form serves any facets."""
    entities = [(1, domain.sides_of_cells(facets))]
    return ufl.ds(1, domain=domain.mesh, subdomain_data=entities, metadata={"quadrature_degree": degree})
