"""All that the stepping sees of space.

Arrays hold a row per time and a column per locally owned coefficient, or per vector of a reduced basis.
Species take turns along a row. A row stands for a function, such as M^-1 A u, and never for a load vector.
Every method is collective and returns the same scalars on all ranks.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from app.problem.times import Array, Times
from app.stepping.barriers.parameters import Comparison
from app.stepping.collocation import Collocation
from app.stepping.step_equations import Grouping, StepEquations

ROUNDING = 4e-15
# Rounding in L acts as a reaction of up to 1.2e-16 of its diagonal, as measured in 1D to 3D. The watchdog
# holds rounding to a twentieth of the bound, so this keeps it to a half.
LEAK = 1.2e-17

# By the index of a space operator: what a Jacobian adds to it. The last operator has no memory, so the
# slope of g is under the key -1.
type Slopes = dict[int, Array]
# By the index of a space operator with a memory k: the rows of k * dU, which it acts on in place of U.
type Convolutions = Mapping[int, Array]


class Space(Protocol):
    """The operators L_i and the norm, as they act on rows."""

    row_length: int  # over all ranks

    def solve(self, step: StepEquations, load: Array, targets: Array) -> Array:
        """Y and its images, for which a linear step's left side is the load, to within a target per row."""

    def norms(self, rows: Array, scales: Array) -> Array:
        """The norm of each row. Only the largest norm / scale needs to be sharp. NaN counts as infinite."""

    def quick_norms(self, rows: Array) -> Array:
        """A cheap approximation to the norm of each row. No bound rests on it."""

    def ceilings(self, rows: Array) -> Array:
        """A cheap upper bound on the norm of each row."""

    def sizes(self, rows: Array) -> Array:
        """The size of each row in the user's norm, which `norms` may overstate."""


class Stages(Protocol):
    """Solves a nonlinear step to rounding, with a slope of g for each collocation point."""

    is_cheap: bool  # whether that costs no more than a few iterations of an `Iteration`
    local_rates: Array  # about the diagonal of L

    def solve(self, step: StepEquations, load: Array, slopes: Slopes) -> Array:
        """Y and its images, for which the step's left side with those slopes is the load."""


class Iterate(NamedTuple):
    """A nonlinear step's solution so far, at the collocation points, and what it leaves of the load."""

    times: Times
    u: Array
    w: Convolutions
    defect: Array


class Iteration(Protocol):
    """Solves a nonlinear step to a given accuracy, with one Jacobian for many iterations and steps."""

    def correction(
        self, step: StepEquations, at: Iterate, targets: Array, radius: float, guess: Array | None
    ) -> Array:
        """What to add to Y and its images, for a defect within the targets. `guess` is for the former."""


class Watch(Protocol):
    """A few scalars per time, in the source's units, that move whenever the data do."""

    # The number of equally spaced times in (0, T) at which it is worth looking.
    scan_points: int

    def __call__(self, times: Times) -> Array: ...


class Forcing(Protocol):
    """The source and the Dirichlet data, as rows at given times."""

    @property
    def watches(self) -> Sequence[Watch]: ...

    def source(self, times: Times, accuracy: Array) -> Array:
        """A new array of f, with the boundary data folded in: a row per time, within its `accuracy`."""

    def lift(self, times: Times) -> Array | None:
        """What Dirichlet data add to the solution; None if there are none."""

    def lift_images(self, times: Times) -> list[Array]:
        """The lift's image under each operator that has a memory. That under any other is in the source."""

    @property
    def without_lift(self) -> Callable[[Array], Array]:
        """A function that takes rows of u, and returns them less the lift of their Dirichlet values."""


class Path(NamedTuple):
    """The solution on one step, Dirichlet data included."""

    method: Collocation
    piece: Times
    start: float
    width: float
    rows: Array  # U at the start, then the increments

    def times(self, theta: Array) -> Times:
        return self.piece._replace(offsets=self.start + np.maximum(self.width * theta, 1e-307))


