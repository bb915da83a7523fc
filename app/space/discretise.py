"""Makes a problem discrete in space."""

from contextlib import ExitStack

from app.parallel import Comm
from app.problem.problem import Problem
from app.space.discretisation import FROM_SCRATCH, Discretisation, Reuse
from app.space.without_mesh import discretise_point


def discretise(
    problem: Problem, comm: Comm, resources: ExitStack, reuse: Reuse = FROM_SCRATCH
) -> Discretisation:
    """Discretises in space. PETSc objects live until `resources` closes; a point never imports DOLFINx."""
    if problem.case.mesh.shape == "point":
        return discretise_point(problem, comm)
    from app.space.finite_elements import Parts, domain_of, elements_on

    elements = reuse.elements or elements_on(domain_of(problem, comm), problem)
    return Parts(problem, elements, resources, reuse).discretisation()
