"""A problem as the user states it, checked and with its formulas read."""

import inspect
import keyword
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, wraps
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from app.errors import InputError
from app.files.tables import read_series
from app.problem import limits, schema
from app.problem.derivative import Derivative
from app.problem.fields import Field, Formula, PythonFunction, TimeField, UflExpression
from app.problem.formula.parse import CALLABLE_NAMES, RESERVED, VARIABLES, Scope, is_true
from app.problem.formula.planes import switching_planes
from app.problem.overrides import with_overrides
from app.problem.signals import Signal
from app.problem.validation import validated

type Keys = Mapping[str, Any]

_MOST_PLANES = 40  # of one formula


@dataclass(frozen=True)
class Coefficient:
    """A scalar, vector or matrix: a field per entry, row by row, or one field that gives them all."""

    key: str
    entries: tuple[Field, ...]
    shape: tuple[int, ...] | None  # None: whatever the one field gives


@dataclass(frozen=True)
class Material:
    """The equation's data in one region."""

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


@dataclass(frozen=True)
class PointFeed:
    """One [[points]] entry. Its value depends on t alone."""

    key: str
    at: list[float]
    value: TimeField
    is_supply: bool


@dataclass(frozen=True)
class Condition:
    """One [[boundary]] entry, with its formulas read."""

    key: str
    on: list[str]
    type: str
    value: Field
    coefficient: Field | None


