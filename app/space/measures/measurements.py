"""Joins the probes, totals and outflows of all species into the columns that a run records."""

from collections.abc import Collection, Mapping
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
from app.space.measures.outflows import FLOW
from app.stepping.convolutions import of_species
from app.stepping.protocols import Convolutions


class Measured(NamedTuple):
    """What is measured of one species: its observables, and a flux correction if coefficients change."""

    name: str
    observables: Observables
    changing: ChangingFluxes | None


class Samples(NamedTuple):
    """The samples of one species in one reservoir."""

    times: Collection[float]
    column: int  # of its concentration, among the probes and totals
    held: Array  # what one adds to the held term of each column of the outflows, per concentration


class Measurements:
    """Evaluates the probes, totals and outflow terms of all species. Every method is collective."""

    def __init__(
        self, comm: Comm, each: list[Measured], couplings: Mapping[Pair, Matrix], probes: int
    ) -> None:
        self._comm, self._each, self.probe_count = comm, each, probes * len(each)
        self.total_names = [column(name, total) for name, own, _ in each for total in own.total_names]
        self.boundary_names = [column(name, boundary) for name, own, _ in each for boundary in own.boundaries]
        self.sink_names = [column(name, sink) for name, own, _ in each for sink in own.sink_names]
        self.initial_totals = {
            column(name, total): value for name, own, _ in each for total, value in own.initial_totals.items()
        }
        self._couplings = {
            pair: matrix(outflows.tests, transposed=True).T
            for pair, matrix in couplings.items()
            if (outflows := each[pair[0]].observables.outflows)
        }
        self._outflows = [(index, own.outflows) for index, (_, own, _) in enumerate(each) if own.outflows]
        self.has_outflows, self.has_changes = bool(self._outflows), any(one.changing for one in each)
        if not self._outflows:
            return
        # All boundaries come before all sinks.
        is_sink = np.concatenate(
            [np.arange(len(one.tests)) >= one.boundary_count for _, one in self._outflows]
        )
        self._order = np.argsort(is_sink, kind="stable")
        self.flow_shape = len(self._outflows[0][1].functionals), len(is_sink)  # kinds and columns
        self.held_at_first = self._joined([one.held_at_first for _, one in self._outflows])
        self.samples = [
            Samples(
                set(reservoir.sample_times),
                self.probe_count
                + self.total_names.index(column(each[species].name, f"reservoir_{reservoir.name}")),
                self._joined([held if one is own else 0 * one.held_at_first for _, one in self._outflows])
                * reservoir.sample_volume,
            )
            for species, own in self._outflows
            for reservoir, held in zip(each[species].observables.reservoirs, own.of_samples, strict=True)
        ]

    def __call__(self, rows: Array) -> Array:
        """For each row of coefficients: probes, totals, and the outflows' linear terms, kind by kind."""
        parts = [np.ascontiguousarray(part) for part in by_species(rows, len(self._each))]
        shares = [one.observables.own_shares(part) for one, part in zip(self._each, parts, strict=True)]
        blocks = [block for kind in zip(*shares, strict=True) for block in kind]
        if self._outflows:
            terms = {species: np.inner(parts[species], one.functionals) for species, one in self._outflows}
            for (species, other), functionals in self._couplings.items():
                terms[species][:, FLOW] -= parts[other] @ functionals
            blocks.append(self._joined(list(terms.values())).reshape(len(rows), -1))
        return summed(self._comm, np.hstack(blocks))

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
        """A row per time: what the problem's data add to the outflows' terms, kind by kind."""
        return self._joined([one.of_data(times) for _, one in self._outflows]).reshape(len(times.offsets), -1)

    def flows_of_g(self, times: Times, rows: Array) -> Array:
        """What the nonlinear term g adds to each column's flow, a row per time."""
        states = by_species(rows, len(self._each))
        return self._joined([one.of_nonlinear_term(times, states) for _, one in self._outflows])

    def flows_of_changes(self, times: Times, rows: Array, w: Convolutions) -> Array:
        """What coefficients that depend on t or u add to each column's flow, a row per time."""
        states, flows = by_species(rows, len(self._each)), []
        for species, one in self._outflows:
            changing, own = self._each[species].changing, of_species(w, species, len(self._each))
            flows.append(
                changing.flows(times, states, own, one.tests, one.shares)
                if changing
                else np.zeros((len(rows), len(one.tests)))
            )
        return self._joined(flows)

    def _joined(self, each: list[Array]) -> Array:
        """The species' columns, along the last axis, in the order of `boundary_names` and `sink_names`."""
        return np.concatenate(each, axis=-1)[..., self._order]

    def _after_probes(self, totals: list[Array]) -> Array:
        return np.hstack([np.zeros((len(totals[0]), self.probe_count)), *totals])
