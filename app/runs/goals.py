"""What is measured of a discretisation: the probes, the means, and the outflows over the volume."""

from typing import NamedTuple

import numpy as np

from app.problem.columns import is_value_of_u, probe_columns, species_and_quantity
from app.problem.equations import Species
from app.problem.times import Array
from app.results.outflows import SubProblemOutflows
from app.results.sub_problems import Entry, SubProblem, Vectors
from app.runs.observing import Observer
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step


class Values(NamedTuple):
    """One species' probes and means (`of_u`), and its outflows over the volume, with a row per time."""

    of_u: Array
    outflows: Array


class Goals:
    """Gathers the probes, means and outflows along the steps of a run without `split`. Collective."""

    def __init__(
        self, discretisation: Discretisation, settings: IntegrationSettings, species: list[Species]
    ) -> None:
        self._order, self._sub_problem = settings.method.order, SubProblem(0.0)
        self._observer = Observer(discretisation, settings)
        self._derivatives, count = {one.name: one.derivative for one in species}, discretisation.probe_count
        self._names = [*probe_columns(count // len(species), self._derivatives), *discretisation.total_names]
        self._of_outflows = [
            species_and_quantity(name, self._derivatives)[0] for name in discretisation.boundary_names
        ]
        self._volume = float(discretisation.observe(np.ones((1, discretisation.layout.size)))[0, count])

    def add(self, step: Step, vectors: Vectors) -> None:
        observed, flows = self._observer(0, step, vectors, is_wanted=True)
        self._sub_problem.append(Entry(step, None, observed, None, flows))

    def at(self, times: Array) -> list[Values]:
        """The values of each species at those times, which must be after 0."""
        rows, species = [], self._derivatives
        for entry, theta in filter(None, (self._sub_problem.locate(t, 0.0) for t in times.tolist())):
            assert entry.observed is not None
            rows.append(value_weights(np.array([theta]), self._order)[0] @ entry.observed)
        outflows: Array = np.empty((len(times), 0))
        if count := len(self._of_outflows):
            derivatives = [species[one] for one in self._of_outflows]
            outflows = SubProblemOutflows(self._sub_problem, derivatives)(0.0, times)[:, :count]
        owners = [
            species_and_quantity(name, species)[0] if is_value_of_u(name, species) else None
            for name in self._names
        ]
        return [
            Values(
                np.array(rows)[:, [owner == one for owner in owners]],
                outflows[:, np.array([owner == one for owner in self._of_outflows], dtype=bool)]
                / self._volume,
            )
            for one in species
        ]