class Problem:
    """capacity D u - div(diffusion grad u) + advection . grad u + reaction u + nonlinear
    = source + J^(1 - alpha) supply, where D is the Caputo derivative of order alpha, plus any `terms`.

    Each argument is a table of the case file, as a dictionary; paths are relative to `folder`.
    Attributes and `from_tables` are internal.
    """

    name = ""  # of the case file

    def __init__(
        self,
        *,
        equation: Keys,
        mesh: Keys,
        boundary: Sequence[Keys] = (),
        regions: Mapping[Any, Keys] | None = None,
        parameters: Keys | None = None,
        signals: Mapping[str, Keys] | None = None,
        solver: Keys | None = None,
        output: Keys | None = None,
        points: Sequence[Keys] | None = None,
        fit: Keys | None = None,
        folder: str | Path = ".",
    ) -> None:
        optional: dict[str, Any] = {"parameters": parameters, "regions": regions, "signals": signals}
        optional |= {"solver": solver, "output": output, "points": points, "fit": fit}
        tables = {"equation": equation, "mesh": mesh, "boundary": boundary}
        self._read(tables | {name: table for name, table in optional.items() if table is not None}, folder)

    @classmethod
    def from_tables(cls, tables: Keys, folder: str | Path, name: str) -> "Problem":
        problem = cls.__new__(cls)
        problem.name = name
        problem._read(tables, folder)
        return problem

    def replace(self, overrides: Keys) -> "Problem":
        """A copy with dotted keys changed, as in `{"equation.alpha": 0.5}`."""
        return self.from_tables(with_overrides(self.tables, overrides), self.folder, self.name)

    def _read(self, tables: Keys, folder: str | Path) -> None:
        self.tables = with_overrides(tables, {})
        self.folder = Path(folder).absolute()
        self.scope = _scope(self.tables)
        self.case = case = validated(self.tables, self.scope)
        self.alpha, self.final_time = case.equation.alpha, case.equation.final_time
        lower = tuple((term.alpha, term.weight) for term in case.equation.terms or () if term.weight)
        self.derivative = Derivative(case.equation.alpha, lower)
        self.fields: list[Field] = []
        for name, table in case.signals.items():
            with _naming(f"signals.{name}"):
                _check_name(name, RESERVED | CALLABLE_NAMES | set(case.parameters))
                series = read_series(self.folder / table.file, table.time, table.value, table.decimal)
            self.scope.add_signal(name, Signal(name, table.file.name, series, table.hold))
        for name, value in case.parameters.items():
            with _naming(f"parameters.{name}"):
                self.scope.parse(_plain(value), "".join(VARIABLES))
        self.material = self._material("equation", case.equation, None)
        self.regions = {
            name: self._material(f"regions.{name}", table, self.material)
            for name, table in case.regions.items()
        }
        self.conditions = [
            self._condition(f"boundary[{i}]", entry) for i, entry in enumerate(case.boundary, 1)
        ]
        self.points = [self._point(f"points[{i}]", entry) for i, entry in enumerate(case.points or (), 1)]
        weights = case.solver.weights
        if isinstance(weights, list) and len(weights) < len(self.breakpoints):
            raise InputError(
                f"solver.weights: {len(weights)} given, but there are {len(self.breakpoints)} breakpoints, "
                "counting t = 0; give one for each"
            )

    @property
    def drivers(self) -> list[Field]:
        """The data that may vary in time."""
        materials = [self.material, *self.regions.values()]
        volume = [field for one in materials for field in (one.source, one.supply, one.nonlinear) if field]
        return volume + [entry.value for entry in self.conditions] + [entry.value for entry in self.points]

    @property
    def exact_solutions(self) -> list[Field]:
        return [material.exact for material in (self.material, *self.regions.values()) if material.exact]

    @cached_property
    def switching_times(self) -> list[float]:
        """Where formulas and signals jump or have a kink."""
        return sorted({time for field in self.drivers for time in field.breakpoints})

    @cached_property
    def breakpoints(self) -> list[float]:
        """Those known before the run, with 0 first."""
        solver = self.case.solver
        if solver.breakpoints == "detect" or solver.strategy == "classical":
            return [0.0]
        listed = solver.breakpoints if isinstance(solver.breakpoints, list) else []
        # A listed 0.3333333333333334 means the formula's 1/3, which it would only crowd.
        switches = np.array([*self.switching_times, np.inf])
        listed = [t for t in listed if switches[switches.searchsorted(t * (1 - 1e-15))] > t * (1 + 1e-15)]
        times = sorted({0.0, *self.switching_times, *(t for t in listed if t < self.final_time)})
        if len(times) > limits.BREAKPOINTS:
            raise InputError(f"there are over {limits.BREAKPOINTS:,} breakpoints; shorten final_time")
        return times

    @property
    def hides_jumps(self) -> bool:
        return self.case.solver.breakpoints == "detect" or any(field.hides_jumps for field in self.drivers)

    @property
    def output_times(self) -> list[float]:
        times = self.case.output.times
        if isinstance(times, int):
            return [self.final_time * i / times for i in range(times)] + [self.final_time]
        if isinstance(times, dict):
            spaced = np.geomspace if times["spacing"] == "log" else np.linspace
            first, *inner, last = spaced(times["from"], times.get("to", self.final_time), times["count"])
            # 0.9999999999999999 would miss a jump at 1, and look odd in a table.
            times = [float(first), *(float(f"{time:.14g}") for time in inner), float(last)]
        return sorted({min(time, self.final_time) for time in times})

    @property
    def adaptation(self) -> str | None:
        """What the mesh adapts to: "field", "probes", or None for a fixed mesh."""
        mesh = self.case.mesh
        if mesh.adapt is None:
            return "field" if mesh.shape not in (None, "point") and mesh.cells is None else None
        return {True: "field", False: None}.get(mesh.adapt, mesh.adapt)

    @property
    def max_unknowns(self) -> int:
        return self.case.mesh.max_unknowns or schema.DEFAULT_MAX_UNKNOWNS

    def singular_point(self, dimension: int) -> list[float] | None:
        """The place of a point source at which u is infinite, if there is one."""
        places = (point.at for point in self.points if not point.value.is_zero)
        return next((at for at in places if dimension > 1 or (self.case.mesh.symmetry and not at[0])), None)

    def check_dimension(self, dimension: int) -> None:
        """The checks that need the dimension, which for a mesh file is known only once it is read."""
        absent = set("xyz"[dimension:])
        for field in self.fields:
            if isinstance(field, Formula) and (stray := sorted(field.tree.variables & absent)):
                raise InputError(f"{field.key}: uses {stray[0]}, but the mesh has {dimension} dimension(s)")
        for material in (self.material, *self.regions.values()):
            diffusion, advection = material.diffusion, material.advection
            if diffusion.shape not in (None, (), (dimension, dimension)):
                raise InputError(f"{diffusion.key}: give one value, or {dimension} lists of {dimension}")
            if (
                advection
                and advection.shape not in (None, (dimension,))
                and (dimension, advection.shape) != (1, ())
            ):
                raise InputError(f"{advection.key}: give a list of {dimension} value(s), one per direction")
        places = {f"output.probes[{i}]": probe for i, probe in enumerate(self.case.output.probes, 1)}
        for key, place in (places | {f"{point.key}.at": point.at for point in self.points}).items():
            if len(place) != dimension:
                raise InputError(f"{key}: give a list of {dimension} coordinate(s) per point")
        symmetry = self.case.mesh.symmetry
        if symmetry and dimension > (1 if symmetry == "spherical" else 2):
            raise InputError(
                f'mesh.symmetry: "{symmetry}" does not fit a mesh of {dimension} dimensions; "spherical" is '
                'for an interval, and "cylindrical" for an interval, or a 2D mesh that turns around x = 0'
            )

    def planes(self, axis: int, low: float, high: float) -> list[float]:
        """Where a built-in grid needs cell faces across that axis: at regions' edges, and in 1D at points.

        One that adapts also starts with faces at the jumps of formulas.
        """
        found = [point.at[0] for point in self.points if len(point.at) == 1]
        for condition in filter(None, (material.where for material in self.regions.values())):
            with _naming(condition.key):
                found += switching_planes(condition.tree, "xyz"[axis], low, high)
        for field in self.fields if self.adaptation else ():
            with suppress(InputError):  # too many to follow
                jumps = (
                    switching_planes(field.tree, "xyz"[axis], low, high) if isinstance(field, Formula) else []
                )
                found += jumps if len(jumps) <= _MOST_PLANES else []
        return found

    def _material(self, key: str, table: schema.Data, base: Material | None) -> Material:
        def read(name: str, default: Any, variables: str) -> Any:
            value = getattr(table, name)
            if value is None and (base or default is None):
                return getattr(base, name, None)
            value = default if value is None else value
            if name in ("diffusion", "advection"):
                return self._coefficient(f"{key}.{name}", value)
            return self._field(f"{key}.{name}", value, variables)

        return Material(
            diffusion=read("diffusion", 1, "xyz"),
            advection=read("advection", None, "xyz"),
            reaction=read("reaction", 0, "xyz"),
            nonlinear=read("nonlinear", 0, "xyztu"),
            source=read("source", 0, "xyzt"),
            initial=read("initial", 0, "xyz"),
            exact=read("exact", None, "xyzt"),
            capacity=read("capacity", None, "xyz"),
            supply=read("supply", None, "xyzt"),
            where=self._where(f"{key}.where", table.where) if isinstance(table, schema.Region) else None,
        )

    def _where(self, key: str, value: Any) -> Formula | None:
        if value is None:
            return None
        if not isinstance(value, str):
            raise InputError(f'{key}: must be a condition in quotes, such as "x < 1"')
        field = self._field(key, value, "xyz")
        assert isinstance(field, Formula)
        if field.tree.variables and not any(node.is_switch for node in field.tree.walk()):
            raise InputError(f'{key}: compares nothing; write a condition, such as "x < 1"')
        return field.with_tree(is_true(field.tree))

    def _point(self, key: str, entry: schema.Point) -> PointFeed:
        name = "source" if entry.supply is None else "supply"
        value, at = getattr(entry, name), np.pad(entry.at[:3], (0, 3 - len(entry.at[:3])))[:, None]
        if hasattr(value, "ufl_shape"):
            raise InputError(f"{key}.{name}: must be a number, a formula in t, or a function of t")
        if callable(value):
            own, takes_place = value, _takes_time(f"{key}.{name}", value, "xyzt")
            value = wraps(own)(lambda x, t: own(at, t) if takes_place else own(t))
            self.fields.append(PythonFunction(f"{key}.{name}", value, True))
        else:
            self._field(f"{key}.{name}", value, "t")
        field = self.fields[-1]
        assert not isinstance(field, UflExpression)
        return PointFeed(key, entry.at, field, name == "supply")

    def _condition(self, key: str, entry: schema.Boundary) -> Condition:
        coefficient = (
            None if entry.coefficient is None else self._field(f"{key}.coefficient", entry.coefficient, "xyz")
        )
        return Condition(
            key, entry.on, entry.type, self._field(f"{key}.value", entry.value, "xyzt"), coefficient
        )

    def _coefficient(self, key: str, value: Any) -> Coefficient:
        if not isinstance(value, list):
            field = self._field(key, value, "xyz")
            return Coefficient(key, (field,), () if isinstance(field, Formula) else None)
        shape: tuple[int, ...]
        if value and all(isinstance(row, list) and len(row) == len(value) for row in value):
            entries, shape = [entry for row in value for entry in row], (len(value),) * 2
        else:
            entries, shape = value, (len(value),)
        if any(isinstance(entry, list) for entry in entries):
            raise InputError(f"{key}: a nested list must be square, as in [[1, 0], [0, 2]]")
        return Coefficient(key, tuple(self._field(key, entry, "xyz") for entry in entries), shape)

    def _field(self, key: str, value: Any, variables: str) -> Field:
        field: Field
        if hasattr(value, "ufl_shape"):
            if self.case.mesh.domain is None or "u" in variables:
                raise InputError(f"{key}: UFL needs your own mesh as mesh.domain, and cannot be nonlinear")
            field = UflExpression(key, value)
        elif callable(value):
            field = PythonFunction(key, value, _takes_time(key, value, variables))
        else:
            with _naming(key):
                tree = self.scope.parse(_plain(value), variables)
            field = Formula(key, tree, self.final_time)
        self.fields.append(field)
        return field


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, Real) and not isinstance(value, int | float) else value


