"""States a drawn problem to subdiffx, as a user would."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import app
from scripts.audit import profiles
from scripts.audit.description import SHAPES, Draw, Grid, Switch
from scripts.audit.manufactured import manufactured_data
from scripts.audit.meshing import PART_TAG, build_cells, part_layers

# Gives the formula of what has one value in the part and another in the rest.
type Choice = Callable[[float, float], str]


def species_names(problem: Draw) -> list[str | None]:
    return [f"c{number}" for number in range(len(problem.species))] if problem.partners else [None]


def stated(problem: Draw, tolerance: float, comm: MPI.Intracomm, folder: Path) -> "app.Problem":
    return app.Problem(**tables_of(problem, tolerance, comm, folder))


def tables_of(problem: Draw, tolerance: float, comm: MPI.Intracomm, folder: Path) -> dict[str, Any]:
    """The keywords of `app.Problem`. A mesh file goes into the folder, which all ranks share."""
    problem = _in_own_units(problem)
    tables: dict[str, Any] = {"solver": problem.solver | {"tolerance": tolerance}, "mesh": {"shape": "point"}}
    equation, species, part = {"final_time": problem.final_time}, {}, dict[str, Any]()
    names, grid = species_names(problem), problem.grid
    for number, (name, one) in enumerate(zip(names, problem.species, strict=True)):
        own, in_part = _equation(one, partial(_coupling, problem, number) if name else None)
        if name:
            species[name] = own
            part |= {name: in_part} if in_part else {}
        else:
            equation, part = equation | own, in_part
    if grid:
        if grid.given_as == "shape" and problem.has_formula_regions:
            part["where"] = _in_part(grid)
        whose = [{"species": name} if name else {} for name in names]
        tables |= {
            "mesh": _mesh(grid, problem.seed, comm, folder)
            | {"degree": grid.degree, "symmetry": problem.symmetry},
            "points": [_point(problem, grid, s) | whose[0] for s in problem.switches if s.shape == "point"],
            "regions": {str(PART_TAG): part} if part else {},
            "boundary": [
                condition | owner
                for one, owner in zip(problem.species, whose, strict=True)
                for condition in _conditions(one)
            ],
        }
    return tables | {"equation": equation, "species": species or None}


def _in_own_units(problem: Draw) -> Draw:
    """The problem that each species times its unit solves."""
    first, *partners = (
        replace(
            one,
            initial={shape: size * one.unit for shape, size in one.initial.items()},
            switches=[replace(s, size=s.size * one.unit) for s in one.switches],
        )
        for one in problem.species
    )
    units = [one.unit for one in problem.species]
    transfers = [
        replace(one, rate=one.rate * units[one.row] / math.prod(units[n] for n in one.factors))
        for one in problem.transfers
    ]
    return replace(first, partners=partners, transfers=transfers)


def _equation(
    problem: Draw, coupling: Callable[[Choice], str] | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys of one species, and those that differ in a region for the part."""

    def material(choose: Choice) -> dict[str, Any]:
        return _material(problem, choose) | ({"nonlinear": coupling(choose)} if coupling else {})

    orders: dict[str, Any] = {"alpha": problem.alpha}
    if problem.terms:
        orders["terms"] = [{"alpha": order, "weight": weight} for order, weight in problem.terms]
    grid, rest = problem.grid, material(lambda _, outside: repr(outside))
    if not grid:
        return orders | rest, {}
    if grid.given_as == "shape" and not problem.has_formula_regions:
        return orders | material(partial(_by_position, grid)), {}
    part = material(lambda inside, _: repr(inside))
    return orders | rest, {
        key: value for key, value in part.items() if value != rest[key] and not callable(value)
    }


def _coupling(problem: Draw, row: int, choose: Choice) -> str:
    terms = []
    for one in (one for one in problem.transfers if one.row == row):
        rate = one.rate / problem.size ** (len(one.factors) - 1)
        terms.append(" * ".join([choose(rate * one.contrast, rate), *(f"c{n}" for n in one.factors)]))
    return " + ".join(terms) or "0"


def _changed(problem: Draw, name: str, start: float) -> str:
    """The formula of that coefficient."""
    changes = [one.formula(problem.final_time) for one in problem.changes if one.name == name]
    return f"({' + '.join([repr(start), *changes])})" if changes else repr(start)


def _mesh(grid: Grid, seed: int, comm: MPI.Intracomm, folder: Path) -> dict[str, Any]:
    if grid.given_as == "shape":
        shape = ("interval", "rectangle", "box")[len(grid.counts) - 1]
        return {"shape": shape, "upper": grid.sides, "cells": grid.counts}
    cells = build_cells(grid, seed)
    if grid.given_as == "domain":
        domain, tags = cells.distributed(comm)
        return {"domain": domain, "cell_tags": tags}
    if comm.rank == 0:
        cells.write_gmsh(folder / "mesh.msh")
    comm.Barrier()
    return {"file": folder / "mesh.msh"}


