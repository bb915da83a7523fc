"""The columns that users read, for two degrees: the probes, the means, the outflows and their rates."""

from typing import NamedTuple

import numpy as np

from app.problem.columns import is_value_of_u, outflow_columns, probe_columns, species_and_quantity
from app.problem.problem import Problem
from app.problem.times import Array
from app.results.outflows import SubProblemOutflows
from app.results.sub_problems import Entry, SubProblem, Vectors
from app.runs.observing import Observer
from app.space.discretisation import Discretisation
from app.stepping.collocation import value_weights
from app.stepping.settings import IntegrationSettings
from app.stepping.steps import Step


class Values(NamedTuple):
    """One species' columns, with a row per time: probes and then means, outflows, and their rates."""

    of_u: Array
    outflows: Array
    rates: Array
    names: list[str]  # of all three


class Goals:
    """Gathers the columns along the steps of a run without `split`. Collective."""

    def __init__(
        self, discretisation: Discretisation, settings: IntegrationSettings, problem: Problem
    ) -> None:
        species, self._memories = problem.species, problem.flow_memories or []
        self._sinks = discretisation.sink_names
        self._order, self._sub_problem = settings.method.order, SubProblem(0.0)
        self._observer = Observer(discretisation, settings)
        self._derivatives, count = {one.name: one.derivative for one in species}, discretisation.probe_count
        self._names = [*probe_columns(count // len(species), self._derivatives), *discretisation.total_names]
        self._boundaries = discretisation.boundary_names if discretisation.has_outflows else []

    def add(self, step: Step, vectors: Vectors) -> None:
        observed, flows = self._observer(0, step, vectors, is_wanted=True)
        self._sub_problem.append(Entry(step, None, observed, None, flows))

    def at(self, times: Array) -> list[Values]:
        """The values of each species at those times, which must be after 0."""
        rows, species = [], self._derivatives
        for entry, theta in filter(None, (self._sub_problem.locate(t, 0.0) for t in times.tolist())):
            assert entry.observed is not None
            rows.append(value_weights(np.array([theta]), self._order)[0] @ entry.observed)
        values, names = np.array(rows), self._names + outflow_columns(self._boundaries, species)
        if self._boundaries:
            derivatives = [
                species[species_and_quantity(name, species)[0]] for name in self._boundaries + self._sinks
            ]
            flows = SubProblemOutflows(self._sub_problem, derivatives, self._memories)(0.0, times)
            values = np.hstack([values, flows[:, :, : len(self._boundaries)].reshape(len(times), -1)])
        each = []
        for one in species:
            own = [index for index, name in enumerate(names) if species_and_quantity(name, species)[0] == one]
            of_u = [
                index for index in own if index < len(self._names) and is_value_of_u(names[index], species)
            ]
            flowing = [index for index in own if index >= len(self._names)]
            outflows, rates = np.split(values[:, flowing], 2, axis=1)
            each.append(Values(values[:, of_u], outflows, rates, [names[index] for index in of_u + flowing]))
        return each
