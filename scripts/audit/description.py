"""What a drawn problem consists of."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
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
    shape: str  # one of SHAPES, "boundary" or "point"
    is_supply: bool = False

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

    def velocity(self, scaled: Array) -> Array:
        """At the positions x / sides."""
        return self.speed * (self.direction + scaled @ np.array(self.gradient).T)


@dataclass(frozen=True)
class NonlinearTerm:
    """g = rate * size * profile(u / size, t / T). A narrow feature or a spell has a centre and a width."""

    profile: str
    rate: float
    centre: float = 0.0
    width: float = 1.0
    is_callable: bool = False


@dataclass(frozen=True)
class Transfer:
    """Adds rate * size * the product of the `factors`' u / size to the g of the species `row`."""

    row: int
    factors: tuple[int, ...]
    rate: float
    contrast: float = 1.0  # the part's rate over the rest's, for a linear transfer


@dataclass(frozen=True)
class Change:
    """A coefficient grows by `amount` times a function of time with values from 0 to 1."""

    name: str  # "diffusion", "diffusion_slope", "speed", "reaction" or "robin"
    amount: float
    course: str  # "jump", "pulse", "ramp" or "wave"
    start: float
    length: float  # of a pulse, or of a wave's period

    @property
    def jumps(self) -> tuple[float, ...]:
        return {"jump": (self.start,), "pulse": (self.start, self.start + self.length)}.get(self.course, ())

    def formula(self, final_time: float) -> str:
        steps = " - ".join(f"H(t - {time!r})" for time in self.jumps)
        smooth = {"ramp": f"t / {final_time!r}", "wave": f"sin(pi * t / {self.length!r})**2"}
        return f"{self.amount!r} * ({steps or smooth[self.course]})"

    def shares(self, origin: float, offsets: Array, final_time: float) -> Array:
        """Of the amount, at times that no jump parts from the origin."""
        if self.jumps:
            return np.full(offsets.shape, float(sum(time <= origin for time in self.jumps) % 2))
        t = origin + offsets
        return t / final_time if self.course == "ramp" else np.sin(np.pi * t / self.length) ** 2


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
    terms: tuple[tuple[float, float], ...] = ()  # the order and the weight of each further one
    capacity: float = 1.0  # times the contrast in the part, times 1 + capacity_slope * x / length
    capacity_contrast: float = 1.0
    capacity_slope: float = 0.0
    symmetry: str | None = None
    has_formula_regions: bool = False  # whether a built-in shape states its part as a region
    partners: list["Draw"] = field(default_factory=list)  # the further species
    transfers: list[Transfer] = field(default_factory=list)
    changes: list[Change] = field(default_factory=list)
    size: float = 1.0
    unit: float = 1.0  # the solver is given this multiple of the species, which is at most 1
    relative_tolerance: float = 1e-4
    solver: dict[str, Any] = field(default_factory=dict)
    traits: list[str] = field(default_factory=list)  # in words, for the log

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.grid.cell] if self.grid else 0

    @property
    def species(self) -> list["Draw"]:
        return [self, *self.partners]

    @property
    def is_modal(self) -> bool:
        """Whether eigenvectors solve it: it is linear, with steady coefficients and one derivative."""
        is_linear = not self.nonlinear and all(len(one.factors) == 1 for one in self.transfers)
        return is_linear and not self.changes and len({one.all_terms for one in self.species}) == 1

    @property
    def length(self) -> float:
        return self.grid.sides[0] if self.grid else 1.0

    @property
    def rate(self) -> float:
        """The reaction that acts over the whole run."""
        return float(self.final_time**-self.alpha)

    @property
    def all_terms(self) -> tuple[tuple[float, float], ...]:
        return ((self.alpha, 1.0), *self.terms)

    @property
    def volume(self) -> float:
        return (
            math.prod(self.grid.sides) * float(self.density(np.array(self.length / 2))) if self.grid else 1.0
        )

    @property
    def sources(self) -> list[Switch]:
        """The switches, with each supply as the source that it stands for."""

        def integrated(s: Switch) -> Switch:
            power = s.power + 1 - self.alpha
            gain = self.final_time ** (1 - self.alpha) * math.gamma(s.power + 1) / math.gamma(power + 1)
            return Switch(s.time, power, s.size * gain, s.shape)

        return [integrated(switch) if switch.is_supply else switch for switch in self.switches]

    def density(self, radii: Array) -> Array:
        """The factor of a symmetry in every integral."""
        if self.symmetry == "spherical":
            return 4 * np.pi * radii**2
        return 2 * np.pi * radii if self.symmetry else np.ones_like(radii)

    @property
    def kind(self) -> str:
        space = f"{self.grid.cell} {self.grid.degree} as {self.grid.given_as}" if self.grid else "point"
        method = f"{self.solver['strategy']}, {self.solver['norm']}, order {self.solver['order']}"
        return ", ".join([space, f"alpha {self.alpha}", *self.traits, method])
