"""States a drawn problem to subdiffx, as a user would."""

from collections.abc import Callable
from dataclasses import replace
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


def stated(problem: Draw, tolerance: float, comm: MPI.Intracomm, folder: Path) -> "app.Problem":
    """A mesh file goes into the folder, which all ranks share."""
    solver, grid = problem.solver | {"tolerance": tolerance}, problem.grid
    times: dict[str, Any] = {"alpha": problem.alpha, "final_time": problem.final_time}
    if problem.terms:
        times["terms"] = [{"alpha": order, "weight": weight} for order, weight in problem.terms]
    rest = _material(problem, lambda _, outside: repr(outside))
    if not grid:
        return app.Problem(equation=times | rest, mesh={"shape": "point"}, solver=solver)
    regions = {}
    if grid.given_as == "shape" and not problem.has_formula_regions:
        rest = _material(problem, lambda inside, outside: _by_position(grid, inside, outside))
    else:
        part = _material(problem, lambda inside, _: repr(inside))
        differences = {
            key: value for key, value in part.items() if value != rest[key] and not callable(value)
        }
        if grid.given_as == "shape":
            differences["where"] = _in_part(grid)
        regions = {str(PART_TAG): differences} if differences else {}
    is_supplied = any(s.is_supply for s in problem.switches if s.shape == "boundary")
    left_value = _data(problem, [s for s in problem.switches if s.shape == "boundary"], lambda *_: "1")
    return app.Problem(
        equation=times | rest,
        mesh=_mesh(grid, problem.seed, comm, folder) | {"degree": grid.degree, "symmetry": problem.symmetry},
        points=[_point(problem, grid, s) for s in problem.switches if s.shape == "point"],
        regions=regions,
        boundary=[
            _condition(problem, "all", problem.rest, 0),
            _condition(problem, "left", "supply" if is_supplied else problem.left, left_value),
        ],
        solver=solver,
    )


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


def _condition(problem: Draw, on: str, kind: str, value: Any) -> dict[str, Any]:
    return {"on": on, "type": kind, "value": value} | (
        {"coefficient": problem.robin} if kind == "robin" else {}
    )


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
            f"{drift.speed!r} * ({constant!r}"
            + "".join(f" + {slope!r} * {x}" for slope, x in zip(slopes, scaled, strict=True) if slope)
            + ")"
            for constant, slopes in zip(drift.direction, drift.gradient, strict=True)
        ]
    return material


def _diffusion(problem: Draw, choose: Choice) -> str | list[list[str]]:
    scalar = choose(problem.diffusion * problem.contrast, problem.diffusion)
    if problem.diffusion_slope:
        scalar += f" * (1 + {problem.diffusion_slope!r} * x / {problem.length!r})"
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
