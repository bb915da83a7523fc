"""The keys of a case, with their types, ranges and defaults."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from app.errors import InputError, suggestion
from app.problem import limits

DEFAULT_TOLERANCE = 1e-4
DEFAULT_MAX_UNKNOWNS = 2_000_000
DIMENSIONS = {"point": 0, "interval": 1, "rectangle": 2, "box": 3}


def _number(value: Any, info: ValidationInfo) -> float:
    """Evaluates a number or a constant formula, in the `Scope` that is the validation context."""
    assert info.context is not None
    return float(info.context.parse(value, "").value)


def _whole(value: Any, info: ValidationInfo) -> int:
    number = _number(value, info)
    if abs(number - round(number)) > 1e-9:
        raise InputError(f"must be a whole number, not {number:g}")
    return round(number)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _listed(value: Any) -> Any:
    return list(value) if _is_list(value) else [value]


def _numbers(values: Any, info: ValidationInfo, most: int) -> list[float]:
    if len(values) > most:
        raise InputError(f"has {len(values):,} entries; the limit is {most:,}")
    return [_number(value, info) for value in values]


def _word_or_numbers(*words: str) -> PlainValidator:
    def validate(value: Any, info: ValidationInfo) -> str | list[float]:
        if _is_list(value):
            return _numbers(value, info, limits.BREAKPOINTS)
        if value not in words:
            raise InputError(f"{value!r} is neither a list nor a choice; {suggestion(str(value), words)}")
        return str(value)

    return PlainValidator(validate)


def _alpha(alpha: float) -> float:
    if alpha > 1:
        raise InputError(f"alpha = {alpha:.16g} is a wave-like equation; only 0 < alpha <= 1 is supported")
    if alpha <= 0:
        raise InputError(f"alpha = {alpha:g} is out of range; only 0 < alpha <= 1 is supported")
    return alpha


def _order(value: Any, info: ValidationInfo) -> int | str:
    if value == "auto":
        return "auto"
    with suppress(InputError):
        if 1 <= (order := _whole(value, info)) <= 8:
            return order
    raise InputError(f'must be "auto" or a whole number from 1 to 8, not {value!r}')


def _time_range(table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    keys = ("from", "to", "count", "spacing")
    for key in (key for key in table if key not in keys):
        raise InputError(f"unknown key {key!r}; {suggestion(str(key), keys)}")
    spacing = table.get("spacing", "linear")
    if spacing not in ("linear", "log"):
        raise InputError(f'spacing must be "linear" or "log", not {spacing!r}')
    if "count" not in table or not 2 <= (count := _whole(table["count"], info)) <= limits.OUTPUT_TIMES:
        raise InputError(f"give a count of times from 2 to {limits.OUTPUT_TIMES:,}, as in count = 50")
    ends = {"from": 0.0} | {key: _number(table[key], info) for key in keys[:2] if key in table}
    if spacing == "log" and ends["from"] <= 0:
        raise InputError("a log scale needs a first time above 0, as in from = 1")
    return ends | {"count": count, "spacing": spacing}


def _times(value: Any, info: ValidationInfo) -> int | list[float] | dict[str, Any]:
    if isinstance(value, dict):
        return _time_range(value, info)
    if _is_list(value):
        return _numbers(value, info, limits.OUTPUT_TIMES)
    count = _number(value, info)
    if not (count.is_integer() and 1 <= count <= limits.OUTPUT_TIMES):
        raise InputError(
            f"must be a list of times, a count of intervals from 1 to {limits.OUTPUT_TIMES:,}, or a table "
            'such as { from = 1, count = 50, spacing = "log" }'
        )
    return int(count)


def _space_check(value: Any) -> bool | str:
    if isinstance(value, bool) or value == "auto":
        return value
    raise InputError(f'must be true, false or "auto", not {value!r}')


def _adapt(value: Any) -> bool | str | None:
    if value is None or isinstance(value, bool) or value == "probes":
        return value
    raise InputError(f'must be true, false or "probes", not {value!r}')


def _tag(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise InputError(f"a side or tag is a name or a whole number, not {value!r}")
    return str(value)


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0, le=1e100)]
Count = Annotated[int, BeforeValidator(_whole), Field(ge=1)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]
Tag = Annotated[str, PlainValidator(_tag)]
Names = Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
Order = Annotated[Number, AfterValidator(_alpha)]
Flag = Annotated[bool, Field(strict=True)]


class Table(BaseModel):
    """A table of a case file: frozen, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class CaputoTerm(Table):
    """A further term weight * D^alpha of the time derivative: one entry of equation.terms."""

    alpha: Order
    weight: NotNegative
    tempering: NotNegative | None = None