def _check_name(name: Any, taken: frozenset[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or (keyword.iskeyword(name) and name != "lambda"):
        raise InputError("formulas cannot use this name; use letters, digits and _")
    if name in taken:
        raise InputError("this name already has a meaning in formulas; choose another")


def _scope(tables: Keys) -> Scope:
    parameters, equation = (
        table if isinstance(table := tables.get(name), dict) else {} for name in ("parameters", "equation")
    )
    for name in parameters:
        with _naming(f"parameters.{name}"):
            _check_name(name, RESERVED | {"π", "α"})
    alpha = {"alpha": equation["alpha"]} if "alpha" in equation else {}
    return Scope({name: _plain(value) for name, value in (parameters | alpha).items()})


def _takes_time(key: str, function: Any, variables: str) -> bool:
    forms = {"xyz": ["x"], "xyzt": ["x", "xt"], "xyztu": ["xtu"]}[variables]
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return "t" in variables
    # In `lambda x, k=2: ...` the second argument is not the time; in `lambda x, t=0: ...` it is.
    names = [p.name for p in signature.parameters.values()]
    is_open = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
    for form in reversed(forms) if is_open or names[1:2] in (["t"], ["time"]) else forms:
        with suppress(TypeError):
            signature.bind(*form)
            return "t" in form
    raise InputError(f"{key}: the function must take ({', '.join(forms[-1])})")
