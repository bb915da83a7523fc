"""Puts the parts of a finite element discretisation together."""

from contextlib import ExitStack
from functools import cache, cached_property, partial

import numpy as np
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import Comm
from app.problem.problem import Problem
from app.problem.times import Array
from app.space.assembly.boundaries import Boundaries
from app.space.assembly.coefficients import Coefficients
from app.space.assembly.data_assembly import Loads
from app.space.assembly.forcing import Forcing
from app.space.assembly.operators import Operators
from app.space.assembly.regions import Regions
from app.space.discretisation import Discretisation, Reuse, Systems
from app.space.fine_data.data_checks import DataChecks
from app.space.measures.distances import DistanceMeter
from app.space.measures.norms import L2Norm, MaxNorm
from app.space.measures.observables import Observables
from app.space.meshes.building import build_domain
from app.space.meshes.domain import Domain
from app.space.meshes.elements import Elements
from app.space.meshes.numbering import mesh_layout
from app.space.small_system import MOST_SHAPES, SmallSystem
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.search_space import SearchSpace
from app.space.solvers.stage_solver import stage_solver
from app.space.solvers.step_solver import StepSolver
from app.space.stability.analysis import Analysis, Stability
from app.stepping.protocols import System


def domain_of(problem: Problem, comm: Comm) -> Domain:
    """The mesh that the case gives, or that adapting starts from."""
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not real and double precision; install the real build of DOLFINx")
    words = {word for condition in problem.conditions for word in condition.on}
    return build_domain(
        problem.case.mesh, problem.folder, words, comm, problem.check_dimension, problem.planes
    )


class Parts:
    """A problem on some elements."""

    def __init__(self, problem: Problem, elements: Elements, resources: ExitStack, reuse: Reuse) -> None:
        self._problem, self.elements, self._reuse = problem, elements, reuse
        self._regions = Regions(problem.material, problem.regions, elements)
        self.operators = operators = Operators(
            elements,
            Coefficients(self._regions, elements),
            Boundaries(problem.conditions, elements),
            DataChecks(elements, problem.final_time, reuse.warns),
            resources,
        )
        self._is_l2 = problem.case.solver.norm == "l2"
        norm_of_one = operators.l2_norm_of_one if self._is_l2 else 1.0
        forcing = Forcing(elements.comm, elements.size, problem.alpha, problem.final_time, norm_of_one)
        self.loads = Loads(operators, problem.points, forcing)
        slowest = problem.derivative.pace(problem.final_time)
        self._resolvents = Resolvents(operators, slowest, problem.case.solver.petsc)

    def discretisation(self) -> Discretisation:
        systems, observables, options = self.systems, self._observables, self._problem.case
        meter = cache(partial(DistanceMeter, self.operators, options.solver.norm))
        return Discretisation(
            systems,
            mesh_layout(self.elements),
            observables,
            observables.prescribed,
            len(options.output.probes),
            observables.total_names,
            lambda rows, times: meter().errors(rows, times),
            self.operators,
            [
                *self.elements.domain.warnings,
                *self._regions.warnings,
                *self.operators.data_checks.warnings,
                *observables.warnings,
            ],
            observables.outflows,
            observables.initial_totals,
            observables.boundary_names,
        )

    def duals(self, shifts: list[float], weights: Array) -> dict[float, Array]:
        """How a load moves sums of the probes, means and outflows per volume, at about those shifts."""
        assert self._observables.outflows
        observables, tests = self._observables, self._observables.outflows.tests
        of_values, of_outflows = np.split(weights, [weights.shape[1] - len(tests)], axis=1)
        duals = self._resolvents.transposed(shifts, observables.goal_loads(of_values))
        duals[min(duals)] += of_outflows @ tests / (min(duals) * observables.volume)
        return duals

    @cached_property
    def _observables(self) -> Observables:
        adjoint = (
            partial(self._resolvents.adjoint, shared=self._reuse.basis) if self._reuse.has_outflows else None
        )
        return Observables(self.operators, self.loads, self._problem.case.output.probes, adjoint)

    @cached_property
    def systems(self) -> Systems:
        operators, elements, resolvents, forcing = (
            self.operators,
            self.elements,
            self._resolvents,
            self.loads.forcing,
        )
        nonlinearity, initial = self.loads.nonlinearity(), self.loads.initial()
        analysis = Analysis(operators, resolvents, self._problem.derivative, self._problem.final_time)
        if self._reuse.lam is not None:
            stability = Stability(L2Norm(operators) if self._is_l2 else MaxNorm(elements), self._reuse.lam)
        elif self._is_l2:
            stability = analysis.in_l2_norm(nonlinearity is not None)
        else:
            stability = analysis.in_max_norm(MaxNorm(elements))
        long = System(
            StepSolver(operators.comm, SearchSpace(operators, resolvents), stability.norm, elements.dofs),
            forcing,
            nonlinearity,
            stage_solver(operators) if nonlinearity else None,
            initial,
            operators.as_functions(operators.stiffness(initial[None]))[0],
            stability.lam,
            stability.comparison,
            stability.amplification,
            *analysis.rounding(),
            sorted(forcing.found_jumps),
        )
        if nonlinearity or not forcing.is_separable or forcing.shape_count > MOST_SHAPES:
            return Systems(long)

        def operated_end(vectors: Array) -> Array:
            u = forcing.without_lift(vectors[:1] + vectors[1:2])
            return operators.refined(vectors[-1:].copy(), u, operators.stiffness(u))[0]

        small = partial(SmallSystem, long, forcing, operators, resolvents, stability.norm, self._reuse.basis)
        return Systems(long, cache(small), operated_end)
