"""`Record`, the internal form of a run's results, which `Solution`, the exports and the report evaluate."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from app.errors import InputError
from app.linear_algebra import by_species
from app.parallel import Comm
from app.problem.columns import column, is_value_of_u, outflow_columns, species_and_quantity
from app.problem.times import Array
from app.results.description import Description
from app.results.outflows import SubProblemOutflows
from app.results.sub_problems import Entry, SubProblem, Vectors, all_steps
from app.results.summary import Summary
from app.stepping.collocation import value_weights
from app.stepping.steps import Residuals, Step


@dataclass(frozen=True)
class Record:
    """The steps of a run with its description, summary and elements (None without a mesh).

    Its methods evaluate the solution at the instants t + offset, and raise InputError outside its time span.
    """

    description: Description
    sub_problems: list[SubProblem]
    summary: Summary
    elements: Any
    comm: Comm
    folder: Path | None
    _latest_read: dict[int, tuple[Entry, Vectors]] = field(default_factory=dict)

    @property
    def steps(self) -> list[Step]:
        return all_steps(self.sub_problems)

    @property
    def size(self) -> float:
        """The largest norm of the solution over all steps; 0 for stores of format 1, which lack it."""
        return max((step.size for step in self.steps), default=0.0)

    @property
    def judged_size(self) -> float:
        """The size that the tolerance refers to; `size` for a run that failed, or of an earlier release."""
        return self.summary["solution_size"] or self.size

    @property
    def residuals(self) -> list[Residuals]:
        return [_kept(entry.residuals) for sub_problem in self.sub_problems for entry in sub_problem.entries]

    @property
    def output_times(self) -> list[float]:
        """The case's output times up to the time that the run has reached."""
        reached = self.summary["reached_time"]
        return [t for t in self.description.output_times if t <= reached] if self.summary["steps"] else []

    def probes(self, t: ArrayLike, offset: ArrayLike = 0.0) -> Array:
        return self.observed(t, offset)[..., : self.description.probe_count]

    def probes_and_means(self, t: ArrayLike) -> Array:
        """The probes and means at the times t, along the last axis. They have the units and error of u."""
        names = [*self.description.probe_names, *self.description.total_names]
        return self.observed(t)[..., [is_value_of_u(name, self.description.species) for name in names]]

    def totals(self, t: ArrayLike, offset: ArrayLike = 0.0) -> dict[str, Array]:
        description = self.description
        values = self.observed(t, offset)[..., description.probe_count :]
        origins, offsets = np.broadcast_arrays(np.asarray(t, dtype=float), np.asarray(offset, dtype=float))
        # Plain times share the origin 0, and so are evaluated at once.
        origins, offsets = np.where(offsets == 0, 0.0, origins), np.where(offsets == 0, origins, offsets)
        count, flowing = len(description.outflow_names), len(description.outflow_derivatives)
        flows = np.zeros((*origins.shape, 2, flowing))
        for origin in np.unique(origins).tolist() if flowing else ():
            here = origins == origin
            flows[here] = sum(of_one(origin, offsets[here]) for of_one in self._outflows)
        for name, value in description.initial_totals.items():
            values[origins + offsets == 0, description.total_names.index(name)] = value
        values = np.concatenate(
            [values, flows[..., 0, :count], flows[..., 1, :count], flows[..., 0, count:]], axis=-1
        )
        names = [
            *description.total_names,
            *outflow_columns(description.outflow_names, description.species),
            *description.sink_names,
        ]
        columns = {name: values[..., index] for index, name in enumerate(names)}
        if description.is_balance:  # where a flux is the rate of an outflow
            for boundary in description.outflow_names:
                species, name = species_and_quantity(boundary, description.species)
                columns[column(species, f"flux_{name}")] = columns[column(species, f"outflow_rate_{name}")]
        return {name: columns[name] for name in description.columns}

    @cached_property
    def _outflows(self) -> list[SubProblemOutflows]:
        derivatives, memories = self.description.outflow_derivatives, self.description.flow_memories
        return [SubProblemOutflows(one, derivatives, memories) for one in self.sub_problems if one.entries]

    def observed(self, t: ArrayLike, offset: ArrayLike = 0.0) -> Array:
        """The probes and then the totals (without outflows) at t + offset, along the last axis."""
        times, offsets = np.broadcast_arrays(np.asarray(t, dtype=float), np.asarray(offset, dtype=float))
        shape, times, offsets, description = times.shape, times.ravel(), offsets.ravel(), self.description
        values = np.zeros((len(times), description.probe_count + len(description.total_names)))
        for extreme in ((times + offsets).argmin(), (times + offsets).argmax()) if len(times) else ():
            self._check_range(times[extreme], offsets[extreme])
        for sub_problem in self.sub_problems:
            indices, theta = sub_problem.locate_all(times, offsets)
            weights, order = value_weights(theta, description.order), np.argsort(indices)
            distinct, firsts = np.unique(indices[order], return_index=True)
            for index, rows in zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False):
                if index >= 0:
                    values[rows] += weights[rows] @ _kept(sub_problem.entries[index].observed)
        return values.reshape(*shape, values.shape[1])

    def vectors(self, t: float, offset: float = 0.0) -> Array:
        """This rank's finite element coefficients at t + offset, with a row per species. Collective."""
        return by_species(self.row(t, offset)[None], len(self.description.species) or 1)[:, 0]

    def row(self, t: float, offset: float = 0.0) -> Array:
        """This rank's coefficients of u at t + offset in one row, with species interleaved. Collective."""
        self._check_range(t, offset)
        parts = []
        for index, sub_problem in enumerate(self.sub_problems):
            if found := sub_problem.locate(t, offset):
                entry, theta = found
                if index not in self._latest_read or self._latest_read[index][0] is not entry:
                    self._latest_read[index] = entry, _kept(entry.read_vectors)()
                weights = value_weights(np.array([theta]), self.description.order)[0]
                parts.append(self._latest_read[index][1].combined(weights))
        return sum(parts[1:], parts[0])

    def bound(self, t: float, offset: float = 0.0) -> float:
        self._check_range(t, offset)
        if not self.description.barrier_parameters.is_proven:
            return math.inf
        return sum(one.bound(self.description.derivative, t, offset) for one in self.sub_problems)

    def _check_range(self, t: float, offset: float) -> None:
        reached = self.summary["reached_time"]
        if not self.summary["steps"]:
            raise InputError("the run ended before its first step, so there is no solution to evaluate")
        if not 0 <= t + offset <= reached + 2 * math.ulp(reached):
            raise InputError(f"t = {t + offset:g} is outside the solution; use 0 to {reached!r}")


def _kept[T](part: T | None) -> T:
    if part is None:
        raise InputError("with output.history = false only the output times are kept; set it to true")
    return part
