"""Puts the parts of a finite element discretisation together."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from app.errors import InputError
from app.parallel import Comm
from app.problem.problem import Problem
from app.space import comparison, spectrum
from app.space.discretisation import Discretisation
from app.space.domain import build_domain
from app.space.elements import Elements
from app.space.gauge import Gauge
from app.space.layout import mesh_layout
from app.space.loads import Loads
from app.space.norms import L2Norm, MaxNorm
from app.space.observables import Observables
from app.space.operators import Operators
from app.space.resolvents import Resolvents
from app.space.step_solver import StepSolver
from app.stepping.protocols import System

# That reaction is up to 3e-17 of the largest eigenvalue, as measured in 1D to 3D. The engine holds rounding
# to a twentieth of the bound, so this keeps it to a half.
_LEAK = 3e-18


def discretise_mesh(problem: Problem, comm: Comm, resources: ExitStack) -> Discretisation:
    if PETSc.ScalarType is not np.float64:
        raise InputError("this PETSc is not real and double precision; install the real build of DOLFINx")
    elements = Elements(build_domain(problem, comm), problem.case.mesh.degree)
    operators = Operators(problem, elements, resources)
    observables = Observables(operators, problem.case.output.probes)
    gauge = cache(partial(Gauge, operators, problem.case.solver.norm))
    return Discretisation(
        build_system(problem, operators),
        mesh_layout(elements),
        observables,
        observables.prescribed,
        len(problem.case.output.probes),
        observables.total_names,
        lambda rows, times: gauge().errors(rows, times),
        operators,
    )


def build_system(problem: Problem, operators: Operators, like: System | None = None) -> System:
    """`like` is a system on the same mesh whose constants will do."""
    loads, resolvents = Loads(problem, operators), Resolvents(problem, operators)
    nonlinearity, initial = loads.nonlinearity(), loads.initial()
    is_l2 = problem.case.solver.norm == "l2"
    space = StepSolver(operators, resolvents, L2Norm(operators) if is_l2 else MaxNorm(operators.elements))
    operated = operators.as_functions(operators.stiffness(initial[None]))[0]
    with_constants = partial(System, space, loads.forcing, nonlinearity, initial, operated)
    if like:
        return with_constants(like.lam)
    if is_l2:
        system = with_constants(spectrum.least_eigenvalue(operators))
    else:
        system = with_constants(
            comparison.least_rate(problem, operators, resolvents),
            comparison.stiffness(problem, operators, resolvents),
            comparison.amplification(operators),
        )
    if operators.boundaries.has_fixed_nodes:
        return system
    # With nothing to hold u, the rounding errors in A act as a small reaction for the whole time.
    slowest = max(system.lam, system.stiffness, 0.0) + problem.final_time**-problem.alpha
    return replace(system, rounding=system.rounding + _LEAK * operators.largest_eigenvalue / slowest)