def _conditions(problem: Draw) -> list[dict[str, Any]]:
    on_left = [s for s in problem.switches if s.shape == "boundary"]
    left = "supply" if any(s.is_supply for s in on_left) else problem.left
    return [
        {"on": on, "type": kind, "value": value}
        | ({"coefficient": _changed(problem, "robin", problem.robin)} if kind == "robin" else {})
        for on, kind, value in (
            ("all", problem.rest, 0),
            ("left", left, _data(problem, on_left, lambda *_: "1")),
        )
        if problem.diffusion
    ]


def _point(problem: Draw, grid: Grid, switch: Switch) -> dict[str, Any]:
    """In the middle of the first cell."""
    cells = build_cells(grid, problem.seed)
    value = _data(problem, [replace(switch, shape="one")], lambda *_: "1")
    return {
        "at": cells.points[cells.corners[0]].mean(axis=0),
        "supply" if switch.is_supply else "source": value,
    }


def _by_position(grid: Grid, inside: float, outside: float) -> str:
    return repr(inside) if inside == outside else f"where({_in_part(grid)}, {inside!r}, {outside!r})"


def _in_part(grid: Grid) -> str:
    layer = f"({grid.counts[0]} * x / {grid.sides[0]!r})"
    is_inside = f"mod(floor({layer}), 2) == 1"
    if grid.layout == "slab":
        layers = part_layers(grid)
        is_inside = f"{layer} >= {layers[0]} and {layer} <= {layers[-1] + 1}"
    return is_inside


def _material(problem: Draw, choose: Choice) -> dict[str, Any]:
    initial = [f"{size!r} * {_shape(problem, shape, choose)}" for shape, size in problem.initial.items()]
    in_cells = [s for s in problem.switches if s.shape in SHAPES]
    material: dict[str, Any] = {
        "reaction": choose(problem.reaction + problem.part_reaction, problem.reaction),
        "source": _data(problem, [s for s in in_cells if not s.is_supply], choose),
        "initial": " + ".join(initial) or "0",
    }
    if any(change.name == "reaction" for change in problem.changes):
        material["reaction"] += f" + {_changed(problem, 'reaction', 0.0)}"
    if supplies := [s for s in in_cells if s.is_supply]:
        material["supply"] = _data(problem, supplies, choose)
    if problem.capacity != 1:
        material["capacity"] = choose(problem.capacity * problem.capacity_contrast, problem.capacity)
        if problem.capacity_slope:
            material["capacity"] += f" * (1 + {problem.capacity_slope!r} * x / {problem.length!r})"
    if problem.nonlinear and problem.nonlinear.is_callable:
        material["nonlinear"] = lambda x, t, u: profiles.values(problem, t, u)
    elif problem.nonlinear:
        material["nonlinear"] = profiles.formula(problem, "u")
    if problem.is_manufactured:
        material |= manufactured_data(problem)
    if problem.grid:
        material["diffusion"] = _diffusion(problem, choose)
    if problem.grid and (drift := problem.drift):
        scaled = [f"{name} / {side!r}" for name, side in zip("xyz", problem.grid.sides, strict=False)]
        material["advection"] = [
            f"{_changed(problem, 'speed', drift.speed)} * ({constant!r}"
            + "".join(f" + {slope!r} * {x}" for slope, x in zip(slopes, scaled, strict=True) if slope)
            + ")"
            for constant, slopes in zip(drift.direction, drift.gradient, strict=True)
        ]
    return material


def _diffusion(problem: Draw, choose: Choice) -> str | list[list[str]]:
    if not problem.diffusion:
        return "0"
    scalar = choose(problem.diffusion * problem.contrast, problem.diffusion)
    changed = {change.name for change in problem.changes}
    if "diffusion" in changed:
        scalar += f" * {_changed(problem, 'diffusion', problem.diffusion)} / {problem.diffusion!r}"
    if problem.diffusion_slope or "diffusion_slope" in changed:
        slope = _changed(problem, "diffusion_slope", problem.diffusion_slope)
        scalar += f" * (1 + {slope} * x / {problem.length!r})"
    return (
        [[f"{scalar} * {entry!r}" for entry in row] for row in problem.tensor] if problem.tensor else scalar
    )


def _shape(problem: Draw, name: str, choose: Choice) -> str:
    shapes = {"ramp": f"(x / {problem.length!r})", "part": choose(1, 0), "signs": choose(-1, 1)}
    return shapes.get(name, "1")


def _data(problem: Draw, switches: list[Switch], choose: Choice) -> str | Callable[..., Any]:
    if not (problem.is_black_box and switches):
        terms = [f"{s.formula(problem.final_time)} * {_shape(problem, s.shape, choose)}" for s in switches]
        return " + ".join(terms) or "0"

    def data(x: Any, t: float) -> Any:
        begun = [s for s in switches if (t > s.time if problem.seed % 2 else t >= s.time)]
        return sum(s.size * (x[0] / problem.length if s.shape == "ramp" else 1) for s in begun)

    return data
