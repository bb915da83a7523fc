"""The parts of a finite element discretisation that each species has for itself."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from app.parallel import Resources
from app.problem.equations import Species
from app.problem.freezing import Instant
from app.problem.problem import Problem
from app.problem.times import Array
from app.space.assembly.boundaries import Boundaries
from app.space.assembly.changes import extreme_times
from app.space.assembly.coefficients import Coefficients
from app.space.assembly.data_assembly import Loads
from app.space.assembly.forcing import Forcing
from app.space.assembly.operators import Operators
from app.space.assembly.regions import Regions
from app.space.assembly.reservoirs import ReservoirBorder
from app.space.assembly.subdomains import Subdomain
from app.space.assembly.variation import Variation, changes_of
from app.space.discretisation import Reuse
from app.space.fine_data.data_checks import DataChecks
from app.space.measures.changing_fluxes import ChangingFluxes
from app.space.measures.measurements import Measured
from app.space.measures.norms import MaxNorm
from app.space.measures.observables import Observables
from app.space.meshes.elements import Elements
from app.space.solvers.resolvents import Resolvents
from app.space.stability.analysis import Analysis, Stability


class SpeciesParts:
    """One species' `operators`, with frozen coefficients, and the `variation` of the true ones from them."""

    def __init__(
        self,
        problem: Problem,
        index: int,
        elements: Elements,
        state: Sequence[float],
        resources: ExitStack,
        border: ReservoirBorder,
        reuse: Reuse,
    ) -> None:
        """`state` has a value of each species, at which coefficients that depend on u are frozen."""
        self._problem, self._index, self._elements, self._reuse = problem, index, elements, reuse
        self._border = border
        self.species: Species = (species := problem.species[index])
        as_solved, final_time = partial(problem.as_solved, species=index), problem.final_time
        self.regions = Regions(species, problem.names, elements).changed(as_solved)
        times = extreme_times(species, elements, state, final_time) if species.changing_fields else [0.0]
        self._instants = [Instant(time, state) for time in times]
        frozen, boundaries = self._instants[0], Boundaries(species.conditions, elements)
        self.operators = self._operators(frozen, boundaries, reuse.warns, resources)
        changes = changes_of(self.operators, self.regions.materials, frozen)
        has_changes = changes or any(reservoir.clearance.varies_in_time for reservoir in species.reservoirs)
        self.variation = (
            Variation(self.operators, index, changes, frozen, final_time) if has_changes else None
        )
        self.resolvents = self._resolvents(self.operators)

    def make_loads(self, subdomains: list[Subdomain], norm_of_one: float) -> Loads:
        elements, species, final_time = self._elements, self.species, self._problem.final_time
        forcing = Forcing(elements.comm, elements.size, species.derivative.alpha, final_time, norm_of_one)
        if self.variation:
            self.variation.watch(forcing.watched)
        return Loads(self.operators, subdomains, species.points, forcing)

    def measured(self, loads: Loads) -> Measured:
        reuse, variation = self._reuse, self.variation
        adjoint = partial(self.resolvents.adjoint, shared=reuse.basis) if reuse.has_outflows else None
        observables = Observables(
            self.operators, loads, self._problem.case.output.probes, adjoint, self._problem.flow_memories
        )
        boundaries = list(observables.boundaries.values())
        changing = ChangingFluxes(self.operators, variation, self._index, boundaries) if variation else None
        return Measured(self.species.name, observables, changing)

    def duals(self, observables: Observables, shifts: list[float], weights: Array) -> dict[float, Array]:
        """Adjoint solutions by shift, near `shifts`, for weighted sums of probes, means and outflows."""
        tests = observables.outflows.tests if observables.outflows else np.empty((0, self._elements.size))
        tests = tests[: len(observables.boundaries)]
        of_values, of_outflows = np.split(weights, [weights.shape[1] - len(tests)], axis=1)
        duals = self.resolvents.transposed(shifts, observables.goal_loads(of_values))
        duals[min(duals)] += of_outflows @ tests / (min(duals) * observables.volume)
        return duals

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.operators, self.resolvents, self.species.derivative, self._problem.final_time)

    def worst_stability(self, norm: MaxNorm) -> tuple[Stability, float]:
        """The constants of the bound over the whole run, and the factor by which A grows in it.

        Where coefficients change with t, their worst extreme counts, and no comparison function does.
        """
        if not self.variation or self._problem.field_without_bound:
            return self.analysis.in_max_norm(norm), 1.0
        lam, amplification, stiffest = np.inf, 1.0, 0.0
        for instant in self._instants:
            with Resources() as resources:
                boundaries = Boundaries(list(map(instant.condition, self.species.conditions)), self._elements)
                operators = self._operators(instant, boundaries, False, resources)
                analysis = replace(self.analysis, operators=operators, resolvents=self._resolvents(operators))
                own = analysis.in_max_norm(norm)
            lam, amplification = min(lam, own.lam), max(amplification, own.amplification)
            stiffest = max(stiffest, operators.largest_eigenvalue)
        return Stability(norm, lam, amplification=amplification), stiffest / self.operators.largest_eigenvalue

    def _operators(
        self, instant: Instant, boundaries: Boundaries, warns: bool, resources: ExitStack
    ) -> Operators:
        elements, problem = self._elements, self._problem
        coefficients = Coefficients(
            self.regions.changed(instant.material),
            elements,
            self.species.is_mobile,
            problem.memories,
            problem.final_time,
        )
        checks = DataChecks(elements, self._problem.final_time, warns)
        return Operators(
            elements, coefficients, boundaries, self._border, checks, problem.case.is_balance, resources
        )

    def _resolvents(self, operators: Operators) -> Resolvents:
        slowest = self.species.derivative.symbol_at(self._problem.final_time)
        return Resolvents(operators, [slowest], self._problem.case.solver.petsc)
