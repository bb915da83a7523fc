"""Solves a drawn problem without the solver: by a formula, by SciPy, or by the trapezoidal product rule."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from scripts.audit.description import Array
from scripts.audit.estimates.description import Draw
from scripts.audit.product_rule import integrate
from scripts.audit.reference import NoReference

_TIMES = 200
# Of the tolerance: how closely two refinements have to agree.
_AGREEMENT = 0.1
_FUNCTIONS = {"where": np.where, "exp": np.exp, "sin": np.sin, "min": np.minimum, "max": np.maximum}
_NUDGE = 1e-100


class _Equations:
    """D^alpha u = rate(t, u), for the nodal values of one species after the other."""

    def __init__(self, draw: Draw) -> None:
        self._names, self._laplacian = list(draw.species), np.zeros((1, 1))
        if draw.cells:
            self._laplacian = -np.linalg.solve(*_mass_and_stiffness(draw))
        each, x = draw.species.items(), draw.nodes[:, 0] if draw.cells else np.zeros(1)
        self.initial = np.concatenate([eval(one.initial, _FUNCTIONS | {"x": x}) + 0 * x for _, one in each])
        self._losses = [compile(f"{one.g} + ({one.reaction}) * {name}", name, "eval") for name, one in each]
        self._diffusions = [compile(one.diffusion, name, "eval") for name, one in each]

    def rate(self, t: float, u: Any) -> Any:
        """u may be complex, and may have a column for each of several states."""
        parts = u.reshape(len(self._names), -1, *u.shape[1:])
        names = _FUNCTIONS | {"t": t} | dict(zip(self._names, parts, strict=True))
        terms = zip(self._diffusions, self._losses, parts, strict=True)
        return np.concatenate(
            [eval(d, names) * (self._laplacian @ part) - eval(g, names) for d, g, part in terms]
        )

    def jacobian(self, t: float, u: Array) -> Array:
        return self.rate(t, u[:, None] + 1j * _NUDGE * np.eye(len(u))).imag / _NUDGE


def _mass_and_stiffness(draw: Draw) -> Array:
    """Those of linear elements, on intervals or on squares that are cut along their rising diagonal."""
    nodes, index = draw.nodes, np.arange(len(draw.nodes)).reshape(np.add(draw.cells, 1))
    if len(draw.cells) == 1:
        cells = np.column_stack([index[:-1], index[1:]])
    else:
        halves = [[index[:-1, :-1], third, index[1:, 1:]] for third in (index[1:, :-1], index[:-1, 1:])]
        cells = np.moveaxis(np.array(halves), 1, -1).reshape(-1, 3)
    matrices, corners = np.zeros((2, len(nodes), len(nodes))), cells.shape[1]
    for cell in cells:  # all have the same volume, which cancels
        gradients = np.linalg.inv(np.column_stack([np.ones(corners), nodes[cell]]))[1:]
        mass = (1 + np.eye(corners)) / (corners * (corners + 1))
        matrices[:, cell[:, None], cell] += [mass, gradients.T @ gradients]
    return matrices


def reference(draw: Draw) -> tuple[Array, Array]:
    """Times, and the solution at them with the axes (time, value). Raises NoReference if it is in doubt."""
    times = np.linspace(0, draw.final_time, _TIMES + 1)
    if draw.exact:
        return times, draw.exact(times)
    equations = _Equations(draw)
    if draw.alpha == 1:
        refinements = (
            _by_runge_kutta(draw, equations, times, share) for share in (1e-8, 1e-10, 1e-12, 1e-13)
        )
    else:
        times = draw.final_time * np.linspace(0, 1, _TIMES + 1) ** 1.5
        plain = (_by_product_rule(draw, equations, parts) for parts in (1, 2, 4, 8, 16))
        refinements = (fine + (fine - coarse) / 3 for coarse, fine in pairwise(plain))
    for coarse, fine in pairwise(refinements):
        if np.abs(fine - coarse).max() <= _AGREEMENT * draw.tolerance:
            return times, fine
    raise NoReference("the refinements disagree")


def _by_runge_kutta(draw: Draw, equations: _Equations, times: Array, share: float) -> Array:
    values, u = np.empty((len(times), len(equations.initial))), equations.initial
    for start, end in pairwise([0.0, *draw.jumps, draw.final_time]):
        last = np.nextafter(end, 0)
        found = solve_ivp(
            lambda t, u, last=last: equations.rate(min(t, last), u),
            (start, end),
            u,
            "DOP853",
            dense_output=True,
            rtol=share,
            atol=share * draw.least_size,
            max_step=draw.final_time / 60,
        )
        if not found.success:
            raise NoReference(found.message)
        inside, u = (start <= times) & (times <= end), found.y[:, -1]
        values[inside] = found.sol(times[inside]).T
    return values


def _by_product_rule(draw: Draw, equations: _Equations, parts: int) -> Array:
    mesh = draw.final_time * np.linspace(0, 1, parts * _TIMES + 1) ** 1.5
    try:
        return integrate(draw.alpha, mesh, equations.initial, equations.rate, equations.jacobian)[::parts]
    except AssertionError as error:
        raise NoReference(str(error)) from error
