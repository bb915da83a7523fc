"""The solution u = v(t) w(x), and the data that give it.

w = 4 x (1 - x) lies in the elements' space. v is the initial value plus each switch at its power plus alpha.
"""

import math
from dataclasses import replace

import numpy as np

from scripts.audit import profiles
from scripts.audit.description import Array, Draw
from scripts.audit.system import System


class ManufacturedSolution:
    def __init__(self, system: System) -> None:
        self._problem = problem = system.problem
        x = system.x[:, 0] / problem.length
        self._shape = 4 * x * (1 - x) if problem.grid else np.ones(1)
        # Rounding in A w perturbs the system that the solver sees, most where the cells are smallest.
        fastest = (np.diag(system.stiffness) / np.diag(system.mass)).max()
        slowest = problem.rate + problem.reaction + bool(problem.grid) * problem.diffusion / problem.length**2
        accuracy, unit = 1e-13 + 2e-16 * fastest / slowest, problem.size * system.norm_of_one
        self._error = accuracy * unit
        self.tolerance = float(max(problem.relative_tolerance, 300 * accuracy) * unit)

    def __call__(self, origins: Array, offsets: Array) -> tuple[Array, Array]:
        problem = self._problem
        v = np.full(len(origins), float(problem.initial["one"]))
        for switch in problem.switches:
            elapsed = np.maximum((origins - switch.time) + offsets, 0) / problem.final_time
            v += switch.size * elapsed ** (switch.power + problem.alpha)
        return np.outer(v, self._shape), np.full(len(v), self._error)


def manufactured_data(problem: Draw) -> dict[str, str]:
    """The formulas of the source and the initial value."""
    alpha, v, derivative = problem.alpha, repr(problem.initial["one"]), "0"
    for s in problem.switches:
        v += f" + {replace(s, power=s.power + alpha).formula(problem.final_time)}"
        for order, weight in problem.all_terms:
            power = s.power + (alpha - order)
            factor = (
                weight * problem.final_time**-order * math.gamma(s.power + alpha + 1) / math.gamma(power + 1)
            )
            term = replace(s, size=problem.capacity * s.size * factor, power=power)
            derivative += f" + {term.formula(problem.final_time)}"
    w, diffused = "1", "0"
    if problem.grid:
        x, slope = f"(x / {problem.length!r})", problem.diffusion_slope
        w = f"(4 * {x} * (1 - {x}))"
        diffused = f"{problem.diffusion / problem.length**2!r} * ({8 - 4 * slope} + {16 * slope} * {x})"
    u = f"({v}) * {w}"
    linear = f"({derivative}) * {w} + ({v}) * {diffused} + {problem.reaction!r} * {u}"
    return {
        "source": f"{linear} + {profiles.formula(problem, u)}",
        "initial": f"{problem.initial['one']!r} * {w}",
    }
