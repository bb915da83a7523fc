"""The inverse problem that a case's [fit] table states, checked against its data before any solve."""

import json
from hashlib import sha256
from typing import Any

import numpy as np

from app.errors import InputError
from app.parallel import Comm, Resources
from app.problem.columns import outflow_columns, probe_columns, species_and_quantity
from app.problem.overrides import dotted
from app.problem.problem import Problem
from app.problem.times import Array
from app.problem.validation import validated_fit
from app.results.description import fingerprints, resolved_case
from app.space.discretisation import Reuse
from app.space.discretise import discretise
from app.studies.fit.measurements import Measurements, results_in
from app.studies.fit.unknowns import Unknowns


class Experiment:
    """The tables of measurements that set the same keys of the case, and so are modelled by one solve."""

    def __init__(
        self, overrides: dict[str, Any], tables: list[Measurements], problem: Problem, comm: Comm
    ) -> None:
        self.overrides, self.tables = overrides, tables
        self.times: Array = np.unique(np.concatenate([table.times for table in tables]))
        with Resources() as resources:
            space = discretise(problem, comm, resources, Reuse(lam=0.0, warns=False, has_outflows=False))
        self.first_mesh = problem, space.elements
        self.names = probe_columns(space.probe_count // len(problem.species), problem.names)
        self.names += [
            *space.total_names,
            *(flowing := outflow_columns(space.boundary_names, problem.names) + space.sink_names),
        ]
        self.needed = set[str]()
        for table in tables:
            self.needed |= results_in(table.formula(problem, self.names)) | table.mentioned(self.names)
        has_fluxes = any(
            species_and_quantity(name, problem.names)[1].startswith("flux_") for name in self.needed
        )
        self.has_outflows = not self.needed.isdisjoint(flowing) or (has_fluxes and problem.case.is_balance)
        # What passes a boundary depends on the layer beside it, and in 1D it is cheap to resolve every layer.
        is_of_layers = (self.has_outflows or has_fluxes) and space.elements.domain.dimension == 1
        self.adapts_to = "field" if is_of_layers else "probes"


class InverseProblem:
    """The unknowns of a fit and its tables of data, grouped into experiments. `comm` is that of one solve."""

    def __init__(self, problem: Problem, comm: Comm) -> None:
        spec, self.problem = validated_fit(problem.tables.get("fit"), problem.scope), problem
        self.unknowns = unknowns = Unknowns(problem, spec.vary)
        groups: dict[str, tuple[dict[str, Any], Problem, list[Measurements]]] = {}
        self.tables: list[Measurements] = []
        for number, data in enumerate(spec.data, 1):
            key, overrides = f"fit.data[{number}]", dotted(data.set)
            if (label := repr(sorted(overrides.items()))) not in groups:
                groups[label] = overrides, self._with(key, overrides), []
            self.tables.append(Measurements.read(key, data, problem.folder, groups[label][1].final_time))
            groups[label][2].append(self.tables[-1])
        rows = sum(len(table.times) for table in self.tables)
        levels = any(not data.sigma for data in spec.data)
        if rows < len(unknowns) + levels:
            raise InputError(
                f"fit: {rows} row(s) cannot determine {len(unknowns)} parameter(s)"
                f"{' and the noise' * levels}; add data, or vary fewer"
            )
        self.experiments = [Experiment(keys, tables, own, comm) for keys, own, tables in groups.values()]
        if not any(experiment.needed for experiment in self.experiments):
            raise InputError("fit.data[1].model: uses no probe or total, so there is nothing to solve for")
        rest = {name: table for name, table in problem.tables.items() if name not in ("fit", "parameters")}
        sets, parameters = [one.overrides for one in self.experiments], problem.case.parameters
        # The others occur in the models alone, and need no solve of their own.
        self.needs_solve = unknowns.used_in([rest, sets], parameters)
        is_used = self.needs_solve | unknowns.used_in([data.model for data in spec.data], parameters)
        for one in (one for one, used in zip(unknowns.each, is_used, strict=True) if not used):
            raise InputError(f"fit.vary.{one.name}: no formula uses it; use it, or do not vary it")
        for one in (one for one in unknowns.each if all(one.key in keys for keys in sets)):
            raise InputError(f"fit.vary.{one.name}: every table's set overrides it; remove it from either")

    def _with(self, key: str, overrides: dict[str, Any]) -> Problem:
        known = self.problem.case.parameters
        for name in overrides:
            if name.startswith("parameters.") and name.partition(".")[2] not in known:
                raise InputError(f"{key}.set: the case has no {name}; check the name")
        try:
            return self.problem.replace(overrides)
        except InputError as error:
            raise InputError(f"{key}.set: {error}") from None

    def at(self, point: Array, experiment: Experiment | None = None) -> Problem:
        """The problem with the unknowns set to `point`, and the keys that `experiment` sets, if given."""
        keys = self.unknowns.overrides(point) | (experiment.overrides if experiment else {})
        return self.problem.replace(keys)

    @property
    def digest(self) -> str:
        """A SHA-256 of the case and the measurements, to tell on resuming whether they have changed."""
        problem = self.problem
        stated = [resolved_case(problem), fingerprints(problem, problem.final_time), repr(self.unknowns.each)]
        digest = sha256(json.dumps(stated, sort_keys=True).encode())
        for table in self.tables:
            digest.update(repr([table.spec.model, table.spec.residual, table.spec.set]).encode())
            digest.update(np.array([table.times, table.values, table.sigmas]).tobytes())
        return digest.hexdigest()
