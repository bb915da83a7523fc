"""What a run was, as far as reading its results needs to know."""

import platform
import sys
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from app.problem.derivative import Derivative
from app.problem.problem import Problem
from app.stepping.barriers.premises import Premises

FORMAT = 2


class MeshPass(NamedTuple):
    """A finished pass of a mesh that adapts."""

    unknowns: int
    space_error: float
    time_error: float


@dataclass(frozen=True)
class Adaptation:
    """How far adapting the mesh has come."""

    goal: str  # "field" or "probes"
    start: str  # a digest of the first mesh
    passes: list[MeshPass]
    warnings: list[str]
    is_refined: bool = False


@dataclass(frozen=True)
class Description:
    """The head of a stored run."""

    alpha: float
    final_time: float
    order: int
    dimension: int
    dofs: int
    premises: Premises
    given_tolerance: float | None
    warnings: list[str]  # about the mesh and the data
    track_starts: list[float]
    track_weights: list[float]  # each track's share of the tolerance
    output_times: list[float]
    probe_count: int
    total_names: list[str]
    case: dict[str, Any]
    # Digests of the data and the mesh, by key, to tell on resuming whether they have changed.
    fingerprints: dict[str, str]
    versions: dict[str, str]
    lower_terms: list[list[float]] = field(default_factory=list)  # each order, and its weight
    outflow_names: list[str] = field(default_factory=list)  # of the boundaries
    initial_totals: dict[str, float] = field(default_factory=dict)  # those that the true initial value sets
    adaptation: Adaptation | None = None
    name: str = ""  # of the case file

    @property
    def columns(self) -> list[str]:
        """Of the totals, with the outflows."""
        return total_columns(self.total_names, self.outflow_names)

    @property
    def derivative(self) -> Derivative:
        return Derivative(self.alpha, tuple((order, weight) for order, weight in self.lower_terms))


def total_columns(total_names: list[str], boundary_names: list[str]) -> list[str]:
    return [
        *total_names,
        *(f"{kind}_{name}" for kind in ("outflow", "outflow_rate") for name in boundary_names),
    ]


def resolved_case(problem: Problem) -> dict[str, Any]:
    """The case with its defaults and numbers filled in. Python objects appear by their type only."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, str | int | float):
            return value
        return str(value) if isinstance(value, Path) else f"<python {type(value).__name__}>"

    return plain(problem.case.model_dump())


def fingerprints(problem: Problem, until: float) -> dict[str, str]:
    digests: dict[str, str] = {}
    for data in problem.fields:
        digests[data.key] = digests.get(data.key, "") + data.fingerprint(until)[:40]
    return digests


@cache
def _installed(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    loaded = {name: sys.modules.get(name) for name in ("dolfinx", "petsc4py", "mpi4py", "numpy", "scipy")}
    found = {name: str(module.__version__) for name, module in loaded.items() if module}
    return {"subdiffx": _installed("subdiffx"), "python": platform.python_version()} | found
