"""Puts the parts of a finite element discretisation together."""

from contextlib import ExitStack
from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import Comm
from app.problem.problem import Problem
from app.space.assembly.data_assembly import Loads
from app.space.assembly.operators import Operators
from app.space.discretisation import Discretisation
from app.space.measures.distances import Gauge
from app.space.measures.norms import L2Norm, MaxNorm
from app.space.measures.observables import Observables
from app.space.meshes.domain import build_domain
from app.space.meshes.elements import Elements
from app.space.meshes.numbering import mesh_layout
from app.space.solvers.resolvents import Resolvents
from app.space.solvers.step_solver import StepSolver
from app.space.stability.analysis import Analysis, Stability
from app.stepping.protocols import System


def discretise_mesh(problem: Problem, comm: Comm, resources: ExitStack) -> Discretisation:
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not real and double precision; install the real build of DOLFINx")
    elements = Elements(build_domain(problem, comm), problem.case.mesh.degree)
    operators = Operators(problem, elements, resources)
    observables = Observables(operators, problem.case.output.probes)
    gauge = cache(partial(Gauge, operators, problem.case.solver.norm))
    system = build_system(problem, operators)
    return Discretisation(
        system,
        mesh_layout(elements),
        observables,
        observables.prescribed,
        len(problem.case.output.probes),
        observables.total_names,
        lambda rows, times: gauge().errors(rows, times),
        operators,
        [*elements.domain.warnings, *operators.warnings],
    )


def build_system(problem: Problem, operators: Operators, like: System | None = None) -> System:
    """`like` is a system on the same mesh whose constants will do."""
    loads, resolvents = Loads(problem, operators), Resolvents(problem, operators)
    nonlinearity, initial = loads.nonlinearity(), loads.initial()
    is_l2, mesh = problem.case.solver.norm == "l2", problem.case.mesh
    domain = operators.elements.domain
    sides = (domain.upper - domain.lower) / mesh.cells if mesh.cells else None
    analysis = Analysis(operators, resolvents, problem.alpha, problem.final_time, sides)
    if like:
        stability = Stability(L2Norm(operators) if is_l2 else MaxNorm(operators.elements), like.lam)
    elif is_l2:
        stability = analysis.in_l2_norm(nonlinearity is not None)
    else:
        stability = analysis.in_max_norm(MaxNorm(operators.elements))
    return System(
        StepSolver(operators, resolvents, stability.norm),
        loads.forcing,
        nonlinearity,
        initial,
        operators.as_functions(operators.stiffness(initial[None]))[0],
        stability.lam,
        stability.comparison,
        stability.amplification,
        *analysis.rounding(),
    )
