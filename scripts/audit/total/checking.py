"""Draws a problem, solves it with a mesh that adapts, and measures its true error at the output times."""

import time
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from mpi4py import MPI

import app
from scripts.audit.chance import Chance
from scripts.audit.description import Array
from scripts.audit.total.corners import draw_corner
from scripts.audit.total.known import Exact, Known
from scripts.audit.total.layers import draw_layers
from scripts.audit.total.modes import draw_mode
from scripts.audit.total.patches import draw_patch
from scripts.audit.total.ramps import draw_ramps
from scripts.audit.total.stacks import draw_stack
from scripts.audit.total.walls import draw_walls

MAX_UNKNOWNS = 150_000
# Ramps begin at the one seed. From the other on, all families are mixed, and have all degrees.
_FIRST_SEED_OF_RAMPS, _FIRST_MIXED_SEED = 300, 360
_FIRST_SEED_OF_THE_BALANCE_FORM = 10_000
# A rate may be off by this share of its largest value without a warning, and a warning needs the second.
_RATE_SHARE, _NEEDLESS_SHARE = 0.05, 0.005
# By dimension: the intervals along each edge of a cell between the points that are compared.
_LATTICE = {1: 24, 2: 9, 3: 6}


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    ranks: int
    ratio: float | None = None  # the true error over the tolerance; None if the run did not end with ok
    failure: str | None = None
    is_crash: bool = False
    passes: tuple[int, ...] = ()  # their unknowns
    seconds: float = 0.0
    needless_warning: str | None = None


def drawn(seed: int, comm: MPI.Intracomm) -> tuple[Known, app.Problem]:
    chance = Chance(seed)
    dimension, family = chance.pick(1, 1, 1, 2, 2, 2, 2, 3), chance.pick("layers", "patch", "corner")
    is_mixed = seed >= _FIRST_MIXED_SEED
    if is_mixed:
        family = chance.pick(family, family, family, "ramps", "walls", "walls", "walls", "mode")
        dimension = chance.pick(1, 1, dimension)
    elif seed >= _FIRST_SEED_OF_RAMPS:
        family = "ramps"
    if seed >= _FIRST_SEED_OF_THE_BALANCE_FORM:
        known, dimension = draw_stack(chance), 1
    elif family in ("ramps", "mode"):
        dimension = min(dimension, 2)
        known = (draw_ramps if family == "ramps" else draw_mode)(chance, dimension)
    elif family == "walls":
        known = draw_walls(chance, dimension)
    elif family == "corner" and dimension > 1:
        known = draw_corner(chance, dimension, comm)
    else:
        known = {"layers": draw_layers, "patch": draw_patch}.get(family, draw_layers)(chance, dimension)
    goal = chance.pick("max", "max", "max", "l2", "probes") if known.has_finite_field else "probes"
    size = max(np.abs(known.field(known.places, t)).max() for t in known.times)
    before_decay = np.abs(known.field(known.places, 1e-3 * known.times[0])).max()
    size = max(size, 0.01 * before_decay)
    tolerance = size * (share := chance.spread(*known.tolerances)) * (1 if goal == "max" else 0.1)
    if goal == "l2":
        tolerance *= np.linalg.norm(known.places, axis=1).max() ** (dimension / 2)
    mesh = {"adapt": "probes" if goal == "probes" else True, "max_unknowns": MAX_UNKNOWNS}
    mesh["degree"] = chance.pick(3, 3, 3, 3, 2, 4) if dimension < 3 else 3
    if is_mixed and dimension < 3 and chance.happens(0.35):
        mesh["degree"] = degree = chance.pick(1, 2)
        least_share = {1: 1e-4, 2: 1e-6}[degree] * 100 ** (dimension - 1)  # that they can afford
        tolerance *= max(least_share / share, 1.0)
    return known, app.Problem(
        **known.tables | {"mesh": known.tables["mesh"] | mesh},
        solver={"tolerance": float(tolerance), "norm": "l2" if goal == "l2" else "max"},
        output={"times": known.times, "probes": known.places.tolist()},
    )


