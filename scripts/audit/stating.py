"""States a drawn problem to subdiffx, as a user would."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import app
from scripts.audit import profiles
from scripts.audit.description import Draw, Grid, Switch
from scripts.audit.manufactured import manufactured_data
from scripts.audit.meshing import PART_TAG, build_cells, part_layers

# Gives the formula of what has one value in the part and another in the rest.
type Choice = Callable[[float, float], str]


def stated(problem: Draw, tolerance: float, comm: MPI.Intracomm, folder: Path) -> "app.Problem":
    """A mesh file goes into the folder, which all ranks share."""
    solver, grid = problem.solver | {"tolerance": tolerance}, problem.grid
    times = {"alpha": problem.alpha, "final_time": problem.final_time}
    rest = _material(problem, lambda _, outside: repr(outside))
    if not grid:
        return app.Problem(equation=times | rest, mesh={"shape": "point"}, solver=solver)
    regions = {}
    if grid.given_as == "shape":
        rest = _material(problem, lambda inside, outside: _by_position(grid, inside, outside))
    else:
        part = _material(problem, lambda inside, _: repr(inside))
        differences = {
            key: value for key, value in part.items() if value != rest[key] and not callable(value)
        }
        regions = {str(PART_TAG): differences} if differences else {}
    left_value = _data(problem, [s for s in problem.switches if s.shape == "boundary"], lambda *_: "1")
    return app.Problem(
        equation=times | rest,
        mesh=_mesh(grid, problem.seed, comm, folder) | {"degree": grid.degree},
        regions=regions,
        boundary=[
            _condition(problem, "all", problem.rest, 0),
            _condition(problem, "left", problem.left, left_value),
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


def _by_position(grid: Grid, inside: float, outside: float) -> str:
    if inside == outside:
        return repr(inside)
    layer = f"({grid.counts[0]} * x / {grid.sides[0]!r})"
    is_inside = f"mod(floor({layer}), 2) == 1"
    if grid.layout == "slab":
        layers = part_layers(grid)
        is_inside = f"{layer} >= {layers[0]} and {layer} <= {layers[-1] + 1}"
    return f"where({is_inside}, {inside!r}, {outside!r})"


def _material(problem: Draw, choose: Choice) -> dict[str, Any]:
    initial = [f"{size!r} * {_shape(problem, shape, choose)}" for shape, size in problem.initial.items()]
    material: dict[str, Any] = {
        "reaction": choose(problem.reaction + problem.part_reaction, problem.reaction),
        "source": _data(problem, [s for s in problem.switches if s.shape != "boundary"], choose),
        "initial": " + ".join(initial) or "0",
    }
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
    if not problem.is_black_box:
        terms = [f"{s.formula(problem.final_time)} * {_shape(problem, s.shape, choose)}" for s in switches]
        return " + ".join(terms) or "0"

    def data(x: Any, t: float) -> Any:
        begun = [s for s in switches if (t > s.time if problem.seed % 2 else t >= s.time)]
        return sum(s.size * (x[0] / problem.length if s.shape == "ramp" else 1) for s in begun)

    return data