class Data(Table):
    """What may differ between species and regions. `Any` is a number, formula, callable or UFL expression."""

    diffusion: Any = None
    advection: Any = None
    reaction: Any = None
    nonlinear: Any = None
    source: Any = None
    initial: Any = None
    exact: Any = None
    capacity: Any = None
    supply: Any = None
    alpha: Order | None = None
    terms: Annotated[list[CaputoTerm], Field(max_length=limits.TERMS)] | None = None
    decay: NotNegative | None = None


class RegionData(Data):
    """The data of a region, or of one species in it."""

    partition: Annotated[Positive, Field(ge=1e-100, le=1e100)] | None = None


# Keys of a region that may also be the name of a species, as they were before they became keys.
KEYS_OR_SPECIES = ("terms", "decay", "partition")


class Region(RegionData):
    """The table [regions.NAME]. Its extra keys are species, each with a table of its own data there."""

    model_config = ConfigDict(extra="allow", frozen=True)
    __pydantic_extra__: dict[str, RegionData] = Field(init=False)
    where: Any = None

    @model_validator(mode="wrap")
    @classmethod
    def _with_species_named_as_keys(cls, table: Any, validate: Any, info: ValidationInfo) -> Any:
        if not (isinstance(table, dict) and info.context):
            return validate(table)
        names = [
            key for key in KEYS_OR_SPECIES if key in info.context.species and isinstance(table.get(key), dict)
        ]
        region = validate({key: value for key, value in table.items() if key not in names})
        for name in names:
            region.model_extra[name] = RegionData.model_validate(table[name], context=info.context)
        return region


class Species(Data):
    """The table [species.NAME]: the data and the orders of one species."""


class Equation(Species):
    """The table [equation]: the form, the final time, and the data, which are defaults for any species."""

    final_time: Annotated[Positive, Field(ge=1e-100, le=1e100)]
    form: Literal["caputo", "balance"] | None = None


class Mesh(Table):
    """The table [mesh]: a built-in shape, a file or a DOLFINx mesh, with the degree and the adaptation."""

    shape: Literal["point", "interval", "rectangle", "box"] | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    cells: Annotated[list[Count], BeforeValidator(_listed)] | None = None
    file: Path | None = None
    degree: Annotated[Count, Field(le=4)] = 3
    symmetry: Literal["spherical", "cylindrical"] | None = None
    adapt: Annotated[Any, PlainValidator(_adapt)] = None
    max_unknowns: Count | None = None
    # From Python only: the user's DOLFINx mesh.
    domain: Any = None
    # With `domain`, its MeshTags. With an XDMF file, the name of a set of tags in it.
    cell_tags: Any = None
    facet_tags: Any = None

    @property
    def sides(self) -> list[tuple[float, float]]:
        """The interval (lower, upper) of a built-in shape along each axis."""
        dimension = DIMENSIONS[self.shape] if self.shape else 0
        return list(zip(self.lower or [0.0] * dimension, self.upper or [1.0] * dimension, strict=True))


class Boundary(Table):
    """One [[boundary]] entry: a condition of some type on the sides or tags listed in `on`."""

    on: Annotated[list[Tag], BeforeValidator(_listed), Field(min_length=1)]
    type: Literal["dirichlet", "neumann", "robin", "supply"] = "dirichlet"
    value: Any = 0
    coefficient: Any = None
    species: Names | None = None


class Point(Table):
    """One [[points]] entry: a source or a supply that is concentrated at the position `at`."""

    at: Numbers
    source: Any = None
    supply: Any = None
    species: Names | None = None


class Sampling(Table):
    """The times at which a `volume` is withdrawn from a reservoir, and replaced by clean solvent."""

    times: Annotated[Numbers, Field(max_length=limits.BREAKPOINTS)]
    volume: NotNegative


class Reservoir(Table):
    """The table [reservoirs.NAME]: a stirred volume behind the sides or tags listed in `on`."""

    on: Annotated[list[Tag], BeforeValidator(_listed), Field(min_length=1)]
    volume: Annotated[Positive, Field(ge=1e-100, le=1e100)]
    initial: Number = 0
    supply: Any = 0
    clearance: Any = 0
    decay: NotNegative = 0
    transfer: NotNegative | None = None
    sampling: Sampling | None = None
    species: Names | None = None


