"""States a drawn problem in the balance form, as a user would. Keys at their defaults are left out."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import app
from scripts.audit.balance.description import Balance
from scripts.audit.balance.parts import Course, Fading, Kinetics, Reservoir, Wall
from scripts.audit.meshing import PART_TAG
from scripts.audit.stating import species_names, tables_of


def stated(problem: Balance, tolerance: float, comm: MPI.Intracomm, folder: Path) -> "app.Problem":
    return app.Problem(**balance_tables(problem, tolerance, comm, folder))


def balance_tables(problem: Balance, tolerance: float, comm: MPI.Intracomm, folder: Path) -> dict[str, Any]:
    """The keywords of `app.Problem`. A mesh file goes into the folder, which all ranks share."""
    tables = tables_of(problem, tolerance, comm, folder)
    if problem.form != "caputo":
        tables["equation"]["form"] = problem.form
    part = tables.get("regions", {}).get(str(PART_TAG), {})
    boundary, reservoirs = [], {}
    for name, species in zip(species_names(problem), problem.each, strict=True):
        rest, own = (keys_of_kinetics(one) for one in species.kinetics)
        (tables["species"][name] if name else tables["equation"]).update(_given(rest))
        if differing := {key: value for key, value in own.items() if value != rest[key]}:
            (part.setdefault(name, {}) if name else part).update(differing)
        whose = {"species": name} if name else {}
        # The left and right walls come last, so that their values hold at the corners.
        for side, wall in reversed(species.walls.items()):
            if isinstance(wall, Wall):
                boundary.append({"on": side} | keys_of_wall(wall) | whose)
            else:
                reservoirs[wall.name] = {"on": side} | keys_of_reservoir(wall) | whose
    if problem.partition != 1:
        part["partition"] = problem.partition
    if problem.grid:
        tables |= {"boundary": boundary, "regions": {str(PART_TAG): part} if part else {}}
    tables |= _given({"reservoirs": reservoirs})
    if problem.fading:
        _fade(tables, problem.fading)
    return tables


def _fade(table: Any, fading: Fading) -> None:
    """Multiplies the coefficients that fade, at any depth of the tables."""

    def faded(value: Any, share: float) -> Any:
        if isinstance(value, list):
            return [faded(entry, share) for entry in value]
        return f"({value}) * (1 + {share!r} * exp(-{fading.rate!r} * t))" if value != "0" else value

    shares: dict[Any, float] = dict.fromkeys(
        ("reaction", "nonlinear", "coefficient", "clearance"), fading.of_rates
    )
    shares["diffusion"] = fading.of_diffusion
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        if shares.get(key):
            table[key] = faded(value, shares[key])
        elif isinstance(value, dict | list):
            _fade(value, fading)


def _given(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value}


def keys_of_kinetics(kinetics: Kinetics) -> dict[str, Any]:
    terms = [_given(trap._asdict()) for trap in kinetics.traps]
    return {"alpha": kinetics.alpha, "decay": kinetics.decay, "terms": terms}


def keys_of_wall(wall: Wall) -> dict[str, Any]:
    return _given({"type": wall.type, "value": _formula(wall.value), "coefficient": wall.coefficient})


def keys_of_reservoir(reservoir: Reservoir) -> dict[str, Any]:
    keys = {key: getattr(reservoir, key) for key in ("volume", "initial", "clearance", "decay", "transfer")}
    if reservoir.sample_times:
        keys["sampling"] = {"times": list(reservoir.sample_times), "volume": reservoir.sample_volume}
    return _given(keys | {"supply": _formula(reservoir.supply)})


def _formula(course: Course) -> str:
    terms = []
    for size, time, power, rate in course:
        elapsed = f"(t - {time!r})"
        rise = f" * {elapsed}**{power!r}" if power else ""
        fall = f" * exp(-{rate!r} * {elapsed})" if rate else ""
        terms.append(f"{size!r} * H{elapsed}{rise}{fall}")
    return " + ".join(terms)