def audit(seed: int, comm: MPI.Intracomm = MPI.COMM_SELF) -> Outcome:
    """All ranks solve the problem together, and get the same outcome."""
    known, problem = drawn(seed, comm)
    mesh, solver, started = problem.case.mesh, problem.case.solver, time.perf_counter()
    goal = "probes" if mesh.adapt == "probes" else solver.norm
    label = seed, f"{known.kind}, alpha {problem.alpha:.2g}, degree {mesh.degree}, {goal}", comm.size
    try:
        solution = app.solve(problem, comm=comm)
    except Exception as error:  # a crash is a finding, and must not hide the others
        is_crash = not isinstance(error, app.ToleranceError)
        return Outcome(*label, None, repr(error), is_crash, seconds=time.perf_counter() - started)
    seconds, summary = time.perf_counter() - started, solution.summary
    fields = {"free": known.field, "bound": known.bound} if known.bound else {None: known.field}
    if goal == "probes":
        errors = [_error_at_probes(known, fields, solution, t) for t in known.times]
    else:
        measure = largest_error if goal == "max" else _error_in_l2
        errors = [measure(exact, solution, t, name) for name, exact in fields.items() for t in known.times]
    of_rate, needless = _judged_rate(known, solution)
    ratio = max(max(errors) / summary["tolerance"], of_rate)
    passes = tuple(one["unknowns"] for one in summary["mesh_passes"])
    return Outcome(*label, ratio, passes=passes, seconds=seconds, needless_warning=needless)


def _error_at_probes(known: Known, fields: dict[Any, Exact], solution: app.Solution, t: float) -> float:
    errors = [
        np.abs(solution.probes(t, 0, name) - exact(known.places, t)).max() for name, exact in fields.items()
    ]
    if known.mean:
        errors.append(abs(solution.totals(t)["free." * bool(known.bound) + "mean"] - known.mean(t)))
    return float(max(errors))


def _judged_rate(known: Known, solution: app.Solution) -> tuple[float, str | None]:
    """The rate's error over what the run claims for it, and any warning that the true errors do not bear out.

    A warning about a column that has no exact answer here is not judged.
    """
    summary, name = solution.summary, "free." * bool(known.bound) + "outflow_rate_left"
    of_columns = [one for one in summary["warnings"] if "outflow" in one]
    others = next((one for one in summary["warnings"] if one not in of_columns), None)
    if not known.rate:
        return 0.0, others
    exact = np.array([known.rate(t) for t in known.times])
    errors = np.abs(solution.totals(known.times)[name] - exact)
    if warning := next((one for one in of_columns if name in one), None):
        return 0.0, warning if (errors < _NEEDLESS_SHARE * np.abs(exact)).all() else others
    claimed = (summary.get("column_errors") or {}).get(name, 0.0)
    return float(errors.max() / max(claimed, _RATE_SHARE * np.abs(exact).max())), others


def largest_error(exact: Exact, solution: app.Solution, t: float, species: str | None = None) -> float:
    """On a dense lattice in each cell of a mesh of straight simplices. Collective."""
    function = solution.function(t, species=species)
    mesh = function.function_space.mesh
    lattice = basix.create_lattice(
        mesh.basix_cell(), _LATTICE[mesh.topology.dim], basix.LatticeType.equispaced, True
    )
    errors = _errors(exact, function, t, lattice)[0]
    return float(mesh.comm.allreduce(np.abs(errors).max(initial=0), MPI.MAX))


def _error_in_l2(exact: Exact, solution: app.Solution, t: float, species: str | None) -> float:
    """Without the weight of a capacity, which can only raise it."""
    function = solution.function(t, species=species)
    mesh = function.function_space.mesh
    points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * _LATTICE[mesh.topology.dim])
    errors, sizes = _errors(exact, function, t, points)
    return float(np.sqrt(mesh.comm.allreduce(sizes @ errors**2 @ weights)))


def _errors(exact: Exact, function: Any, t: float, points: Array) -> tuple[Array, Array]:
    """At those reference points of this rank's cells; and the cells' sizes over the reference cell's."""
    space = function.function_space
    mesh, size = space.mesh, space.mesh.topology.dim
    count = mesh.topology.index_map(size).size_local
    if not count:
        return np.zeros((0, len(points))), np.zeros(0)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :size]
    edges = corners[:, 1:] - corners[:, :1]
    x = corners[:, :1] + points @ edges
    values = (
        function.x.array[space.dofmap.list[:count]]
        @ space.element.basix_element.tabulate(0, points)[0, :, :, 0].T
    )
    return values - exact(x.reshape(-1, size), t).reshape(values.shape), np.abs(np.linalg.det(edges))
