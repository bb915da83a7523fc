"""A problem made discrete in space, with or without a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from app.problem.times import Array, Times
from app.space.meshes.numbering import Layout
from app.space.solvers.basis import SharedBasis
from app.stepping.protocols import System

if TYPE_CHECKING:  # these would import DOLFINx
    from app.space.assembly.operators import Operators
    from app.space.measures.measurements import Measurements
    from app.space.reduced_system import ReducedSystem


class Reuse(NamedTuple):
    """What a new discretisation takes over from earlier runs, and which costly parts it may skip."""

    basis: SharedBasis | None = None
    elements: Any = None  # in place of those on the case's own mesh
    lam: float | None = None  # for steps that are not checked, in place of an analysis of the operator
    warns: bool = True  # whether to search for data that the mesh misses
    has_outflows: bool = True
    first_mesh: Any = None  # the domain that adapting starts from, in place of the case's own


FROM_SCRATCH = Reuse()


class Systems(NamedTuple):
    """The semi-discrete problem at full order and, where one is possible, in a reduced basis."""

    full: System
    reduced: "Callable[[], ReducedSystem] | None" = None
    # L U at the end of a step, to rounding, from the step's full-order vectors.
    L_u_end: Callable[[Array], Array] = lambda vectors: vectors[-1]
    has_memories: bool = False  # on any space operator
    is_switched: bool = False  # whether the reduced system changes its operator at breakpoints


@dataclass(frozen=True)
class Discretisation:
    """The systems that the engine steps in time, with the layout and the observations of their solution."""

    systems: Systems
    layout: Layout
    # From coefficient vectors to the probes, then the totals, then the functionals of the outflows.
    observe: Callable[[Array], Array]
    probe_count: int  # of all species
    # The distance from each row to the exact solution at its time.
    errors: Callable[[Array, Times], Array]
    operators: "list[Operators]" = field(default_factory=list)  # of each species, if there is a mesh
    measurements: "Measurements | None" = None
    warnings: list[str] = field(default_factory=list)

    @property
    def elements(self) -> Any:
        return self.operators[0].elements if self.operators else None

    @property
    def total_names(self) -> list[str]:
        return self.measurements.total_names if self.measurements else []

    @property
    def boundary_names(self) -> list[str]:
        """The boundaries that can have an outflow, by the names of their output columns."""
        return self.measurements.boundary_names if self.measurements else []

    @property
    def sink_names(self) -> list[str]:
        """The balance form's columns of what has been withdrawn, trapped and lost to decay."""
        return self.measurements.sink_names if self.measurements else []

    @property
    def has_outflows(self) -> bool:
        return bool(self.measurements and self.measurements.has_outflows)
