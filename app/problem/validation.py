"""Checks a case against the schema, and turns the first fault into one line."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from app.errors import InputError, suggestion
from app.problem import balance_form, schema
from app.problem.formula.parse import Scope
from app.problem.overrides import dotted, table_named

_TABLES: dict[str, type[schema.Table]] = {
    "equation": schema.Equation,
    "mesh": schema.Mesh,
    "boundary": schema.Boundary,
    "regions": schema.Region,
    "points": schema.Point,
    "signals": schema.SignalTable,
    "solver": schema.Solver,
    "output": schema.Output,
    "species": schema.Species,
    "reservoirs": schema.Reservoir,
}
# What stands between the brackets of a table's heading, where that is not just its name.
_HEADINGS = {name: f"[{name}]" for name in ("points", "boundary")}
_HEADINGS |= {name: f"{name}.NAME" for name in ("regions", "signals", "reservoirs")}


def _checked[T: schema.Table](table: type[T], content: Any, scope: Scope, *within: str) -> T:
    try:
        return table.model_validate(content, context=scope)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the better clue.
        first = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise InputError(_describe({**first, "loc": (*within, *first["loc"])})) from None


def validated_fit(table: Any, scope: Scope) -> schema.Fit:
    if table is None:
        raise InputError("fit: the case has no [fit] table; add one, with vary and [[fit.data]]")
    if isinstance(table, dict) and isinstance(table.get("vary"), dict):
        table = table | {"vary": dotted(table["vary"])}
    return _checked(schema.Fit, table, scope, "fit")


def validated(tables: Mapping[str, Any], scope: Scope) -> schema.Case:
    _check_region_keys(tables)
    case = _checked(schema.Case, {name: table for name, table in tables.items() if name != "fit"}, scope)
    case = balance_form.checked(case)
    _check_species(case)
    _check_mesh(case)
    _check_solver(case)
    for index, boundary in enumerate(case.boundary, 1):
        if boundary.type != "supply" and (boundary.type == "robin") != (boundary.coefficient is not None):
            raise InputError(
                f'boundary[{index}].coefficient: give it with type = "robin", and else only with "supply"'
            )
    for index, point in enumerate(case.points or (), 1):
        if (point.source is None) == (point.supply is None):
            raise InputError(f"points[{index}]: give either supply (an amount per time) or source")
    _check_times(case.output.times, case.equation.final_time)
    return case


def _check_region_keys(tables: Mapping[str, Any]) -> None:
    species = list(table_named(tables, "species"))
    for name, region in table_named(tables, "regions").items():
        for key in region if isinstance(region, dict) else ():
            if key not in schema.Region.model_fields and key not in species:
                raise InputError(f"regions.{name}.{key}: {_unknown_key(('regions', name, key), species)}")


def _unknown_key(location: tuple[Any, ...], species: Sequence[str] = ()) -> str:
    table = _TABLES[location[0]] if len(location) > 1 else schema.Case
    if "terms" in location[1:-1] and isinstance(location[-2], int):
        return "unknown key; a term has alpha, weight and tempering"
    if location[0] == "reservoirs" and location[2:-1] == ("sampling",):
        return "unknown key; sampling has times and volume"
    if homes := [name for name, other in _TABLES.items() if location[-1] in other.model_fields]:
        return f"unknown key; it belongs in [{_HEADINGS.get(homes[0], homes[0])}]"
    keys = [*table.model_fields, *species, *["fit"] * (len(location) == 1)]
    return f"unknown key; {suggestion(str(location[-1]), keys)}"


def _check_times(times: Any, final_time: float) -> None:
    if isinstance(times, dict):
        times = [times["from"], times.get("to", final_time)]
        if times[0] >= times[1]:
            raise InputError(f"output.times: from = {times[0]:g} must be before the last time, {times[1]:g}")
    for time in times if isinstance(times, list) else ():
        if not 0 <= time <= final_time * (1 + 1e-15):
            raise InputError(f"output.times: {time:g} is out of range; use 0 to final_time = {final_time:g}")


def _describe(error: Any) -> str:
    location = error["loc"]
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location if part != "[key]")
    key = "".join(parts).lstrip(".")
    given = repr(error["input"])[:60]
    match error["type"]:
        case "extra_forbidden" if location[0] == "fit":
            keys = (schema.FitData if len(location) > 2 else schema.Fit).model_fields
            return f"{key}: unknown key; {suggestion(location[-1], keys)}"
        case "list_type" | "too_short" | "too_long" if location[0] == "fit" and len(location) > 2:
            return f"{key}: must be a range, as in [0.1, 10], not {given}"
        case "too_long" | "string_too_long":
            unit = "characters" if isinstance(error["input"], str) else "entries"
            count = error["ctx"].get("actual_length") or len(error["input"])
            return f"{key}: has {count:,} {unit}; the limit is {error['ctx']['max_length']:,}"
        case "too_short":
            return f"{key}: is empty; give at least one entry"
        case "extra_forbidden":
            return f"{key}: {_unknown_key(location)}"
        case "missing":
            return f"{key}: missing; add it to the case"
        case "value_error":
            return f"{key}: {error['ctx']['error']}"
        case "literal_error":
            choices = re.findall("'(.*?)'", error["ctx"]["expected"])
            return f"{key}: {given} is not a choice; {suggestion(str(error['input']), choices)}"
        case "model_type" | "dict_type":
            return f"{key}: must be a table of keys, not {given}"
        case "list_type" if location[-1] == "terms":
            return f"{key}: must be a list, as in [{{ alpha = 0.3, weight = 0.01 }}]"
        case "list_type" if key in ("boundary", "points", "fit.data"):
            return f"{key}: must be a list; head each entry with [[{key}]]"
    return f"{key}: {error['msg'].replace('Input should', 'must')}, not {given}"


def _check_species(case: schema.Case) -> None:
    for name in case.species or [""]:
        key, (alpha, terms) = f"species.{name}" if name else "equation", case.orders(name)
        for index, term in enumerate(terms, 1):
            if term.alpha >= alpha and not case.is_balance:
                raise InputError(
                    f"{key}.terms[{index}].alpha: {term.alpha:g} must be below {key}.alpha, "
                    f"{alpha:g}; give the highest order as {key}.alpha"
                )
    names = list(case.species or ())
    for key, entry in [*case.keyed("boundary"), *case.keyed("points"), *case.keyed("reservoirs")]:
        for name in sorted(set(entry.species or ()) - set(names)):
            hint = suggestion(name, names) if names else "the case has none, so remove the key"
            raise InputError(f"{key}.species: there is no species {name!r}; {hint}")


def _check_mesh(case: schema.Case) -> None:
    mesh = case.mesh
    if sum(source is not None for source in (mesh.shape, mesh.file, mesh.domain)) != 1:
        raise InputError("mesh: give either shape or file")
    for key, tags in (("cell_tags", mesh.cell_tags), ("facet_tags", mesh.facet_tags)):
        if tags is not None and mesh.domain is None and not (mesh.file and isinstance(tags, str)):
            raise InputError(
                f"mesh.{key}: it is the name of a set of tags in an XDMF file, in quotes, or MeshTags beside "
                "mesh.domain; give one of those, or remove it"
            )
    dimension = schema.DIMENSIONS[mesh.shape] if mesh.shape else 0
    for key in ("lower", "upper", "cells"):
        values = getattr(mesh, key)
        if values is not None and not dimension:
            raise InputError(f"mesh.{key}: only an interval, rectangle or box has it; remove it")
        is_missing = values is None and key == "cells" and dimension and mesh.adapt is False
        if is_missing or (values is not None and len(values) != dimension):
            raise InputError(f"mesh.{key}: shape {mesh.shape} needs a list of {dimension} number(s) here")
    for low, high in mesh.sides:
        if not low < high:
            raise InputError(f"mesh.upper: {high:g} must be above mesh.lower, {low:g}")
        if not (max(1e-30, 1e-9 * abs(low)) < high - low < 1e30):
            raise InputError(f"mesh.upper: a side of {high - low:g} is out of range; shift or rescale x")
    if mesh.shape == "point":
        spatial = {
            "boundary": case.boundary,
            "regions": case.regions,
            "points": case.points,
            "reservoirs": case.reservoirs,
            "mesh.symmetry": mesh.symmetry,
            "mesh.adapt": mesh.adapt,
            "output.probes": any(case.output.probes),
            "equation.diffusion": case.equation.diffusion is not None,
            "equation.advection": case.equation.advection is not None,
        }
        for name, table in (case.species or {}).items():
            spatial[f"species.{name}.diffusion"] = table.diffusion not in (None, 0)
            spatial[f"species.{name}.advection"] = table.advection is not None
        for key, is_given in spatial.items():
            if is_given:
                raise InputError(f'{key}: shape = "point" has no space; remove it, or choose another shape')


def _check_solver(case: schema.Case) -> None:
    solver, final_time = case.solver, case.equation.final_time
    if isinstance(solver.weights, list) and (not solver.weights or min(solver.weights) <= 0):
        raise InputError("solver.weights: list positive numbers, one per breakpoint, starting with t = 0")
    if isinstance(solver.breakpoints, list) and min(solver.breakpoints, default=0) < 0:
        raise InputError("solver.breakpoints: a time is negative; use 0 to final_time")
    if solver.max_step and final_time / solver.max_step > solver.max_steps:
        raise InputError(f"solver.max_step: it needs over {solver.max_steps:,} steps; raise it, or max_steps")
    if solver.min_step and solver.min_step > (solver.max_step or final_time):
        raise InputError("solver.min_step: it must be below max_step and final_time")
    if case.mesh.adapt == "probes" and solver.norm == "l2":
        raise InputError(
            'mesh.adapt: "probes" needs errors at points; remove solver.norm, or set adapt = true'
        )
