"""The functionals that experiments measure: values at probes, amounts of u, and what passes the boundary."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from app.parallel import summed, together
from app.problem.columns import is_value_of_u
from app.problem.memory import Memory
from app.problem.times import Array, Times
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.measures.amounts import Amounts
from app.space.measures.fluxes import Fluxes
from app.space.measures.outflows import Outflows, sink_names
from app.space.meshes.domain import Indices
from app.space.meshes.locating import required_point_values


def _tagged_boundaries(operators: Operators) -> dict[str, Indices]:
    domain = operators.elements.domain
    tags = (domain.tagged_boundaries or domain.sides) if operators.coefficients.is_mobile else []
    return {tag.label: tag.members for tag in tags}


def boundaries_with_outflows(operators: Operators) -> dict[str, Indices]:
    """The facets of each tag or side, and of what these leave; none for an immobile species. Collective."""
    elements, tags = operators.elements, _tagged_boundaries(operators)
    untagged = np.setdiff1d(elements.domain.exterior, np.concatenate([elements.cells[:0], *tags.values()]))
    if operators.coefficients.is_mobile and elements.comm.allreduce(len(untagged)):
        tags.setdefault("untagged", untagged)
    return tags


class Observables:
    """One species' probes and totals; and its `outflows`, if it has any and an `adjoint` solver."""

    def __init__(
        self,
        operators: Operators,
        loads: Loads,
        probes: list[list[float]],
        adjoint: Callable[[Array], Array] | None,
        memories: Sequence[Memory] | None,
    ) -> None:
        """`memories` are as for `Outflows`."""
        self._elements = elements = operators.elements
        keyed = {f"output.probes[{number}]": probe for number, probe in enumerate(probes, 1)}
        self._at_probes: sparse.csr_array = required_point_values(elements, keyed)
        amounts, fluxes = Amounts(operators, loads.initial_values), Fluxes(operators)
        tags = _tagged_boundaries(operators)
        totals = dict(amounts.integrals)
        for name, facets in tags.items():
            totals[f"flux_{name}"] = (fluxes.of_gradient(facets) + fluxes.of_values(facets)).sum(axis=0)
        self.flux_columns = slice(len(amounts.integrals), len(totals))  # among the totals
        self._inflows = [
            (feed, np.array([feed.through(facets) for facets in tags.values()]).T)
            for feed in loads.feeds
            if feed.through and tags
        ]
        self.has_inflows = bool(self._inflows)
        totals |= amounts.means_and_amounts
        self.initial_totals, self.reservoirs = (
            amounts.initial_totals,
            [one for one, _ in operators.boundaries.reservoirs],
        )
        for reservoir in self.reservoirs:
            totals[f"reservoir_{reservoir.name}"] = elements.at_reservoir(reservoir.number)
            self.initial_totals[f"reservoir_{reservoir.name}"] = reservoir.initial
        self.total_names, self.sink_names = list(totals), [] if memories is None else sink_names(operators)
        self.volume = float(summed(elements.comm, totals["integral"].sum(keepdims=True))[0])
        tags = boundaries_with_outflows(operators)
        self.boundaries, self.warnings = tags, fluxes.inlet_warnings()
        self.outflows = (
            Outflows(operators, loads, fluxes, tags, adjoint, memories)
            if adjoint and (tags or self.sink_names)
            else None
        )
        self._totals = sparse.vstack([sparse.csr_array(row[None]) for row in totals.values()], "csr")

    def own_shares(self, rows: Array) -> list[Array]:
        """This rank's addends of the probes and of the totals, for rows of coefficients."""
        at_probes = [self._at_probes @ row for row in self._elements.halo.extended(rows)]
        totals = [self._totals @ row for row in rows]
        return [np.array(at_probes), np.array(totals)]

    def goal_loads(self, weights: Array) -> Array:
        """Loads for adjoint problems: per row of weights, that sum of the probes' and means' functionals."""
        means = [index for index, name in enumerate(self.total_names) if is_value_of_u(name, ())]
        of_probes, of_means = np.split(weights, [self._at_probes.shape[0]], axis=1)
        at_probes = [self._elements.owned_sum(row) for row in of_probes @ self._at_probes]
        return np.array(at_probes) + of_means @ self._totals[means]

    def prescribed(self, times: Times) -> Array:
        """What Neumann and Robin data add to the totals (to the fluxes), as (time, total). Collective."""
        values = np.zeros((len(times.offsets), len(self.total_names)))
        with together(self._elements.comm):
            for feed, weights in self._inflows:
                values[:, self.flux_columns] -= feed.acting.values(feed.x, times) @ weights
        return summed(self._elements.comm, values)
