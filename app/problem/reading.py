"""Reads the tables of a case into the equation of one species."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import wraps
from numbers import Real
from typing import Any

import numpy as np

from app.errors import InputError
from app.problem import schema
from app.problem.derivative import Derivative
from app.problem.equations import Coefficient, Condition, Material, PointFeed, Reservoir, Species, Trapping
from app.problem.fields import Field, Formula, PythonFunction, UflExpression
from app.problem.formula import advice
from app.problem.formula.parse import Scope, is_true
from app.problem.memory import Power

# Each key of a material: its default, and the variables that it may depend on.
_KEYS = {
    "diffusion": (1, "xyztu"),
    "advection": (None, "xyztu"),
    "reaction": (0, "xyzt"),
    "nonlinear": (0, "xyztu"),
    "source": (0, "xyzt"),
    "initial": (0, "xyz"),
    "exact": (None, "xyzt"),
    "capacity": (None, "xyz"),
    "supply": (None, "xyzt"),
}
_TRANSPORT = ("diffusion", "advection")
# A table with its key. Of several, the first that gives a value holds.
type Source = tuple[str, schema.Data]


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Puts the case's key in front of the message of any InputError that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


class SpeciesReader:
    """Builds the named `Species` from a checked case, and collects every field that it reads in `fields`."""

    def __init__(self, case: schema.Case, name: str, scope: Scope) -> None:
        self._case, self._name, self._names = case, name, tuple(case.species or [""])
        alpha, terms = case.orders(name)
        self._derivative = Derivative(alpha, tuple((one.alpha, one.weight) for one in terms if one.weight))
        if case.is_balance:  # whose orders belong to the materials
            self._derivative = Derivative(1.0)
        self._scope = scope.with_alpha(alpha) if name else scope
        self._tables: list[Source] = [(f"species.{name}", case.species[name])] if case.species else []
        self._tables.append(("equation", case.equation))
        self.fields: list[Field] = []
        self._is_mobile = True
        key, diffusion = next(self._given("diffusion", self._tables), ("", None))
        if name and isinstance(diffusion, str | Real):
            self._is_mobile = not self._field(key, diffusion, "xyztu").is_zero

    def species(self) -> Species:
        case, material = self._case, self._material(self._tables, base=None, where=None)
        regions = {name: self._in_region(name, table, material) for name, table in case.regions.items()}
        conditions = [self._condition(*entry) for entry in self._own("boundary")]
        conditions += [self._wall(*entry) for entry in self._own("reservoirs")]
        if not self._is_mobile:
            conditions = [Condition("boundary", [], "neumann", self._field("boundary", 0, ""), None)]
        points = [self._point(*entry) for entry in self._own("points")]
        return Species(self._name, self._derivative, material, regions, conditions, points, self._is_mobile)

    def _in_region(self, name: str, table: schema.Region, base: Material) -> Material:
        own = (table.model_extra or {}).get(self._name)
        tables: list[Source] = [(f"regions.{name}.{self._name}", own)] if own else []
        tables.append((f"regions.{name}", table))
        (_, alpha), outer = next(self._given("alpha", tables), ("", None)), self._scope
        self._scope = outer.with_alpha(alpha) if alpha else outer
        material, self._scope = self._material(tables, base, self._where(name, table.where)), outer
        key, partition = next(self._given("partition", tables), ("", 1.0))
        if partition == 1:
            return material
        diffusion = tuple(entry.scaled(partition) for entry in material.diffusion.entries)
        return replace(
            material,
            capacity=(material.capacity or self._formula(key, 1, "")).scaled(partition),
            diffusion=replace(material.diffusion, entries=diffusion),
            reaction=material.reaction.scaled(partition),
        )

    def _own(self, table: str) -> Iterator[tuple[str, Any]]:
        """The entries of that table that hold for this species, with their keys."""
        for key, entry in self._case.keyed(table):
            if self._name in (entry.species or ()) and not self._is_mobile:
                raise InputError(
                    f"{key}.species: {self._name} is immobile, since its diffusion is 0; "
                    "remove it here, or give it a diffusion"
                )
            if self._is_mobile and self._name in (entry.species or self._names):
                yield key, entry

    @staticmethod
    def _given(name: str, tables: list[Source]) -> Iterator[tuple[str, Any]]:
        found = ((f"{key}.{name}", getattr(table, name)) for key, table in tables)
        return ((key, value) for key, value in found if value is not None)

    def _material(self, tables: list[Source], base: Material | None, where: Formula | None) -> Material:
        data: dict[str, Any] = {}
        for name, (default, variables) in _KEYS.items():
            key, value = next(self._given(name, tables), (f"{tables[0][0]}.{name}", None))
            if name in _TRANSPORT and value is not None and not self._is_mobile:
                if key.endswith(f".{self._name}.{name}"):
                    self._require_none(key, value)
                value = value if name == "diffusion" and not base else None
            if value is None and (base or default is None):
                data[name] = getattr(base, name, None)
            elif name in _TRANSPORT:
                data[name] = self._coefficient(key, default if value is None else value)
            else:
                data[name] = self._field(key, default if value is None else value, variables)
        trappings = (self._trapping([*tables, *self._tables]),)
        is_inherited = base and base.trappings == trappings
        return Material(**data, where=where, trappings=base.trappings if base and is_inherited else trappings)

    def _trapping(self, tables: list[Source]) -> Trapping:
        if not self._case.is_balance:
            return Trapping()
        alpha_key, alpha = next(self._given("alpha", tables))
        key, terms = next(self._given("terms", tables), ("", []))
        if terms and alpha < 1:
            raise InputError(
                f"{key}: in the balance form, traps need alpha = 1, but {alpha_key} is {alpha:g}; "
                "set alpha = 1 there, or terms = []"
            )
        for number, _ in filter(lambda entry: entry[1].alpha == 1, enumerate(terms, 1)):
            raise InputError(
                f"{key}[{number}].alpha: must be below 1; for instant uptake, raise the capacity"
            )
        traps = tuple(Power(one.alpha, one.weight, one.tempering or 0.0) for one in terms if one.weight)
        return Trapping(alpha, next(self._given("decay", tables), ("", 0.0))[1], traps)

    def _require_none(self, key: str, value: Any) -> None:
        if not all(entry.is_zero for entry in self._coefficient(key, value).entries):
            raise InputError(
                f"{key}: {self._name} is immobile, since its diffusion is 0; remove this, or give it a "
                "positive diffusion everywhere"
            )

    def _where(self, name: str, value: Any) -> Formula | None:
        if value is None:
            return None
        key = f"regions.{name}.where"
        if not isinstance(value, str):
            raise InputError(f'{key}: must be a condition in quotes, such as "x < 1"')
        self.fields.append(field := self._formula(key, value, "xyz"))
        if field.tree.variables and not any(node.is_switch for node in field.tree.walk()):
            raise InputError(f'{key}: compares nothing; write a condition, such as "x < 1"')
        return field.with_tree(is_true(field.tree))

    def _point(self, key: str, entry: schema.Point) -> PointFeed:
        name = "source" if entry.supply is None else "supply"
        value = self._of_time(f"{key}.{name}", getattr(entry, name), entry.at)
        return PointFeed(key, entry.at, value, name == "supply")

    def _of_time(self, key: str, value: Any, place: list[float]) -> Field:
        """A field of t alone. A callable may take x first, and then gets that place."""
        if hasattr(value, "ufl_shape"):
            raise InputError(f"{key}: must be a number, a formula in t, or a function of t")
        if not callable(value):
            return self._field(key, value, "t")
        at, takes_place = (
            np.pad(place[:3], (0, 3 - len(place[:3])))[:, None],
            "t" in _arguments(key, value, ["x", "xt"]),
        )
        function = wraps(value)(lambda x, t: value(at, t) if takes_place else value(t))
        self.fields.append(PythonFunction(key, function, True))
        return self.fields[-1]

    def _wall(self, key: str, entry: schema.Reservoir) -> Condition:
        name, final_time = key.removeprefix("reservoirs."), self._case.equation.final_time
        supply, clearance = (
            self._of_time(f"{key}.{one}", getattr(entry, one), []) for one in ("supply", "clearance")
        )
        sampling = entry.sampling or schema.Sampling.model_construct(times=[], volume=0.0)
        reservoir = Reservoir(
            name,
            list(self._case.reservoirs or ()).index(name),
            entry.volume,
            entry.initial,
            supply,
            clearance,
            entry.decay,
            entry.transfer,
            tuple(sorted(time for time in sampling.times if time < final_time and sampling.volume)),
            sampling.volume,
        )
        return Condition(key, entry.on, "reservoir", self._formula(key, 0, ""), None, reservoir)

    def _condition(self, key: str, entry: schema.Boundary) -> Condition:
        given = entry.coefficient
        coefficient = None if given is None else self._field(f"{key}.coefficient", given, "xyzt")
        value = self._field(f"{key}.value", entry.value, "xyzt")
        return Condition(key, entry.on, entry.type, value, coefficient)

    def _coefficient(self, key: str, value: Any) -> Coefficient:
        if not isinstance(value, list):
            field = self._field(key, value, "xyztu")
            return Coefficient(key, (field,), () if field.is_scalar else None)
        shape: tuple[int, ...]
        if value and all(isinstance(row, list) and len(row) == len(value) for row in value):
            entries, shape = [entry for row in value for entry in row], (len(value),) * 2
        else:
            entries, shape = value, (len(value),)
        if any(isinstance(entry, list) for entry in entries):
            raise InputError(f"{key}: a nested list must be square, as in [[1, 0], [0, 2]]")
        coefficient = Coefficient(key, tuple(self._field(key, entry, "xyztu") for entry in entries), shape)
        if coefficient.changes and any(entry.needs_mesh for entry in coefficient.entries):
            raise InputError(f"{key}: UFL cannot stand beside entries that change; use formulas or functions")
        return coefficient

    def _field(self, key: str, value: Any, variables: str) -> Field:
        field: Field
        is_g = key.endswith(".nonlinear")
        if hasattr(value, "ufl_shape"):
            if self._case.mesh.domain is None or is_g:
                raise InputError(f"{key}: UFL needs your own mesh as mesh.domain, and cannot be nonlinear")
            field = UflExpression(key, value)
        elif callable(value):
            forms = ["x", "xt", "xtu"][2 * is_g : len(variables) - 2]
            form = _arguments(key, value, forms)
            field = PythonFunction(key, value, "t" in form, (), self._names * ("u" in form))
        else:
            field = self._formula(key, value, variables)
        self.fields.append(field)
        return field

    def _formula(self, key: str, value: Any, variables: str) -> Formula:
        is_reaction = key.endswith(".reaction")
        with naming(key):
            tree = self._scope.parse(value, variables + "u" * is_reaction)
        if is_reaction and "u" in tree.variables:
            remedy = advice.on_reaction_in_u(value, self._name or "u")
            raise InputError(f"{key}: depends on the solution, but may depend only on x, y, z, t; {remedy}")
        return Formula(key, tree, self._case.equation.final_time)


def _arguments(key: str, function: Any, forms: list[str]) -> str:
    """The calling form among `forms`, such as "x" or "xt", that fits the function's signature."""
    is_data = key.endswith((".source", ".supply", ".value", ".exact"))
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return forms[-1] if is_data else forms[0]
    # In `lambda x, k=2: ...` the second argument is not the time; in `lambda x, t=0: ...` it is.
    names = [p.name for p in signature.parameters.values()]
    is_open = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
    takes_time = is_data and (is_open or names[1:2] in (["t"], ["time"]))
    for form in reversed(forms) if takes_time else forms:
        with suppress(TypeError):
            signature.bind(*form)
            return form
    raise InputError(f"{key}: the function must take ({', '.join(forms[-1])})")
