"""A problem made discrete in space, with or without a mesh."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from app.parallel import Comm
from app.problem.problem import Problem
from app.problem.times import Array, Times
from app.space.meshes.numbering import Layout
from app.stepping.protocols import System

if TYPE_CHECKING:
    from app.space.assembly.operators import Operators


@dataclass(frozen=True)
class Discretisation:
    system: System
    layout: Layout
    # From coefficient vectors to the values of the probes, then of the totals.
    observe: Callable[[Array], Array]
    # What boundary data add to those values; None if nothing.
    prescribed: Callable[[Times], Array | None]
    probe_count: int
    total_names: list[str]
    # The distance from each row to the exact solution at its time.
    errors: Callable[[Array, Times], Array]
    operators: "Operators | None" = None
    warnings: list[str] = field(default_factory=list)

    @property
    def elements(self) -> Any:
        return self.operators and self.operators.elements


def discretise(problem: Problem, comm: Comm, resources: ExitStack) -> Discretisation:
    """Its PETSc objects live until `resources` is closed. Without a mesh, DOLFINx is never imported."""
    if problem.case.mesh.shape == "point":
        from app.space.without_mesh import discretise_point

        return discretise_point(problem, comm)
    from app.space.finite_elements import discretise_mesh

    return discretise_mesh(problem, comm, resources)
