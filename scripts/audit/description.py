"""What a drawn problem consists of."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# Shapes in space: 1, x / length, 1 in the part and 0 outside, and -1 in the part and 1 outside.
SHAPES = ("one", "ramp", "part", "signs")


@dataclass(frozen=True)
class Switch:
    """size * H(t - time) * ((t - time) / T)^power, as a source of that shape or as data on the left side."""

    time: float
    power: float
    size: float
    shape: str  # one of SHAPES, or "boundary"

    def formula(self, final_time: float) -> str:
        """Its part in t."""
        elapsed = f"(t - {self.time!r})"
        return f"{self.size!r} * H{elapsed} * ({elapsed} / {final_time!r})**{self.power!r}"


@dataclass(frozen=True)
class Grid:
    """A mesh of a box with a corner at the origin, and the cells that form its part."""

    cell: str
    degree: int
    counts: tuple[int, ...]
    sides: tuple[float, ...]
    given_as: str = "shape"  # or "domain", "file"
    pattern: str = "regular"  # or "distorted", "unstructured"
    gradings: tuple[float, ...] = ()  # by axis, the last cell's width over the first's
    shear: float = 0.0  # y moves by this many of its sides, from left to right
    layout: str = "slab"  # of the part; or "stripes", "inclusion", "scattered"
    slab: tuple[int, int] = (0, 1)  # the layers of cells along x that a slab covers


@dataclass(frozen=True)
class Pocket:
    """A negative reaction in the part: `share` of the one that makes u grow as exp(exponent * t / T)."""

    share: float
    exponent: float


@dataclass(frozen=True)
class Drift:
    """speed * (direction + gradient @ (x / sides))."""

    speed: float
    direction: tuple[float, ...]
    gradient: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class NonlinearTerm:
    """g = rate * size * profile(u / size, t / T). A narrow feature or a spell has a centre and a width."""

    profile: str
    rate: float
    centre: float = 0.0
    width: float = 1.0
    is_callable: bool = False


@dataclass
class Draw:
    seed: int
    alpha: float
    final_time: float
    grid: Grid | None = None  # None for a point
    diffusion: float = 1.0  # times the tensor, times 1 + diffusion_slope * x / length
    diffusion_slope: float = 0.0
    tensor: tuple[tuple[float, ...], ...] | None = None
    contrast: float = 1.0  # the part's diffusion over the rest's
    drift: Drift | None = None
    reaction: float = 0.0
    part_reaction: float = 0.0  # added in the part
    pocket: Pocket | None = None  # decides part_reaction, once the matrices are known
    left: str = "dirichlet"
    rest: str = "dirichlet"
    robin: float = 0.0
    initial: dict[str, float] = field(default_factory=dict)  # sizes by shape
    switches: list[Switch] = field(default_factory=list)
    is_black_box: bool = False
    nonlinear: NonlinearTerm | None = None
    is_manufactured: bool = False  # the initial value and the switches then describe the solution
    size: float = 1.0
    relative_tolerance: float = 1e-4
    solver: dict[str, Any] = field(default_factory=dict)
    traits: list[str] = field(default_factory=list)  # in words, for the log

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.grid.cell] if self.grid else 0

    @property
    def length(self) -> float:
        return self.grid.sides[0] if self.grid else 1.0

    @property
    def rate(self) -> float:
        """The reaction that acts over the whole run."""
        return float(self.final_time**-self.alpha)

    @property
    def kind(self) -> str:
        space = f"{self.grid.cell} {self.grid.degree} as {self.grid.given_as}" if self.grid else "point"
        method = f"{self.solver['strategy']}, {self.solver['norm']}, order {self.solver['order']}"
        return ", ".join([space, f"alpha {self.alpha}", *self.traits, method])
