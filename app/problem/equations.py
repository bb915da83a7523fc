"""The equation of each species after parsing: coefficients, materials, boundary conditions and points."""

from dataclasses import dataclass
from typing import NamedTuple

from app.problem.derivative import Derivative
from app.problem.fields import Field, Formula, formulas_among
from app.problem.memory import Memory, Power, of_flux


@dataclass(frozen=True)
class Coefficient:
    """A scalar, vector or matrix: a field per entry, row by row, or one field that gives them all."""

    key: str
    entries: tuple[Field, ...]
    shape: tuple[int, ...] | None  # None: whatever the one field gives

    @property
    def changes(self) -> bool:
        return any(entry.changes for entry in self.entries)

    @property
    def varies_in_time(self) -> bool:
        return any(entry.varies_in_time for entry in self.entries)

    @property
    def unknowns(self) -> list[int]:
        return sorted({species for entry in self.entries for species in entry.unknowns})

    def fields(self, shape: tuple[int, ...]) -> tuple[Field, ...]:
        """The entries, row by row. A single callable for all of them is allowed to return `shape`."""
        return (self.entries[0].with_shape(shape),) if self.shape is None else self.entries


class Trapping(NamedTuple):
    """How a material of the balance form holds particles back, and loses them. By default it does neither."""

    alpha: float = 1.0
    decay: float = 0.0
    traps: tuple[Power, ...] = ()
    where: Formula | None = None  # in a cell that the edge of a region cuts: 1 in the part that has it

    @property
    def of_flux(self) -> Memory:
        return of_flux(self.alpha, self.decay)

    @property
    def of_traps(self) -> Memory | None:
        return Memory(self.traps, self.decay) if self.traps else None


@dataclass(frozen=True)
class Material:
    """The coefficients, sources, initial value and exact solution of one species in one region."""

    diffusion: Coefficient
    advection: Coefficient | None
    reaction: Field
    nonlinear: Field
    source: Field
    initial: Field
    exact: Field | None
    capacity: Field | None
    supply: Field | None
    where: Formula | None  # 1 inside a region that a formula gives, and 0 outside
    # Where a linear g has been taken apart: the factor of each other species.
    coupling: tuple[tuple[int, Formula], ...] = ()
    trappings: tuple[Trapping, ...] = (Trapping(),)

    @property
    def nodal_data(self) -> list[Field]:
        """The nonzero fields that are interpolated at nodes: g, and the inseparable source and supply."""
        remainders = [field.separated()[1] for field in (self.source, self.supply) if field]
        return [field for field in (self.nonlinear, *remainders) if field and not field.is_zero]


@dataclass(frozen=True)
class PointFeed:
    """A point source or supply: one [[points]] entry. Its value depends on t alone."""

    key: str
    at: list[float]
    value: Field
    is_supply: bool


@dataclass(frozen=True)
class Reservoir:
    """A stirred volume behind a wall: one [reservoirs.NAME] table. Its supply and clearance depend on t."""

    name: str
    number: int  # among those of all species
    volume: float
    initial: float
    supply: Field
    clearance: Field
    decay: float
    transfer: float | None  # of its film
    sample_times: tuple[float, ...]  # before the final time
    sample_volume: float


@dataclass(frozen=True)
class Condition:
    """A [[boundary]] entry, or the wall of a reservoir. `coefficient` is that of a Robin term, if any."""

    key: str
    on: list[str]  # empty for the whole boundary, whatever its tags are called
    type: str
    value: Field
    coefficient: Field | None
    reservoir: Reservoir | None = None

    @property
    def steady_coefficient(self) -> Field | None:
        return None if self.coefficient is None or self.coefficient.varies_in_time else self.coefficient


@dataclass(frozen=True)
class Species:
    """One unknown function with its equation. A case without species has a single one, with an empty name."""

    name: str
    derivative: Derivative
    material: Material
    regions: dict[str, Material]
    conditions: list[Condition]
    points: list[PointFeed]
    is_mobile: bool

    @property
    def materials(self) -> list[Material]:
        return [self.material, *self.regions.values()]

    @property
    def reservoirs(self) -> list[Reservoir]:
        return [condition.reservoir for condition in self.conditions if condition.reservoir]

    @property
    def changing_fields(self) -> list[Field]:
        """The entries of diffusion and advection, Robin coefficients and clearances that depend on t or u."""
        transport = [part for one in self.materials for part in (one.diffusion, one.advection) if part]
        fields = [entry for part in transport for entry in part.entries]
        fields += [condition.coefficient for condition in self.conditions if condition.coefficient]
        fields += [reservoir.clearance for reservoir in self.reservoirs]
        return [field for field in fields if field.changes]

    @property
    def drivers(self) -> list[Field]:
        """The fields that may vary in time: sources, supplies, g, reactions, boundary data, coefficients."""
        volume = [(one.source, one.supply, one.nonlinear, one.reaction) for one in self.materials]
        values = [entry.value for entry in self.conditions] + [entry.value for entry in self.points]
        values += [reservoir.supply for reservoir in self.reservoirs]
        return [*(field for fields in volume for field in fields if field), *values, *self.changing_fields]

    @property
    def keeps_a_jump(self) -> bool:
        """Whether the species stays discontinuous, because its data jump in space and it does not diffuse."""
        if self.is_mobile:
            return False
        data = [(one.initial, one.source, one.supply, one.nonlinear, one.reaction) for one in self.materials]
        trees = [[one.formula.tree if one and one.formula else one for one in some] for some in data]
        formulas = formulas_among(field for some in data for field in some)
        differs = (
            any(some != trees[0] for some in trees)
            or len({one.trappings[0][1:] for one in self.materials}) > 1
        )
        return differs or any(one.may_jump_in_space for one in formulas)
