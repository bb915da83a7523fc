"""States a drawn problem to subdiffx, as a user would."""

import math
from collections.abc import Callable
from typing import Any

import app
from scripts.audit.drawing import Draw, Switch


def _shape(problem: Draw, name: str) -> str:
    x = f"x / {problem.length!r}"
    stripes = f"(1 - 2 * mod(floor({problem.cells} * {x}), 2))"
    return {"one": "1", "boundary": "1", "ramp": f"({x})", "half": f"H({x} - 0.5)", "stripes": stripes}[name]


def _onset(problem: Draw, switch: Switch, power: float) -> str:
    return f"H(t - {switch.time!r}) * ((t - {switch.time!r}) / {problem.final_time!r})**{power!r}"


def _data(problem: Draw, switches: list[Switch]) -> str | Callable[..., Any]:
    if not problem.is_black_box:
        terms = [f"{s.size!r} * {_onset(problem, s, s.power)} * {_shape(problem, s.shape)}" for s in switches]
        return " + ".join(terms) or "0"

    def data(x: Any, t: float) -> Any:
        begun = [s for s in switches if (t > s.time if problem.seed % 2 else t >= s.time)]
        return sum(s.size * (x[0] / problem.length if s.shape == "ramp" else 1) for s in begun)

    return data


def _manufactured(problem: Draw) -> dict[str, str]:
    """For u = v(t) w(x), with v the initial value plus each switch at its power plus alpha."""
    alpha, v, derivative = problem.alpha, repr(problem.initial[0]), "0"
    for s in problem.switches:
        factor = math.gamma(s.power + alpha + 1) / math.gamma(s.power + 1) * problem.final_time**-alpha
        v += f" + {float(s.size)!r} * {_onset(problem, s, s.power + alpha)}"
        derivative += f" + {float(s.size * factor)!r} * {_onset(problem, s, s.power)}"
    x = f"(x / {problem.length!r})"
    w = f"(4 * {x} * (1 - {x}))" if problem.dimension else "1"
    diffused = f"{problem.diffusion / problem.length**2!r} * (4 + 16 * {x})" if problem.dimension else "0"

    def reaction(u: str) -> str:
        return f"{problem.cubic!r} * (({u})**3 / {problem.size**2!r} - {u})"

    u = f"({v}) * {w}"
    source = f"({derivative}) * {w} + ({v}) * {diffused} + {problem.reaction!r} * {u} + {reaction(u)}"
    return {"source": source, "nonlinear": reaction("u"), "initial": f"{problem.initial[0]!r} * {w}"}


def stated(problem: Draw, tolerance: float) -> "app.Problem":
    size = problem.dimension
    equation: dict[str, Any] = {
        "alpha": problem.alpha,
        "final_time": problem.final_time,
        "reaction": problem.reaction,
        "source": _data(problem, [s for s in problem.switches if s.shape != "boundary"]),
        "initial": f"{problem.initial[0]!r} * {_shape(problem, problem.initial[1])}",
    }
    if problem.cubic:
        equation |= _manufactured(problem)
    solver = problem.solver | {"tolerance": tolerance}
    if not size:
        return app.Problem(equation=equation, mesh={"shape": "point"}, solver=solver)
    diffusion = f"{problem.diffusion!r} * (1 + x / {problem.length!r})"
    tensor = [
        [f"{diffusion} * {1 if i == j else problem.anisotropy}" for j in range(size)] for i in range(size)
    ]
    equation["diffusion"] = tensor if problem.anisotropy else diffusion
    if problem.advection:
        equation["advection"] = [problem.advection] + [0] * (size - 1)

    def condition(on: str, kind: str, value: Any) -> dict[str, Any]:
        return {"on": on, "type": kind, "value": value} | (
            {"coefficient": problem.robin} if kind == "robin" else {}
        )

    left_value = _data(problem, [s for s in problem.switches if s.shape == "boundary"])
    return app.Problem(
        equation=equation,
        mesh={
            "shape": ("interval", "rectangle", "box")[size - 1],
            "upper": [problem.length] * size,
            "cells": [problem.cells] * size,
            "degree": problem.degree,
        },
        boundary=[condition("all", problem.rest, 0), condition("left", problem.left, left_value)],
        solver=solver,
    )
