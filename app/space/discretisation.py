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
    from app.space.measures.outflows import Outflows
    from app.space.small_system import SmallSystem


class Reuse(NamedTuple):
    """What a discretisation takes over from earlier ones, and what it may leave out."""

    basis: SharedBasis | None = None
    elements: Any = None  # in place of those on the case's own mesh
    lam: float | None = None  # for steps that are not checked, in place of an analysis of the operator
    warns: bool = True  # whether to search for data that the mesh misses
    has_outflows: bool = True


FROM_SCRATCH = Reuse()


class Systems(NamedTuple):
    """The discrete problem in finite element coefficients, and in a small basis if it allows one."""

    long: System
    small: "Callable[[], SmallSystem] | None" = None
    # L U at the end of a step, to rounding, from the step's long vectors.
    operated_end: Callable[[Array], Array] = lambda vectors: vectors[-1]


@dataclass(frozen=True)
class Discretisation:
    """What the engine steps, and how its solution is laid out and observed."""

    systems: Systems
    layout: Layout
    # From coefficient vectors to the probes, then the totals, then the functionals of the outflows.
    observe: Callable[[Array], Array]
    # What boundary data add to those values; None if nothing.
    prescribed: Callable[[Times], Array | None]
    probe_count: int
    total_names: list[str]
    # The distance from each row to the exact solution at its time.
    errors: Callable[[Array, Times], Array]
    operators: "Operators | None" = None
    warnings: list[str] = field(default_factory=list)
    outflows: "Outflows | None" = None
    # The means and amounts of the true initial value, by name.
    initial_totals: dict[str, float] = field(default_factory=dict)
    boundary_names: list[str] = field(default_factory=list)  # of those that can have an outflow

    @property
    def elements(self) -> Any:
        return self.operators and self.operators.elements
