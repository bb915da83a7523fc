"""A problem as the user states it, checked and with its formulas read."""

import keyword
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from app.errors import InputError
from app.files.tables import read_series
from app.problem import coupling, limits, schema
from app.problem.equations import Material
from app.problem.fields import Field, formulas_among
from app.problem.formula.parse import CALLABLE_NAMES, RESERVED, VARIABLES, Scope
from app.problem.formula.planes import kink_planes, switching_planes
from app.problem.memory import INSTANT, Memory
from app.problem.operators import operator_memories, trap_contents
from app.problem.overrides import table_named, with_overrides
from app.problem.reading import SpeciesReader, naming
from app.problem.signals import Signal
from app.problem.times import snapped
from app.problem.validation import validated

type Keys = Mapping[str, Any]

_MOST_PLANES = 40  # of one formula


class Problem:
    """A checked time-fractional problem, stated by the tables of a case file as dictionaries.

    capacity D u - div(diffusion grad u) + advection . grad u + reaction u + nonlinear
    = source + J^(1 - alpha) supply, where D is the Caputo derivative of order alpha, plus any `terms`.
    With `form = "balance"` in the equation, the time derivative is ordinary and the flux has the memory.
    Bad input raises InputError. Attributes and `from_tables` are internal.

    Args:
        equation: `alpha`, `final_time`, `initial` and the data above: numbers, formulas, callables or UFL.
        mesh: A built-in `shape`, a mesh `file` or a DOLFINx `domain`, and the `degree` of the elements.
        boundary: The conditions, each with `on`, `type` and `value`. Where none applies, u = 0.
        regions: The data that differ in a region, by the name or number of its tag, or with a `where`.
        parameters: Named numbers or formulas, for use in any formula.
        signals: Measured series by name, each with its `file`, for use in formulas as name(t).
        solver: The `tolerance` and the other options of the time stepping.
        output: The output `times`, the `probes`, and which results to keep.
        points: Point sources, each with its position `at` and a `source` or a `supply`.
        fit: The keys to `vary` and the measured `data`, which only `fit` reads.
        species: The data of each unknown of a system, by name. `equation` holds their defaults.
        folder: The folder that relative paths start from.
        reservoirs: Stirred volumes behind boundaries by name, each with `on` and a `volume`.
    """

    file: Path | None = None  # the case file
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
        species: Mapping[str, Keys] | None = None,
        folder: str | Path = ".",
        reservoirs: Mapping[str, Keys] | None = None,
    ) -> None:
        optional: dict[str, Any] = {"parameters": parameters, "regions": regions, "signals": signals}
        optional |= {"solver": solver, "output": output, "points": points, "fit": fit, "species": species}
        optional["reservoirs"] = reservoirs
        tables = {"equation": equation, "mesh": mesh, "boundary": boundary}
        self._read(tables | {name: table for name, table in optional.items() if table is not None}, folder)

    @classmethod
    def from_tables(cls, tables: Keys, folder: str | Path, name: str, file: Path | None = None) -> "Problem":
        problem = cls.__new__(cls)
        problem.name, problem.file = name, file
        problem._read(tables, folder)
        return problem

    def replace(self, overrides: Keys) -> "Problem":
        """A checked copy of the problem with some keys changed.

        Args:
            overrides: New values by dotted key, as in `{"equation.alpha": 0.5, "boundary[2].value": 1}`.
        """
        return self.from_tables(with_overrides(self.tables, overrides), self.folder, self.name, self.file)

    def _read(self, tables: Keys, folder: str | Path) -> None:
        self.tables = with_overrides(tables, {})
        self.folder = Path(folder).absolute()
        self.scope = _scope(self.tables)
        self.case = case = validated(self.tables, self.scope)
        self.final_time = case.equation.final_time
        for name, table in case.signals.items():
            with naming(f"signals.{name}"):
                _check_name(name, RESERVED | CALLABLE_NAMES | set(case.parameters) | set(case.species or ()))
                series = read_series(self.folder / table.file, table.time, table.value, table.decimal)
            self.scope.add_signal(name, Signal(name, table.file.name, series, table.hold))
        # Parameters may use the alpha of each species, where the equation has none.
        scope = self.scope if case.equation.alpha else self.scope.with_alpha(1.0)
        for name, value in case.parameters.items():
            with naming(f"parameters.{name}"):
                scope.parse(value, "".join(VARIABLES))
        readers = [SpeciesReader(case, name, self.scope) for name in case.species or [""]]
        self.species = [reader.species() for reader in readers]
        self.fields = [field for reader in readers for field in reader.fields]
        # The distinct ones, from the lowest order up.
        self.derivatives = tuple(sorted({one.derivative for one in self.species}, key=lambda one: one.terms))
        self.alpha = self.derivatives[0].alpha
        self._check_choices()

    def _check_choices(self) -> None:
        case = self.case
        if not any(one.is_mobile for one in self.species):
            if case.boundary or case.points:
                raise InputError("boundary: every species is immobile; remove [[boundary]] and [[points]]")
            if case.reservoirs:
                raise InputError("reservoirs: every species is immobile; remove them")
        if len(self.memories) > limits.MEMORIES:
            raise InputError(
                f"regions: they have over {limits.MEMORIES} different sets of alpha, decay and terms; "
                "let some of them share one"
            )
        if (field := self.field_without_bound) and case.solver.guarantee != "estimate":
            raise InputError(
                f"{field.key}: depends on the solution, and no theorem bounds the error then; "
                'set solver.guarantee = "estimate"'
            )
        if case.solver.strategy == "split" and not (self.is_linear and len(self.derivatives) == 1):
            raise InputError(
                'solver.strategy: "split" adds solutions, so it refuses a nonlinear problem, coefficients '
                'that change, and species of different orders; use "shift"'
            )
        weights = case.solver.weights
        if isinstance(weights, list) and len(weights) < len(self.breakpoints):
            raise InputError(
                f"solver.weights: {len(weights)} given, but there are {len(self.breakpoints)} breakpoints, "
                "counting t = 0; give one for each"
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the species; ("",) in a case without species."""
        return tuple(one.name for one in self.species)

    @property
    def input_files(self) -> tuple[Path, ...]:
        """The case file, the mesh file and the tables of the signals, as far as there are any."""
        files = self.file, self.case.mesh.file, *(table.file for table in self.case.signals.values())
        return tuple(self.folder / file for file in files if file)

    @property
    def materials(self) -> list[Material]:
        return [material for one in self.species for material in one.materials]

    @property
    def drivers(self) -> list[Field]:
        """The fields of all species that may vary in time, and so may bring breakpoints."""
        return [field for one in self.species for field in one.drivers]

    @cached_property
    def memories(self) -> tuple[Memory, ...]:
        """Each space operator's memory, with the symbol 1 at 1 / final_time. `INSTANT` comes last."""
        return operator_memories(
            self.species, self.final_time, self.case.mesh.shape != "point", self.is_linear
        )

    @property
    def flow_memories(self) -> list[Memory] | None:
        """In the balance form, the kernels that flows are convolved with: `memories`, and traps' contents."""
        remembered = [memory for memory in self.memories if not memory.is_instant]
        return remembered + trap_contents(self.species, self.final_time) if self.case.is_balance else None

    @property
    def is_papers_equation(self) -> bool:
        """Whether it is D u + L u + g = f on a mesh alone, with no memory on L, and no reservoir."""
        return self.memories == (INSTANT,) and not self.case.reservoirs

    @property
    def sample_times(self) -> set[float]:
        return {
            time for one in self.species for reservoir in one.reservoirs for time in reservoir.sample_times
        }

    @property
    def exact_solutions(self) -> list[Field]:
        return [material.exact for material in self.materials if material.exact]

    @property
    def field_without_bound(self) -> Field | None:
        """A diffusion or advection that depends on u, for which no error bound is known; or None."""
        return next((field for one in self.species for field in one.changing_fields if field.unknowns), None)

    @cached_property
    def has_linear_coupling(self) -> bool:
        """Whether reactions are steady, and g is absent or a linear coupling of species that can join A."""
        may_have_g = bool(self.case.species) or all(one.nonlinear.is_zero for one in self.materials)
        return may_have_g and all(map(coupling.is_linear, self.materials))

    @property
    def is_linear(self) -> bool:
        """Whether the problem is linear in u, with coefficients that do not depend on t."""
        return self.has_linear_coupling and not any(one.changing_fields for one in self.species)

    @property
    def is_nonlinear_in_u(self) -> bool:
        """Whether g or a coefficient is nonlinear in u. Coefficients that depend on t alone do not count."""
        has_g = not all(one.nonlinear.is_zero for one in self.materials)
        return bool(self.field_without_bound) or (has_g and not self.has_linear_coupling)

    def as_solved(self, material: Material, species: int) -> Material:
        """The material as it is discretised: with a steady reaction, and no g if the coupling is linear."""
        if self.has_linear_coupling:
            return coupling.without_g(material, species)
        return coupling.with_steady_reaction(material, species, self.names)

    @cached_property
    def switching_times(self) -> list[float]:
        """The sorted times at which any formula or signal in the data jumps or has a kink."""
        return sorted({time for field in self.drivers for time in field.breakpoints})

    @cached_property
    def breakpoints(self) -> list[float]:
        """The sorted breakpoints known before the run: 0, switches, samples, and those that are listed."""
        solver = self.case.solver
        if solver.breakpoints == "detect" or solver.strategy == "classical":
            return sorted({0.0, *self.sample_times})
        listed = solver.breakpoints if isinstance(solver.breakpoints, list) else []
        listed = snapped(listed, self.switching_times)
        times = sorted(
            {0.0, *self.switching_times, *self.sample_times, *(t for t in listed if t < self.final_time)}
        )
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
            times = [self.final_time * i / times for i in range(times)] + [self.final_time]
        elif isinstance(times, dict):
            spaced = np.geomspace if times["spacing"] == "log" else np.linspace
            first, *inner, last = spaced(times["from"], times.get("to", self.final_time), times["count"])
            # 0.9999999999999999 would look odd in a table.
            times = [float(first), *(float(f"{time:.14g}") for time in inner), float(last)]
        jumps = sorted({*self.switching_times, *self.sample_times})
        return sorted({min(time, self.final_time) for time in snapped(times, jumps)})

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

    @property
    def point_sources(self) -> list[list[float]]:
        return [point.at for point in self.case.points or ()]

    def singular_point(self, dimension: int) -> list[float] | None:
        """The position of a point source at which u is infinite in that dimension; None if there is none."""
        places = (point.at for one in self.species for point in one.points if not point.value.is_zero)
        return next((at for at in places if dimension > 1 or (self.case.mesh.symmetry and not at[0])), None)

    @property
    def jumping_species(self) -> str | None:
        """The name of an immobile species that stays discontinuous in space; None if there is none."""
        return next((one.name for one in self.species if one.keeps_a_jump), None)

    def check_dimension(self, dimension: int) -> None:
        """Raises an InputError if formulas, coefficients, points or the symmetry do not fit the dimension."""
        absent = set("xyz"[dimension:])
        for field in formulas_among(self.fields):
            if stray := sorted(field.tree.variables & absent):
                raise InputError(f"{field.key}: uses {stray[0]}, but the mesh has {dimension} dimension(s)")
        for material in self.materials:
            diffusion, advection = material.diffusion, material.advection
            if diffusion.shape not in (None, (), (dimension, dimension)):
                raise InputError(f"{diffusion.key}: give one value, or {dimension} lists of {dimension}")
            shapes = [None, (dimension,), ()] if dimension == 1 else [None, (dimension,)]
            if advection and advection.shape not in shapes:
                raise InputError(f"{advection.key}: give a list of {dimension} value(s), one per direction")
        places = {f"output.probes[{i}]": probe for i, probe in enumerate(self.case.output.probes, 1)}
        places |= {f"points[{i}].at": at for i, at in enumerate(self.point_sources, 1)}
        for key, place in places.items():
            if len(place) != dimension:
                raise InputError(f"{key}: give a list of {dimension} coordinate(s) per point")
        symmetry = self.case.mesh.symmetry
        if symmetry and dimension > (1 if symmetry == "spherical" else 2):
            raise InputError(
                f'mesh.symmetry: "{symmetry}" does not fit a mesh of {dimension} dimensions; "spherical" is '
                'for an interval, and "cylindrical" for an interval, or a 2D mesh that turns around x = 0'
            )

    def planes(self, axis: int, low: float, high: float) -> list[float]:
        """The positions along an axis at which a built-in grid needs faces: regions' edges and 1D points.

        A grid that adapts also starts with faces at the jumps of formulas, and at the kinks of nodal data.
        """
        found = [at[0] for at in self.point_sources if len(at) == 1]
        for condition in filter(None, (material.where for material in self.species[0].materials)):
            with naming(condition.key):
                found += switching_planes(condition.tree, "xyz"[axis], low, high)
        if not self.adaptation:
            return found
        nodal_data = [field for material in self.materials for field in material.nodal_data]
        for find, fields in ((switching_planes, self.fields), (kink_planes, nodal_data)):
            for field in fields:
                found += field.planes(find, "xyz"[axis], low, high, _MOST_PLANES)
        return found


def _check_name(name: Any, taken: frozenset[str]) -> None:
    if not (isinstance(name, str) and name.isidentifier()) or (keyword.iskeyword(name) and name != "lambda"):
        raise InputError("formulas cannot use this name; use letters, digits and _")
    if name in taken:
        raise InputError(
            "this name already has a meaning in formulas, as parameters and x do; choose another"
        )


def _scope(tables: Keys) -> Scope:
    parameters, species = table_named(tables, "parameters"), table_named(tables, "species")
    reserved = RESERVED | {"π", "α"}
    for name in parameters:
        with naming(f"parameters.{name}"):
            _check_name(name, reserved)
    for name in species:
        with naming(f"species.{name}"):
            _check_name(name, reserved | set(parameters))
            if name in schema.Region.model_fields and name not in schema.KEYS_OR_SPECIES:
                raise InputError("this name is a key of the regions; choose another")
    alpha = {key: value for key, value in table_named(tables, "equation").items() if key == "alpha"}
    return Scope(parameters | alpha, list(species))
