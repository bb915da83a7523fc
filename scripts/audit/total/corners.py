"""Singular corners and edges: a harmonic function of x, times a function of t that has a kink."""

import math
from typing import Any

import numpy as np
from dolfinx import mesh
from mpi4py import MPI

from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.meshing import Cells
from scripts.audit.total.known import Known, built_in, draw_alpha

_CLOSED_TAG = 7


def draw_corner(chance: Chance, dimension: int, comm: MPI.Intracomm) -> Known:
    """A wedge with a fixed or closed face; or in 2D, four quadrants of two materials."""
    length, final_time, alpha = chance.spread(1e-4, 1e2), chance.spread(1e-2, 1e5), draw_alpha(chance)
    diffusion, kink = final_time**-alpha * length**2 * chance.spread(0.03, 10), 0.45 * final_time
    rise = f"((t / {final_time})^alpha + H(t - {kink}) * ((t - {kink}) / {final_time})^alpha)"
    if dimension == 2 and chance.happens(0.3):
        kind, tables, exponent, formula, angular = _quadrants(chance.spread(1.5, 12), length, diffusion)
    else:
        kind, tables, exponent, formula, angular = _wedge(chance, dimension, length, comm)
    tables["parameters"] = {"corner": f"((x^2 + y^2) / {length}^2)^{exponent / 2} * {formula}"}
    tables["boundary"] = [{"on": "all", "value": f"corner * {rise}"}, *tables.get("boundary", [])]
    source = f"corner * gamma(1 + alpha) / {final_time}^alpha * (1 + H(t - {kink}))"
    tables["equation"] = {"alpha": alpha, "final_time": final_time, "diffusion": diffusion, "source": source}

    def field(x: Array, t: float) -> Array:
        in_time = (t**alpha + max(t - kink, 0) ** alpha) / final_time**alpha
        return in_time * (np.hypot(x[:, 0], x[:, 1]) / length) ** exponent * angular(*x.T[:2])

    return Known(
        f"corner {dimension}D, {kind}, exponent {exponent:.2f}",
        tables,
        [0.3 * final_time, final_time],
        field,
        None,
        length * np.array([[0.45, 0.15, 0.1], [0.05, 0.03, 0.2], [0.4, -0.1, 0.1]])[:, :dimension],
        (10 ** (-5 * np.clip(exponent, 0.5, 1)), 1e-2) if dimension == 2 else (1e-2, 4e-2),
    )


def _wedge(chance: Chance, dimension: int, length: float, comm: MPI.Intracomm) -> tuple[Any, ...]:
    """Around the positive x axis. Its upper face may be closed."""
    is_mixed = chance.happens(0.4)
    most = (1.3 if is_mixed else 1.95) if dimension == 2 else (0.8 if is_mixed else 1.55)
    angle = math.pi * chance.between(0.6, most)
    exponent, count = math.pi / angle / (1 + is_mixed), 3 + chance.below(4)
    rays = np.linspace(-angle / 2, angle / 2, count + 1)
    points = length * np.vstack([[0, 0], np.column_stack([np.cos(rays), np.sin(rays)])])
    corners = np.array([[0, k, k + 1] for k in range(1, count + 1)])
    if dimension == 3:
        prisms = np.hstack([corners, corners + len(points)])
        corners = np.vstack([prisms[:, k : k + 4] for k in range(3)])
        points = np.vstack([np.pad(points, ((0, 0), (0, 1)), constant_values=z) for z in (0, 0.3 * length)])
    cells = Cells(
        ("triangle", "tetrahedron")[dimension - 2], points, corners, np.ones(len(corners), np.int32)
    )
    domain = cells.distributed(comm)[0]
    tables: dict[str, Any] = {"mesh": {"domain": domain}}
    if is_mixed:
        normal = [-math.sin(angle / 2), math.cos(angle / 2)]
        facets = mesh.locate_entities_boundary(
            domain, dimension - 1, lambda x: abs(normal @ x[:2]) < 1e-9 * length
        )
        tables["mesh"]["facet_tags"] = mesh.meshtags(domain, dimension - 1, np.sort(facets), _CLOSED_TAG)
        tables["boundary"] = [{"on": _CLOSED_TAG, "type": "neumann"}]
    return (
        f"wedge of {math.degrees(angle):.0f}°" + " with a closed face" * is_mixed,
        tables,
        exponent,
        f"sin({exponent} * (atan2(y, x) + {angle / 2}))",
        lambda x, y: np.sin(exponent * (np.arctan2(y, x) + angle / 2)),
    )


def _quadrants(contrast: float, length: float, diffusion: float) -> tuple[Any, ...]:
    exponent, ratio = 4 / math.pi * math.atan(contrast**-0.5), math.sqrt(contrast)
    tilt = f"{exponent} * (atan2(abs(y), abs(x)) - pi/4)"
    shape = built_in([length] * 2) | {"lower": [-length] * 2}

    def angular(x: Array, y: Array) -> Array:
        tilt = exponent * (np.arctan2(abs(y), abs(x)) - math.pi / 4)
        return np.where(y >= 0, 1, -1) * np.where((x >= 0) == (y >= 0), np.cos(tilt), ratio * np.sin(tilt))

    return (
        f"quadrants of contrast {contrast:.1f}",
        {
            "mesh": shape,
            "regions": {"fast": {"where": "(x > 0) == (y > 0)", "diffusion": contrast * diffusion}},
        },
        exponent,
        f"(2 * H(y) - 1) * where(H(x) == H(y), cos({tilt}), {ratio} * sin({tilt}))",
        angular,
    )