class Nonlinearity(Protocol):
    """g(t, u) on rows of finite element coefficients. It includes L's change from frozen coefficients."""

    # The least width, as a norm, of the features of g that the solution has met. Infinite if there is none.
    @property
    def narrowest(self) -> float: ...

    norm_of_one: float  # turns a nodal value into a norm

    # Whether g at a node depends on that one value of u alone.
    is_nodal: bool
    # Whether g is the same function of u all the way from one breakpoint to the next.
    is_autonomous: bool
    # Whether it is also a polynomial of low degree, with no feature that could hide between samples.
    is_plain: bool

    # The operators with a memory whose coefficients change. Without their `Convolutions`, u stands in.
    remembered: list[int]

    def values(self, times: Times, u: Array, accuracy: Array, w: Convolutions | None = None) -> Array: ...

    def jacobians(self, times: Times, u: Array, radius: float, w: Convolutions | None = None) -> Slopes:
        """The Jacobian at each time, in the form that the space's solvers take."""

    def nodal_jacobians(self, slopes: Array) -> Slopes:
        """The same from the slope at each node, if g is nodal."""

    def coefficients(self, times: Times) -> Array | None:
        """Samples of the coefficients of L that change with t, over their sizes; None if there are none."""

    def at_nodes(self, times: Times, u: Array) -> Array:
        """g at each node by itself, which differs from `values` near boundaries and interfaces."""

    def require_finite(self, times: Times, u: Array) -> None: ...

    def least_slope(self, times: Times, u: Array, radius: float) -> float:
        """The least difference quotient of g between u and anything within the radius of it."""

    def rough_slopes(self, times: Times, u: Array, radius: float) -> tuple[float, float]:
        """About `least_slope`, for less work, and a slope that no eigenvalue of the Jacobian is below."""

    def between_samples(self, path: Path, radius: float, barrier: float) -> tuple[Array, float]:
        """What the regular samples miss of g: fractions of the step to sample too, and a least slope."""


class Linearisation(NamedTuple):
    """The eigenproblem -(L + slope) v = rate * S v, where S multiplies each species by its symbol."""

    slope: Array | None  # one row of `Nonlinearity.jacobians`
    symbols: Array  # for each distinct derivative
    is_moving: Array  # a row of truth values; v is 0 where they are false
    lowest: float  # rate that is of interest
    highest: float  # that lambda allows


class Mode(NamedTuple):
    """An eigenvalue with a positive real part, and the magnitudes of its eigenvector as a row."""

    rate: complex
    shape: Array


@dataclass(frozen=True)
class GatheredRounding:
    """L U is summed from step to step, and in tiny cells gathers rounding errors that no residual shows."""

    ceiling: float  # of their effect on u, as a fraction of its size
    effect: Callable[[Array, Array], float]  # by the final time, from U and that sum
    symbol: float  # a residual of this norm changes u by up to 1

    @property
    def may_swamp_solution(self) -> bool:
        """Whether the cells are so tiny that the effect may exceed u itself."""
        return self.ceiling > 1


class Withdrawal(NamedTuple):
    """Samples of a reservoir. At each of the `times`, u jumps in proportion to its concentration then."""

    times: Collection[float]
    concentration: Callable[[Array], float]  # from a row of u
    jump: Array  # for a concentration of 1, and then its image under each operator


@dataclass(frozen=True)
class System:
    """D u + sum_i k_i * d(L_i u) + g(t, u) = f(t), discrete in space. The `Collocation` has D and the k_i.

    With one L and k = 1, that is the paper's equation (1) with a nonlinear term.
    """

    space: Space
    forcing: Forcing
    nonlinearity: Nonlinearity | None
    stages: Stages | None  # None if there is no room, or neither g nor `modes`
    initial: Array
    L_initial: Array  # a row L_i u(0) for each operator
    lam: float  # of L alone
    # The best comparison function, given the least slope of g.
    comparison: Callable[[float], Comparison] = lambda slope: Comparison()
    # By this factor the discrete problem may magnify a residual, where the continuous one cannot.
    amplification: float = 1.0
    # Rounding changes u by up to this fraction of its size: a quick figure, and a sharper one that costs.
    rounding: float = ROUNDING
    sharp_rounding: Callable[[], float] = lambda: ROUNDING
    # Jumps of the data that no formula shows, and that were found in preparing them.
    found_jumps: Sequence[float] = ()
    grouping: Grouping = field(default_factory=Grouping)
    weighing: str = ""  # see `BarrierParameters`
    gathered_rounding: GatheredRounding | None = None
    # The fastest growing modes. None for a linear problem whose growth is too slight to need an estimate.
    modes: Callable[[Linearisation], list[Mode]] | None = None
    # L u without the rounding errors of earlier, larger solutions, from their sum L u and from u.
    renewed: Callable[[Array, Array], Array] = lambda L_u, u: L_u
    # The images of rows under each operator in turn, at a cost. Only stored steps need that.
    images: Callable[[Array], Array] | None = None
    withdrawals: Sequence[Withdrawal] = ()
    is_proven: bool = True  # see `BarrierParameters`
    most_lam: float = math.inf  # whatever the slope of g
    iteration: Iteration | None = None  # if there is a mesh and a g
    # Changes L to what it is just after a breakpoint. From that instant, u and L u, it gives the new L u.
    switch: Callable[[Times, Array, Array], Array] | None = None
