"""Puts the parts of a finite element discretisation together."""

from contextlib import ExitStack
from functools import cache, partial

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
from app.space.discretisation import Discretisation, Systems
from app.space.fine_data.data_checks import DataChecks
from app.space.measures.distances import DistanceMeter
from app.space.measures.norms import L2Norm, MaxNorm
from app.space.measures.observables import Observables
from app.space.meshes.building import build_domain
from app.space.meshes.domain import Domain
from app.space.meshes.elements import Elements
from app.space.meshes.numbering import mesh_layout
from app.space.small_system import MOST_SHAPES, SmallSystem
from app.space.solvers.basis import SharedBasis
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.search_space import SearchSpace
from app.space.solvers.stage_solver import stage_solver
from app.space.solvers.step_solver import StepSolver
from app.space.stability.analysis import Analysis, Stability
from app.stepping.protocols import System


def discretise_mesh(
    problem: Problem, comm: Comm, resources: ExitStack, shared: SharedBasis | None
) -> Discretisation:
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not real and double precision; install the real build of DOLFINx")
    elements = Elements(domain_of(problem, comm), problem.case.mesh.degree)
    operators = build_operators(problem, elements, resources, warns=True)
    loads, resolvents = build_loads(problem, operators), build_resolvents(problem, operators)
    systems = build_systems(problem, operators, loads, resolvents, shared)
    probes = problem.case.output.probes
    observables = Observables(operators, loads, probes, partial(resolvents.adjoint, shared=shared))
    meter = cache(partial(DistanceMeter, operators, problem.case.solver.norm))
    return Discretisation(
        systems,
        mesh_layout(elements),
        observables,
        observables.prescribed,
        len(probes),
        observables.total_names,
        lambda rows, times: meter().errors(rows, times),
        operators,
        [*elements.domain.warnings, *operators.data_checks.warnings],
        observables.outflows,
        observables.initial_totals,
    )


def domain_of(problem: Problem, comm: Comm) -> Domain:
    words = {word for condition in problem.conditions for word in condition.on}
    return build_domain(
        problem.case.mesh, problem.folder, words, comm, problem.check_dimension, problem.planes
    )


def build_operators(problem: Problem, elements: Elements, resources: ExitStack, warns: bool) -> Operators:
    """Without `warns`, the search for data that the mesh misses is skipped."""
    return Operators(
        elements,
        Coefficients(Regions(problem.material, problem.regions, elements), elements),
        Boundaries(problem.conditions, elements),
        DataChecks(elements, problem.final_time, warns),
        resources,
    )


def build_loads(problem: Problem, operators: Operators) -> Loads:
    norm_of_one = operators.l2_norm_of_one if problem.case.solver.norm == "l2" else 1.0
    forcing = Forcing(operators.comm, operators.elements.size, problem.alpha, problem.final_time, norm_of_one)
    return Loads(operators, problem.points, forcing)


def build_resolvents(problem: Problem, operators: Operators) -> Resolvents:
    return Resolvents(operators, problem.derivative.pace(problem.final_time), problem.case.solver.petsc)


def build_systems(
    problem: Problem,
    operators: Operators,
    loads: Loads,
    resolvents: Resolvents,
    shared: SharedBasis | None = None,
    like: System | None = None,
) -> Systems:
    """`like` is a system on the same mesh whose constants will do."""
    elements, is_l2 = operators.elements, problem.case.solver.norm == "l2"
    nonlinearity, initial = loads.nonlinearity(), loads.initial()
    analysis = Analysis(operators, resolvents, problem.derivative, problem.final_time)
    if like:
        stability = Stability(L2Norm(operators) if is_l2 else MaxNorm(elements), like.lam)
    elif is_l2:
        stability = analysis.in_l2_norm(nonlinearity is not None)
    else:
        stability = analysis.in_max_norm(MaxNorm(elements))
    long = System(
        StepSolver(operators.comm, SearchSpace(operators, resolvents), stability.norm, elements.dofs),
        loads.forcing,
        nonlinearity,
        stage_solver(operators) if nonlinearity else None,
        initial,
        operators.as_functions(operators.stiffness(initial[None]))[0],
        stability.lam,
        stability.comparison,
        stability.amplification,
        *analysis.rounding(),
        sorted(loads.forcing.found_jumps),
    )
    if nonlinearity or not loads.forcing.is_separable or loads.forcing.shape_count > MOST_SHAPES:
        return Systems(long)

    def operated_end(vectors: Array) -> Array:
        u = loads.forcing.without_lift(vectors[:1] + vectors[1:2])
        return operators.refined(vectors[-1:].copy(), u, operators.stiffness(u))[0]

    small = partial(SmallSystem, long, loads.forcing, operators, resolvents, stability.norm, shared)
    return Systems(long, cache(small), operated_end)
