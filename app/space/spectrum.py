"""The constants that the barrier takes from the operator."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.errors import ToleranceError
from app.parallel import greatest, least, summed
from app.problem.problem import Problem
from app.space.linear_solvers import LinearSolver, prefers_direct
from app.space.operators import Operators
from app.space.resolvents import Resolvents
from app.stepping.barrier import growth_factor

_LANCZOS_STEPS = 60
_LANCZOS_RESTARTS = 30
# A steady comparison function takes half of the tolerance, so it has to gain much more than that.
_WORTHWHILE = 30.0
_TAXING_GROWTH = 1e6


def least_eigenvalue(operators: Operators) -> float:
    """Of the symmetric part of A against M, from below."""
    certain = operators.least_reaction - operators.drift_rate
    elements = operators.elements
    if elements.dofs == operators.comm.allreduce(len(operators.boundaries.fixed)):
        return certain
    shift = certain - operators.diffusion_range[0] / elements.domain.diameter**2
    shift -= 1e-9 * abs(certain) + 1e-12 * operators.largest_eigenvalue
    with ExitStack() as resources:
        inverse = _shifted_inverse(operators, shift, resources)
        value, error = _largest_ritz_value(operators, inverse)
    rounding = 2e-16 * operators.largest_eigenvalue
    return max(shift + 1 / (value * (1 + 1e-9) + error) - rounding, certain)


def _shifted_inverse(operators: Operators, shift: float, resources: ExitStack) -> LinearSolver:
    mat = operators.stiffness.mat.copy()
    transposed = mat.transpose(PETSc.Mat())
    resources.callback(mat.destroy)
    resources.callback(transposed.destroy)
    mat.axpy(1.0, transposed)
    mat.scale(0.5)
    mat.axpy(-shift, operators.mass.mat)
    # The decoupled Dirichlet rows only have to be positive.
    fixed = operators.boundaries.fixed + mat.getOwnershipRange()[0]
    mat.zeroRowsColumns(
        fixed, operators.largest_eigenvalue * greatest(operators.comm, operators.mass_diagonal)
    )
    solver = LinearSolver(mat, resources)
    if prefers_direct(operators.elements):
        solver.use_direct(operators.elements, is_symmetric=True)
    else:
        solver.ksp.setType("cg")
        solver.ksp.getPC().setType("gamg")
        solver.ksp.setTolerances(rtol=1e-11, atol=0)
    return solver


def _largest_ritz_value(operators: Operators, inverse: LinearSolver) -> tuple[float, float]:
    """Lanczos in the M inner product: the value, and the distance within which an eigenvalue lies."""
    comm, mass = operators.comm, operators.mass
    # The lowest mode has one sign, so a positive start cannot miss it.
    vector = 1 + 0.1 * np.sin(1e3 * operators.elements.nodes.sum(axis=0) / operators.elements.domain.diameter)
    vector[operators.boundaries.fixed] = 0
    for _ in range(_LANCZOS_RESTARTS):
        basis: list[Any] = []
        projected = np.zeros((_LANCZOS_STEPS, _LANCZOS_STEPS))
        length = _length(operators, vector)
        for k in range(_LANCZOS_STEPS):
            basis.append(vector / length)
            rows = np.array(basis)
            vector = inverse(mass(rows[-1:]))[0]
            vector[operators.boundaries.fixed] = 0
            for _ in range(2):
                parts = summed(comm, rows @ mass(vector[None])[0])
                vector -= parts @ rows
                projected[k, : k + 1] += parts
            length = _length(operators, vector)
            values, vectors = np.linalg.eigh(projected[: k + 1, : k + 1])
            if (error := length * abs(vectors[-1, -1])) <= 1e-8 * values[-1]:
                return float(values[-1]), float(error)
        vector = vectors[:, -1] @ rows
    if error <= 1e-3 * values[-1]:
        return float(values[-1]), float(error)
    raise ToleranceError('the least eigenvalue of the operator did not converge; use solver.norm = "max"')


def _length(operators: Operators, vector: Any) -> float:
    return float(np.sqrt(abs(summed(operators.comm, operators.mass(vector[None]) @ vector)[0])))


def stiffness(problem: Problem, operators: Operators, resolvents: Resolvents) -> float:
    """A k such that a residual of size r, held for ever, gives a max-norm error of at most r / k; or 0.

    lambda = inf c knows nothing of diffusion. Where that has long since settled by the final time, the
    barrier t^-alpha asks for far smaller residuals than needed, and a negative c predicts a growth that never
    comes. If (s + L) psi = 1 and psi >= 0, then L psi >= 1 - s max(psi): a second comparison function.
    """
    reaction, slowest = operators.least_reaction, problem.final_time**-problem.alpha
    needed = _WORTHWHILE * (abs(reaction) + slowest)
    if reaction < 0 and growth_factor(problem.alpha, -reaction, problem.final_time) > _TAXING_GROWTH:
        needed = 0.01 * slowest
    domain = operators.elements.domain
    width = float((domain.upper - domain.lower).min())
    if 30 * operators.diffusion_range[1] / width**2 + operators.drift_rate < needed:
        return 0.0
    one = operators.as_functions(operators.whole_mass(np.ones((1, operators.elements.size))))
    shift = max(0.01 * slowest, 1e-13 * operators.largest_eigenvalue)
    try:
        with ExitStack() as resources:
            solver = resolvents.solver(shift, resources)
            solver.ksp.setTolerances(rtol=1e-9)
            psi = solver(operators.mass(one))
    except ToleranceError:  # the operator is not positive
        return 0.0
    defect = np.abs(one - shift * psi - operators.as_functions(operators.stiffness(psi)))
    comm, peak = operators.comm, greatest(operators.comm, psi)
    if not (peak > 0 and greatest(comm, defect) < 0.01 and least(comm, psi) > -1e-3 * peak):
        return 0.0
    gain = (0.99 - shift * peak) / (1.25 * peak)  # psi may peak between nodes
    return gain if gain > needed else 0.0