class SignalTable(Table):
    """The table [signals.NAME]: the file and columns of a measured series, and how to interpolate it."""

    file: Path
    time: str | None = None
    value: str | None = None
    hold: Literal["step", "linear"] = "step"
    decimal: Literal[".", ","] | None = None


class Solver(Table):
    """The table [solver]: the tolerances, and the options of the time stepping and of PETSc."""

    tolerance: Annotated[Positive, Field(ge=1e-200, le=1e200)] | None = None
    relative_tolerance: Annotated[Positive, Field(lt=1)] | None = None
    guarantee: Literal["bound", "estimate"] = "bound"
    order: Annotated[Any, PlainValidator(_order)] = "auto"
    norm: Literal["max", "l2"] = "max"
    strategy: Literal["shift", "barrier", "split", "classical"] = "shift"
    controller: Literal["predictive", "search"] = "predictive"
    q: Annotated[Number, Field(ge=1.001, le=100)] = 1.2
    weights: Annotated[Any, _word_or_numbers("normalized", "unit", "geometric")] = "normalized"
    breakpoints: Annotated[Any, _word_or_numbers("auto", "detect")] = "auto"
    growth: Literal["mittag-leffler", "restart", "relative"] = "mittag-leffler"
    space_check: Annotated[Any, PlainValidator(_space_check)] = "auto"
    max_step: Positive | None = None
    min_step: Positive | None = None
    max_steps: Count = limits.STEPS
    detect_step: Annotated[Positive, Field(lt=1)] = 1e-13
    detect_distance: Annotated[Number, Field(ge=0, lt=1)] = 1e-4
    petsc: dict[str, Any] = {}


class Output(Table):
    """The table [output]: the output times and probes, and which results are kept."""

    times: Annotated[Any, PlainValidator(_times)] = 20
    probes: Annotated[list[Numbers], Field(max_length=limits.PROBES)] = []
    fields: Flag = True
    history: Flag = True
    report: Flag = True
    labels: dict[Literal["t", "u", "x", "y", "z"], Annotated[str, Field(max_length=200)]] | None = None


def _sigma(value: Any) -> str | float | None:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if value is None or (value and isinstance(value, str)) or (is_number and 0 < value < np.inf):
        return value
    raise InputError(f"must be a column's name or a positive number, not {value!r}")


Range = Annotated[list[Number], Field(min_length=2, max_length=2)]


class FitData(Table):
    """One [[fit.data]] entry: a file of measurements, and the `model` formula that is compared with them."""

    file: Path
    time: str | None = None
    value: str | None = None
    decimal: Literal[".", ","] | None = None
    model: str
    sigma: Annotated[Any, PlainValidator(_sigma)] = None
    residual: Literal["absolute", "log"] = "absolute"
    window: Range | None = None
    set: dict[str, Any] = {}


class Fit(Table):
    """The table [fit]: the keys to vary with their ranges, and the measurements. Only a fit reads it."""

    vary: Annotated[dict[str, Range], Field(min_length=1, max_length=limits.FITTED)]
    data: Annotated[list[FitData], Field(min_length=1)]


class Case(Table):
    """A whole case file."""

    parameters: dict[str, Any] = {}
    equation: Equation
    mesh: Mesh
    boundary: list[Boundary] = []
    points: Annotated[list[Point], Field(max_length=limits.PROBES)] | None = None
    regions: dict[Tag, Region] = {}
    signals: dict[str, SignalTable] = {}
    solver: Solver = Solver()
    output: Output = Output()
    species: Annotated[dict[str, Species], Field(min_length=1, max_length=limits.SPECIES)] | None = None
    reservoirs: Annotated[dict[Tag, Reservoir], Field(max_length=limits.RESERVOIRS)] | None = None

    @property
    def is_balance(self) -> bool:
        return self.equation.form == "balance"

    def keyed(self, table: str) -> list[tuple[str, Any]]:
        """The entries of the table "boundary", "points" or "reservoirs", each with its key."""
        if isinstance(entries := getattr(self, table) or [], dict):
            return [(f"{table}.{name}", entry) for name, entry in entries.items()]
        return [(f"{table}[{number}]", entry) for number, entry in enumerate(entries, 1)]

    def orders(self, species: str) -> tuple[float, list[CaputoTerm]]:
        """The leading order alpha and the further Caputo terms of the named species, or of the equation."""
        own = (self.species or {}).get(species, self.equation)
        alpha = own.alpha or self.equation.alpha
        if alpha is None:
            key = f"species.{species}" if species else "equation"
            raise InputError(f"{key}.alpha: missing; add it to the case")
        return alpha, (self.equation.terms or []) if own.terms is None else own.terms
