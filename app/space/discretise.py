"""Makes a problem discrete in space."""

from contextlib import ExitStack
from typing import TYPE_CHECKING

from app.parallel import Comm
from app.problem.problem import Problem
from app.space.discretisation import Discretisation
from app.space.solvers.basis import SharedBasis
from app.space.without_mesh import discretise_point

if TYPE_CHECKING:
    from app.space.meshes.domain import Domain


def discretise(
    problem: Problem,
    comm: Comm,
    resources: ExitStack,
    shared: SharedBasis | None = None,
    domain: "Domain | None" = None,
) -> Discretisation:
    """Its PETSc objects live until `resources` is closed. Without a mesh, DOLFINx is never imported.

    `domain` takes the place of the case's own mesh.
    """
    if problem.case.mesh.shape == "point":
        return discretise_point(problem, comm)
    from app.space.finite_elements import Parts, domain_of
    from app.space.meshes.elements import Elements

    elements = Elements(domain or domain_of(problem, comm), problem.case.mesh.degree)
    return Parts(problem, elements, resources, warns=True, shared=shared).discretisation()
