"""Exact answers that the solver has no part in, and ways to compare with them."""

import math
from functools import cache
from pathlib import Path

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler

import app

JUMPS = (0.0, 1 / 3, 1 / 2, 3 / 4)
JUMP_SOURCE = "H(t) + H(t - 1/3) + H(t - 1/2) + H(t - 3/4)"
# At t = 0.25, 0.500001 and 1, from the Mittag-Leffler series with 30 digits.
PAPER_VALUES = {
    "paper-jumps": [0.4114471186091, 0.8592931623828, 1.968327337080],
    "paper-powers": [0.2682226576461, 0.6629550304705, 1.836813767365],
}


def ml(z, a, b=1.0):
    z = np.asarray(z, dtype=complex)
    return np.reshape(mittag_leffler(z.ravel(), float(a), float(b)), z.shape).real


def response(elapsed, alpha, rate, power=0.0):
    """The solution of D^alpha u + rate u = H(t) t^power."""
    t = np.maximum(elapsed, 0.0)
    return math.gamma(power + 1) * t ** (power + alpha) * ml(-rate * t**alpha, alpha, alpha + power + 1)


def jump_response(origins, offsets, alpha, rate=1.0, jumps=JUMPS):
    return sum(response((origins - jump) + offsets, alpha, rate) for jump in jumps)


@cache
def inverse_laplace(transform, t):
    with mpmath.workdps(25):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


def dense_instants(solution):
    """Breakpoints and offsets inside every step, and far down inside each piece's first."""
    origins, offsets = [], []
    stride = 1 + len(solution.steps) // 150
    for number, step in enumerate(solution.steps):
        if step.start == 0:
            fractions = np.concatenate([np.geomspace(1e-14, 1, 60), np.geomspace(1e-100, 1e-14, 20)])
        else:
            fractions = np.array([0.003, 0.02, 0.11, 0.37, 0.71, 1.0] if number % stride == 0 else [])
        origins += [step.breakpoint] * len(fractions)
        offsets += list(np.maximum(step.start + step.width * fractions, 1e-305))
    return np.array(origins), np.array(offsets)


def worst_ratio(solution, exact):
    """The largest error / bound at the first probe; `exact` takes breakpoints and offsets."""
    origins, offsets = dense_instants(solution)
    errors = np.abs(solution.probes(origins, offsets)[:, 0] - exact(origins, offsets))
    return max(errors / [solution.bound(*instant) for instant in zip(origins, offsets, strict=True)])


def without_mesh(solver=None, **equation):
    equation = {"alpha": 0.4, "final_time": 1, "reaction": 1, "source": JUMP_SOURCE} | equation
    return app.Problem(equation=equation, mesh={"shape": "point"}, solver=solver)


def on_mesh(equation, cells=(8,), degree=3, solver=None, probes=(), **tables):
    """On the unit interval, square or cube, without the space check."""
    shape = ("interval", "rectangle", "box")[len(cells) - 1]
    return app.Problem(
        equation={"alpha": 0.5, "final_time": 1} | equation,
        solver={"space_check": False} | (solver or {}),
        **{"mesh": {"shape": shape, "cells": cells, "degree": degree}, "output": {"probes": probes}} | tables,
    )


def fault(name, overrides=None):
    """A case that once went wrong, without the space check."""
    path = Path(__file__).with_name("faults") / f"{name}.toml"
    return app.read_case(path, {"solver.space_check": False} | (overrides or {}))
