"""The amounts that leave through each boundary, and where else they go, from the equation itself.

Test M D U + A U + g = F with a function w that is 1 on the boundary's Dirichlet nodes and 0 on all others.
What is left over is the flux through them. So the outflow, which is J^alpha of the flux, is

    J^alpha(w F - w A U - w g + the flux where no value is fixed) - J^alpha D (w M U).

w is free elsewhere. It is chosen so that the terms in U all but cancel under J^alpha, which would otherwise
add up their time errors over a long run. The outflow is then about as accurate as the amount is.

In the balance form alpha is 1, and each part of A with a memory k adds the convolution of k with its flow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from app.parallel import summed, together
from app.problem.fields import finite_values
from app.problem.memory import Memory
from app.problem.times import Array, Times
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.assembly.reservoirs import steady_clearance
from app.space.fine_data.sampling import finite_or_zero
from app.space.measures.fluxes import Fluxes
from app.space.meshes.domain import Indices
from app.space.meshes.elements import Elements

# The first kinds of terms. One follows for each memory.
HELD, FLOW, SUPPLIED, _FIRST_MEMORY = range(4)


def sink_names(operators: Operators) -> list[str]:
    """The further columns of the balance form, which say where the rest of the amount has gone."""
    return [*(f"withdrawn_{one.name}" for one, _ in operators.boundaries.reservoirs), "trapped", "decayed"]


class Outflows:
    """The terms of each column, by kind: w M U is *held*, a supply is *supplied*, and the rest *flows*.

    The columns are the outflow through each boundary, and then any `sink_names`. `adjoint` solves with the
    transpose of A plus a small multiple of M. Every method is collective.
    """

    def __init__(
        self,
        operators: Operators,
        loads: Loads,
        fluxes: Fluxes,
        boundaries: dict[str, Indices],
        adjoint: Callable[[Array], Array],
        memories: Sequence[Memory] | None,
    ) -> None:
        """`memories` are those of the further kinds in the balance form, and None in the Caputo form."""
        self._operators, self._comm, self.boundary_count = operators, operators.comm, len(boundaries)
        count = len(boundaries) + (0 if memories is None else len(sink_names(operators)))
        self._memories = list(memories or ())
        # With the axes (kind, column, node).
        self.functionals = np.zeros((_FIRST_MEMORY + len(self._memories), count, operators.elements.size))
        # The test function of each column.
        self.tests: Array = np.zeros(self.functionals.shape[1:])
        # Each boundary's share of the flux through each node that is held to a value.
        self.shares: Array = np.zeros((len(boundaries), operators.elements.size))
        self.is_fixed = np.zeros(0, dtype=bool)
        if boundaries:
            self._add_boundaries(fluxes, list(boundaries.values()), adjoint)
        self.held_at_first = summed(self._comm, self.tests @ loads.initial_load)
        # What the initial value adds to the kinds of traps, before it decays; (kind, column).
        self._of_initial = np.zeros(self.functionals.shape[:2])
        # For each reservoir: what a sample of the amount 1 adds to what each column holds.
        self.of_samples = np.zeros((len(operators.boundaries.reservoirs), count))
        if memories is not None:
            self._add_sinks(loads)
        self._feeds = []
        for feed in loads.feeds:
            weights = feed.tested(self.tests)
            for row, facets in zip(weights, boundaries.values(), strict=False):
                row -= feed.through(facets) if feed.through else 0
            self._feeds.append((feed, weights.T))
        parts = loads.nonlinear_parts(0) if loads.has_g else []
        self._sinks = [(field, load, load.tested(self.tests).T) for _, field, load in parts]

    def _add_boundaries(
        self, fluxes: Fluxes, boundaries: list[Indices], adjoint: Callable[[Array], Array]
    ) -> None:
        operators, elements, own = self._operators, self._operators.elements, slice(len(boundaries))
        tests = self.tests[own]
        flows = np.stack([fluxes.of_values(facets) for facets in boundaries], axis=1)
        of_one = flows.sum(axis=2)
        # A node's flux goes to the wall that holds it, or a reservoir would gain other than what flows to it.
        for wall, is_held in operators.boundaries.held_walls:
            at_nodes = np.maximum(_facets_at_nodes(elements, wall), 1)
            for index, facets in enumerate(boundaries):
                shared = np.intersect1d(facets, wall)
                test = is_held * _facets_at_nodes(elements, shared) / at_nodes
                self.shares[index] += test
                # Where two boundaries meet on a wall, the gradient says which of them a node's flux passes.
                flows[:, index] += fluxes.of_gradient(shared, is_held) - fluxes.of_gradient(wall, test)
        dirichlet = [np.isin(facets, operators.boundaries.fixed_facets).sum() for facets in boundaries]
        self.is_fixed = summed(self._comm, np.array(dirichlet, dtype=float)) > 0
        tests += self.shares
        tests += adjoint(flows.sum(axis=0) - operators.whole_stiffness(tests, transposed=True))
        uniform = operators.whole_mass(np.ones((1, elements.size))) / operators.volume
        for index, (flow, part_of_one) in enumerate(zip(flows, operators.parts_of_one(), strict=True)):
            flow -= operators.whole_parts[index](tests, transposed=True)
            # Rounding must not let a uniform u flow, since that adds up for ever.
            leaks = summed(self._comm, flow.sum(axis=1) - of_one[index] + tests @ part_of_one)
            self.functionals[self._kind(operators.trappings.memories[index]), own] = (
                flow - leaks[:, None] * uniform
            )
        self.functionals[HELD, own] = operators.whole_mass(tests)

    def _add_sinks(self, loads: Loads) -> None:
        operators, elements, trappings = self._operators, self._operators.elements, self._operators.trappings
        capacities = operators.coefficients.capacities * np.ones(len(operators.coefficients.points))
        for index, (reservoir, _) in enumerate(operators.boundaries.reservoirs):
            node, column = elements.at_reservoir(reservoir.number), self.boundary_count + index
            self.functionals[FLOW, column] = steady_clearance(reservoir) * node
            self.of_samples[index] = summed(self._comm, self.tests @ node)
            self.of_samples[index, column] = -1
        self.functionals[FLOW, -1] = operators.load(elements.cells, trappings.decays * capacities)
        for index, factor in trappings.on_capacity.items():
            memory, initial = trappings.memories[index], loads.initial_loads_of_traps[index]
            weights, amount = (
                operators.load(elements.cells, factor * capacities),
                self._comm.allreduce(initial.sum()),
            )
            taken_up, content = self._kind(memory), self._kind(replace(memory, is_content=bool(memory.decay)))
            self._of_initial[taken_up] += summed(self._comm, self.tests @ initial)
            # What traps have taken up and no longer hold has decayed in them.
            for kind, column, sign in ((content, -2, 1), (taken_up, -1, 1), (content, -1, -1)):
                self.functionals[kind, column] += sign * weights
                self._of_initial[kind, column] -= sign * amount

    def _kind(self, memory: Memory) -> int:
        return FLOW if memory.is_instant else _FIRST_MEMORY + self._memories.index(memory)

    def of_data(self, times: Times) -> Array:
        """What the problem's data add to the terms, with the axes (time, kind, column)."""
        parts: Array = np.zeros((len(times.offsets), *self._of_initial.shape))
        if self._feeds:
            with together(self._comm):
                for feed, weights in self._feeds:
                    kind = FLOW if feed.acting is feed.stated else SUPPLIED
                    parts[:, kind] += finite_values(feed.stated, feed.x, times) @ weights
            parts = summed(self._comm, parts)
        for kind, memory in enumerate(self._memories, _FIRST_MEMORY):
            parts[:, kind] = np.outer(np.exp(-memory.decay * times.since(0.0)), self._of_initial[kind])
        return parts

    def of_nonlinear_term(self, times: Times, states: Array) -> Array:
        """The nonlinear term's part of the flows, as (time, column), for states (species, time, node)."""
        flows = np.zeros((len(times.offsets), len(self.tests)))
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
