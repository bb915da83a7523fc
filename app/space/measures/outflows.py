"""The amounts that leave through each boundary, from the equation itself.

Test M D U + A U + g = F with a function w that is 1 on the boundary's Dirichlet nodes and 0 on all others.
What is left over is the flux through them. So the outflow, which is J^alpha of the flux, is

    J^alpha(w F - w A U - w g + the flux where no value is fixed) - J^alpha D (w M U).

w is free elsewhere. It is chosen so that the terms in U all but cancel under J^alpha, which would otherwise
add up their time errors over a long run. The outflow is then about as accurate as the amount is.
"""

from collections.abc import Callable

import numpy as np

from app.parallel import summed, together
from app.problem.fields import finite_values
from app.problem.times import Array, Times
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.fine_data.sampling import finite_or_zero
from app.space.measures.fluxes import Fluxes
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements


class Outflows:
    """The terms of each boundary's outflow: w M U is *held*, a supply is *supplied*, and the rest *flows*.

    `adjoint` solves with the transpose of A plus a small multiple of M. Every method is collective.
    """

    def __init__(
        self,
        operators: Operators,
        loads: Loads,
        fluxes: Fluxes,
        boundaries: dict[str, Indices],
        adjoint: Callable[[Array], Array],
    ) -> None:
        self._comm, self.names = operators.comm, list(boundaries)
        stiffness, fixed = operators.whole_stiffness, operators.boundaries.fixed_facets
        at_nodes = np.maximum(_facets_at_nodes(operators.elements, fixed), 1)
        tests, flows = np.zeros((2, len(boundaries), operators.elements.size))
        of_one = np.zeros(len(boundaries))
        for index, (test, flow, facets) in enumerate(zip(tests, flows, boundaries.values(), strict=True)):
            test += _facets_at_nodes(operators.elements, np.intersect1d(facets, fixed)) / at_nodes
            flow += fluxes.of_values(facets)
            of_one[index] = flow.sum()
            # Where two boundaries meet, the gradient says which of them a node's flux passes.
            flow += fluxes.of_gradient(facets) - fluxes.of_gradient(fixed, test)
        self.is_fixed = summed(self._comm, tests.sum(axis=1)) > 0
        tests += adjoint(flows - stiffness(tests, transposed=True))
        flows -= stiffness(tests, transposed=True)
        # Rounding must not let a uniform u flow, since that adds up for ever.
        leaks = summed(self._comm, flows.sum(axis=1) - of_one + tests @ operators.stiffness_of_one())
        flows -= leaks[:, None] * operators.whole_mass(np.ones((1, flows.shape[1]))) / operators.volume
        self.functionals = np.vstack([operators.whole_mass(tests), flows])
        self.tests: Array = tests
        self.held_at_first = summed(self._comm, tests @ loads.initial_load)
        self._feeds = []
        for feed in loads.feeds:
            weights = feed.tested(tests)
            if feed.through:
                weights -= np.reshape([feed.through(facets) for facets in boundaries.values()], weights.shape)
            self._feeds.append((feed, weights.T))
        parts = loads.nonlinear_parts(0) if loads.has_g else []
        self._sinks = [(field, load, load.tested(tests).T) for _, field, load in parts]

    def of_data(self, times: Times) -> Array:
        """What the problem's data add to the flow (kind 0) and supply (1), as (time, kind, boundary)."""
        parts: Array = np.zeros((len(times.offsets), 2, len(self.names)))
        if self._feeds:
            with together(self._comm):
                for feed, weights in self._feeds:
                    is_supply = feed.acting is not feed.stated
                    parts[:, int(is_supply)] += finite_values(feed.stated, feed.x, times) @ weights
            parts = summed(self._comm, parts)
        return parts

    def of_nonlinear_term(self, times: Times, states: Array) -> Array:
        """The nonlinear term's part of the flows, as (time, boundary), for states (species, time, node)."""
        flows = np.zeros((len(times.offsets), len(self.names)))
        with together(self._comm):
            for field, load, weights in self._sinks:
                flows -= finite_or_zero(field.values(load.x, times, states[..., load.nodes])) @ weights
        return summed(self._comm, flows)


def _facets_at_nodes(elements: Elements, facets: Indices) -> Array:
    """For each owned node, the number of the given boundary facets that it lies on. Collective."""
    pairs = elements.domain.sides_of_cells(facets)
    element = elements.space.ufl_element().basix_element
    on_sides = np.array(element.entity_closure_dofs[elements.domain.dimension - 1])
    nodes = elements.cell_dofs[pairs[::2, None], on_sides[pairs[1::2]]]
    counts = np.bincount(nodes.ravel(), minlength=elements.size + elements.index_map.num_ghosts)
    return elements.owned_sum(counts.astype(float))
