"""Makes a problem discrete in space."""

from contextlib import ExitStack

from app.parallel import Comm
from app.problem.problem import Problem
from app.space.discretisation import Discretisation
from app.space.solvers.basis import SharedBasis
from app.space.without_mesh import discretise_point


def discretise(
    problem: Problem, comm: Comm, resources: ExitStack, shared: SharedBasis | None = None
) -> Discretisation:
    """Its PETSc objects live until `resources` is closed. Without a mesh, DOLFINx is never imported."""
    if problem.case.mesh.shape == "point":
        return discretise_point(problem, comm)
    from app.space.finite_elements import discretise_mesh

    return discretise_mesh(problem, comm, resources, shared)
