"""A drawn problem, and its statement through the public interface."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

import app
from scripts.audit.description import Array


@dataclass(frozen=True)
class Species:
    """D^alpha u - diffusion * Laplacian(u) + reaction * u + g = 0. Formulas are valid Python too."""

    initial: str  # linear on each cell
    g: str = "0"
    diffusion: str = "0"
    reaction: str = "0"


@dataclass(frozen=True)
class Draw:
    """A problem on a point, or with linear elements on an interval or a square with no flux at the walls."""

    kind: str
    alpha: float
    final_time: float
    species: dict[str, Species]
    tolerance: float
    cells: tuple[int, ...] = ()
    length: float = 1.0
    jumps: tuple[float, ...] = ()
    least_size: float = 1e-3  # to which a value that matters may fall
    exact: Callable[[Array], Array] | None = None  # with the axes (time, value)
    solver: dict[str, Any] = field(default_factory=dict)

    @property
    def nodes(self) -> Array:
        """With the axes (node, coordinate)."""
        return np.array(list(product(*(np.linspace(0, self.length, count + 1) for count in self.cells))))

    def problem(self) -> app.Problem:
        """The problem for the solver, with a probe at every node."""
        each = {
            name: {"initial": one.initial, "nonlinear": one.g, "reaction": one.reaction}
            | ({"diffusion": one.diffusion} if self.cells else {})
            for name, one in self.species.items()
        }
        tables: dict[str, Any] = {
            "equation": {"alpha": self.alpha, "final_time": self.final_time} | each.pop("u", {}),
            "mesh": {"shape": "point"},
            "solver": {"guarantee": "estimate", "tolerance": self.tolerance, "max_steps": 5000} | self.solver,
            "species": each or None,
        }
        if self.cells:
            shape, upper = ("interval", "rectangle")[len(self.cells) - 1], [self.length] * len(self.cells)
            tables["mesh"] = {"shape": shape, "cells": list(self.cells), "degree": 1, "upper": upper}
            tables["solver"]["space_check"] = False
            tables["boundary"] = [{"on": "all", "type": "neumann"}]
            tables["output"] = {"probes": self.nodes.tolist()}
        return app.Problem(**tables)
