"""Keeps the accepted steps, in memory or in a results folder."""

import math
from bisect import bisect_left
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

from app.parallel import on_root
from app.problem.balance_form import warnings_on_form
from app.problem.problem import Problem
from app.results.description import Adaptation, Description, fingerprints, resolved_case, versions
from app.results.exports import write_json
from app.results.folder import STORE
from app.results.record import Record
from app.results.store import journal
from app.results.store.store import Store
from app.results.sub_problems import Entry, SubProblem, Vectors, all_steps
from app.results.summary import summarise
from app.runs.observing import Observer
from app.runs.resuming import may_keep_steps, require_same_case
from app.space.discretisation import Discretisation
from app.space.meshes.numbering import mesh_arrays
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.settings import IntegrationSettings
from app.stepping.splitting import sub_settings, sub_weights
from app.stepping.steps import Residuals, Step


class Recorder:
    """Holds the steps of the attempt in progress, and the `settings` that they rest on. Collective."""

    def __init__(
        self,
        problem: Problem,
        discretisation: Discretisation,
        settings: IntegrationSettings,
        folder: Path | None,
        adaptation: Adaptation | None,
    ) -> None:
        self.problem, self.discretisation, self._folder = problem, discretisation, folder
        layout, elements, output = discretisation.layout, discretisation.elements, problem.case.output
        self._comm = layout.comm
        self.store = Store(folder, layout, settings.method.order) if folder else None
        self._mesh = mesh_arrays(elements, layout) if folder and elements else {}
        digest = sha256(b"".join(array.tobytes() for array in self._mesh.values())).hexdigest()
        self._mesh_print = {"mesh": self._comm.bcast(digest)} if folder else {}
        if folder and elements and (adaptation or elements.domain.regions or elements.domain.facet_tags):
            from app.space.meshes.whole import gathered, tag_arrays

            self._mesh |= tag_arrays(whole) if (whole := gathered(elements)) else {}
        self.settings, weights = settings, sub_weights(settings, [])
        self.description = Description(
            problem.alpha,
            problem.final_time,
            settings.method.order,
            elements.domain.dimension if elements else 0,
            layout.dofs,
            settings.parameters,
            settings.options.tolerance,
            warnings_on_form(problem.case, problem.species)
            + discretisation.warnings
            + (adaptation.warnings if adaptation else []),
            [one.breakpoints[0] for one in sub_settings(settings, weights)],
            weights,
            problem.output_times,
            discretisation.probe_count,
            discretisation.total_names,
            resolved_case(problem),
            fingerprints(problem, problem.final_time) | self._mesh_print if folder else {},
            versions() if folder else {},
            [list(term) for term in problem.derivatives[0].lower],
            discretisation.boundary_names if discretisation.has_outflows else [],
            discretisation.measurements.initial_totals if discretisation.measurements else {},
            adaptation,
            problem.name,
            {one.name: [list(term) for term in one.derivative.terms] for one in problem.species if one.name},
            discretisation.sink_names if discretisation.has_outflows else [],
            problem.flow_memories or [],
        )
        # The error against an exact solution is measured afterwards, on every step.
        self._keeps_vectors = output.history or bool(problem.exact_solutions)
        self._keeps_details = output.history or output.report
        self.sub_problems: list[SubProblem] = []
        self._observer = Observer(discretisation, settings)

    @property
    def steps(self) -> list[Step]:
        return all_steps(self.sub_problems)

    def start(self, parameters: BarrierParameters) -> None:
        """Discards any steps so far, and begins again under those barrier parameters."""
        self._assume(parameters)
        self._observer = Observer(self.discretisation, self.settings)
        self.sub_problems = [SubProblem(start) for start in self.description.sub_problem_starts]
        if self.store:
            self.store.create(self.description, self._mesh)
            self._announce()

    def resume(self) -> None:
        """Takes over the stored steps if their barrier still holds. Raises first if the case differs."""
        assert self._folder and self.store
        path = self._folder / STORE / journal.NAME
        contents = on_root(self._comm, lambda: journal.read(path) if path.exists() else None)
        if contents is None:
            return self.start(self.settings.parameters)
        stored = contents.description
        require_same_case(
            stored, self.description, fingerprints(self.problem, stored.final_time) | self._mesh_print
        )
        if not may_keep_steps(contents, self.settings):
            return self.start(self.settings.parameters)
        # The order that "auto" gives may have changed since.
        self.settings = replace(self.settings, method=self.settings.method.with_order(stored.order))
        self.store = Store(self._folder, self.discretisation.layout, stored.order)
        # The stored steps rest on the stored barrier. A new one may differ, if only in its last digits.
        self._assume(stored.barrier_parameters)
        self.description = replace(
            self.description,
            given_tolerance=stored.given_tolerance,
            order=stored.order,
            sub_problem_weights=sub_weights(self.settings, stored.sub_problem_weights),
        )
        contents.description = self.description
        self._observer = Observer(self.discretisation, self.settings)
        self.sub_problems = self.store.reopen(contents, self._mesh, self._observed_again)
        return self._announce()

    def record(self, sub_problem: int, step: Step, vectors: Vectors, residuals: Residuals) -> None:
        is_shown = self._keeps_vectors or self._holds_output_time(step)
        observed, flows = self._observer(sub_problem, step, vectors, is_shown or self._keeps_details)
        entry = Entry(step, residuals if self._keeps_details else None, observed, None, flows)
        if self.store:
            # A few steps take less room than their basis.
            kept = vectors if self._keeps_vectors or not is_shown else Vectors(vectors.whole())
            entry = self.store.append(sub_problem, entry, kept if is_shown else None)
        elif is_shown:
            entry = entry._replace(read_vectors=lambda: vectors)
        self.sub_problems[sub_problem].append(entry)

    def as_record(self) -> Record:
        """The steps so far, with a summary of what they show by themselves."""
        summary = summarise(self.description, self.sub_problems, "ok", None, self._comm.size)
        elements = self.discretisation.elements
        return Record(self.description, self.sub_problems, summary, elements, self._comm, self._folder)

    def _observed_again(self, sub_problem: int, entry: Entry, vectors: Vectors) -> Entry:
        """A stored entry with its outflows taken afresh, as their test function depends on final_time."""
        observed, flows = self._observer(sub_problem, entry.step, Vectors(vectors.whole()), True)
        return entry._replace(observed=observed, flows=flows)

    def _assume(self, parameters: BarrierParameters) -> None:
        self.settings, case = replace(self.settings, parameters=parameters), self.description.case
        case = case | {"solver": case["solver"] | {"tolerance": parameters.tolerance}}
        self.description = replace(self.description, barrier_parameters=parameters, case=case)

    def _holds_output_time(self, step: Step) -> bool:
        times = self.description.output_times
        index = bisect_left(times, step.start, key=lambda t: t - step.breakpoint)
        is_first = step.breakpoint + step.start == 0
        return any(
            step.start < t - step.breakpoint <= step.end + 2 * math.ulp(t) or (is_first and t == 0)
            for t in times[index : index + 2]
        )

    def _announce(self) -> None:
        """Writes case.json and a summary that says "interrupted", for a run that is killed outright."""
        summary = summarise(self.description, self.sub_problems, "interrupted", None, self._comm.size)

        def write() -> None:
            assert self._folder
            write_json(self._folder / "case.json", self.description.case)
            write_json(self._folder / "summary.json", summary)

        on_root(self._comm, write)
