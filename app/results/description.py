"""The metadata of a run that are stored with its steps: case, sizes, column names, digests and versions."""

import platform
import sys
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from app.errors import InputError, suggestion
from app.problem.columns import outflow_columns, probe_columns, species_and_quantity
from app.problem.derivative import Derivative
from app.problem.memory import Memory
from app.problem.problem import Problem
from app.stepping.barriers.parameters import BarrierParameters

FORMAT = 3


class MeshPass(NamedTuple):
    """The size and the errors of one finished pass of adaptive mesh refinement."""

    unknowns: int
    space_error: float
    time_error: float


@dataclass(frozen=True)
class Adaptation:
    """The state of adaptive mesh refinement: its goal and the passes so far, stored so that it can resume."""

    goal: str  # "field" or "probes"
    start: str  # a digest of the first mesh
    passes: list[MeshPass]
    warnings: list[str]
    is_refined: bool = False


@dataclass(frozen=True)
class Description:
    """The header record of a stored run: all that is needed to interpret its steps without the `Problem`."""

    alpha: float
    final_time: float
    order: int
    dimension: int
    dofs: int
    barrier_parameters: BarrierParameters
    given_tolerance: float | None
    warnings: list[str]  # about the mesh and the data
    sub_problem_starts: list[float]
    sub_problem_weights: list[float]  # each one's share of the tolerance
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
    # By name, each order of its derivative with its weight. `alpha` is then the least.
    species: dict[str, list[list[float]]] = field(default_factory=dict)
    # In the balance form: the columns that follow the outflows, and the further kernels of their terms.
    sink_names: list[str] = field(default_factory=list)
    flow_memories: list[Memory] = field(default_factory=list)

    @property
    def is_balance(self) -> bool:
        return bool(self.case["equation"].get("form") == "balance")

    @property
    def probe_names(self) -> list[str]:
        return probe_columns(self.probe_count // max(len(self.species), 1), self.species)

    @property
    def columns(self) -> list[str]:
        """The names of the columns of totals.csv after t. Those of the balance form come last."""
        is_reservoir = [
            species_and_quantity(name, self.species)[1].startswith("reservoir_") for name in self.total_names
        ]
        totals = [name for name, is_later in zip(self.total_names, is_reservoir, strict=True) if not is_later]
        reservoirs = compress(self.total_names, is_reservoir)
        return [*totals, *outflow_columns(self.outflow_names, self.species), *reservoirs, *self.sink_names]

    @property
    def derivative(self) -> Derivative:
        """The time derivative with all its terms; with species, that of the species of least order."""
        return Derivative(self.alpha, tuple((order, weight) for order, weight in self.lower_terms))

    @property
    def outflow_derivatives(self) -> list[Derivative]:
        """For each of `outflow_names` and `sink_names`, the time derivative of its species."""
        derivatives = {"": self.derivative} | {
            name: Derivative(alpha, tuple((order, weight) for order, weight in lower))
            for name, ((alpha, _), *lower) in self.species.items()
        }
        return [
            derivatives[species_and_quantity(name, self.species)[0]]
            for name in (*self.outflow_names, *self.sink_names)
        ]

    def number_of(self, species: str | None) -> int:
        """The index of the named species; None will do if there is only one. Raises InputError otherwise."""
        names = list(self.species)
        if species in names or (species is None and len(names) < 2):
            return 0 if species is None else names.index(species)
        if not names:
            raise InputError("species: the case has none; leave that argument out")
        fault = "name one" if species is None else f"there is no {species!r}"
        raise InputError(f"species: {fault}; {suggestion(str(species), names)}")


def resolved_case(problem: Problem) -> dict[str, Any]:
    """The case as JSON data, with defaults and numbers filled in. Python objects appear only by type."""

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
    """A digest of each of the problem's fields up to the time `until`, by its key in the case."""
    digests: dict[str, str] = {}
    for data in problem.fields:
        digests[data.key] = digests.get(data.key, "") + data.fingerprint(until)[:40]
    return digests


@cache
def _own_version() -> str:
    try:
        return metadata.version("subdiffx")
    except metadata.PackageNotFoundError:
        return "unknown"


def versions() -> dict[str, str]:
    loaded = {name: sys.modules.get(name) for name in ("dolfinx", "petsc4py", "mpi4py", "numpy", "scipy")}
    found = {name: str(module.__version__) for name, module in loaded.items() if module}
    return {"subdiffx": _own_version(), "python": platform.python_version()} | found
