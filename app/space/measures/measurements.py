"""Joins the probes, totals and outflows of all species into the columns that a run records."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from app.linear_algebra import by_species
from app.parallel import Comm, summed
from app.problem.columns import column
from app.problem.times import Array, Times
from app.space.algebra.blocks import Pair
from app.space.algebra.matrix import Matrix
from app.space.measures.changing_fluxes import ChangingFluxes
from app.space.measures.observables import Observables


class Measured(NamedTuple):
    """What is measured of one species: its observables, and a flux correction if coefficients change."""

    name: str
    observables: Observables
    changing: ChangingFluxes | None


class Measurements:
    """Evaluates the probes, totals and outflow terms of all species. Every method is collective."""

    def __init__(
        self, comm: Comm, each: list[Measured], couplings: Mapping[Pair, Matrix], probes: int
    ) -> None:
        self._comm, self._each, self.probe_count = comm, each, probes * len(each)
        self.total_names = [column(name, total) for name, own, _ in each for total in own.total_names]
        self.boundary_names = [column(name, boundary) for name, own, _ in each for boundary in own.boundaries]
        self.initial_totals = {
            column(name, total): value for name, own, _ in each for total, value in own.initial_totals.items()
        }
        self._couplings = {
            pair: matrix(outflows.tests, transposed=True).T
            for pair, matrix in couplings.items()
            if (outflows := each[pair[0]].observables.outflows)
        }
        self._outflows = [(own.outflows, changing) for _, own, changing in each if own.outflows]
        self.has_outflows, self.has_changes = bool(self._outflows), any(one.changing for one in each)
        self.held_at_first = np.concatenate([np.empty(0), *(one.held_at_first for one, _ in self._outflows)])

    def __call__(self, rows: Array) -> Array:
        """For each row of coefficients: probes, totals, and the outflows' held and linear flow terms."""
        parts = [np.ascontiguousarray(part) for part in by_species(rows, len(self._each))]
        shares = [one.observables.own_shares(part) for one, part in zip(self._each, parts, strict=True)]
        for (species, other), functionals in self._couplings.items():
            shares[species][-1] -= parts[other] @ functionals
        return summed(self._comm, np.hstack([block for kind in zip(*shares, strict=True) for block in kind]))

    def prescribed(self, times: Times) -> Array | None:
        """What Neumann and Robin data add to the probes and totals, a row per time; None if nothing."""
        if not any(one.observables.has_inflows for one in self._each):
            return None
        return self._after_probes([one.observables.prescribed(times) for one in self._each])

    def of_changes(self, times: Times, rows: Array) -> Array:
        """What coefficients that depend on t or u add to the probes and totals (fluxes), a row per time."""
        totals: list[Array] = [np.zeros((len(rows), len(one.observables.total_names))) for one in self._each]
        for own, (_, observables, changing) in zip(totals, self._each, strict=True):
            if changing:
                fluxes = own[:, observables.flux_columns]
                fluxes += changing.fluxes(times, by_species(rows, len(totals)))[:, : fluxes.shape[1]]
        return self._after_probes(totals)

    def flows_of_data(self, times: Times) -> Array:
        """A row per time: what sources and boundary data add to each outflow's flow, then to each supply."""
        parts = np.concatenate([one.of_data(times) for one, _ in self._outflows], axis=2)
        return parts.reshape(len(times.offsets), -1)

    def flows_of_g(self, times: Times, rows: Array) -> Array:
        """What the nonlinear term g and changing coefficients add to each outflow's flow, a row per time."""
        states = by_species(rows, len(self._each))
        flows = []
        for one, changing in self._outflows:
            of_g = one.of_nonlinear_term(times, states)
            flows.append(of_g + (changing.fluxes(times, states, one.tests) if changing else 0))
        return np.hstack(flows)

    def _after_probes(self, totals: list[Array]) -> Array:
        return np.hstack([np.zeros((len(totals[0]), self.probe_count)), *totals])
