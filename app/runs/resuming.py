"""Decides whether stored results can be continued."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from app.errors import InputError
from app.problem.schema import DEFAULT_TOLERANCE
from app.results.description import Description
from app.results.store.journal import Contents
from app.stepping.barriers.growing import STRONG_GROWTH
from app.stepping.growth import largest_growth
from app.stepping.settings import IntegrationSettings

# Parameters, signals and files are compared through the data and the mesh that they give.
_MAY_CHANGE = (
    "equation.final_time",
    "output.times",
    "output.labels",
    "solver.tolerance",  # compared apart, since the one in force need not be the one given
    "solver.guarantee",
    "solver.max_steps",
    "solver.petsc",
    "parameters",
    "signals",
    "mesh.file",
    "mesh.max_unknowns",
)


def require_resumable(resume: bool, force: bool, folder: Path | None) -> None:
    if resume and folder is None:
        raise InputError("--resume needs the folder of the results to continue; add --out DIR")
    if resume and force:
        raise InputError("--resume continues the results, and --force replaces them; give only one")


def require_same_case(stored: Description, wanted: Description, fingerprints: dict[str, str]) -> None:
    """Raises unless the wanted run differs from the stored one only in what may change on resuming.

    `fingerprints` are those of the wanted case, up to the stored final time.
    """
    if not stored.case["output"]["history"]:
        raise InputError("--resume: the stored run had output.history = false; solve again with --force")
    if wanted.final_time < stored.final_time:
        raise InputError(
            f"--resume: final_time can only grow, and was {stored.final_time:g}; use --force or another --out"
        )
    before, now = _flat(stored.case, "") | stored.fingerprints, _flat(wanted.case, "") | fingerprints
    changed = sorted(key for key in before.keys() | now.keys() if before.get(key) != now.get(key))
    changed = [key for key in changed if not key.startswith(_MAY_CHANGE)]
    if stored.is_balance == wanted.is_balance and "equation.form" in changed:  # "caputo" is the default
        changed.remove("equation.form")
    allowed = (
        stored.given_tolerance or DEFAULT_TOLERANCE,
        wanted.given_tolerance and stored.barrier_parameters.tolerance,
    )
    if (wanted.given_tolerance or DEFAULT_TOLERANCE) not in allowed:
        changed.append("solver.tolerance")
    has_same_totals = stored.total_names == wanted.total_names[: len(stored.total_names)]
    if not changed and not (stored.dofs == wanted.dofs and has_same_totals):
        changed = ["mesh"]
    if changed:
        raise InputError(
            f"--resume: {', '.join(changed[:4])} changed since the stored run, and may not; "
            "undo the change, or use --force or another --out"
        )


def may_keep_steps(contents: Contents, wanted: IntegrationSettings) -> bool:
    """Whether the barrier of the stored steps holds under the wanted settings, so they can be kept."""
    stored, today = contents.description.barrier_parameters, wanted.parameters
    if not contents.steps or (stored.is_estimate and wanted.options.guarantee == "bound"):
        return False
    # Over a longer time, a mode that only the mesh has may come to matter.
    if today.lam < stored.lam - 1e-6 * (abs(stored.lam) + wanted.method.least_symbol(wanted.final_time)):
        return False
    if contents.format > 1:
        # Both may depend on the final time.
        return (today.weighing, today.is_proven) == (stored.weighing, stored.is_proven)
    # Format 1 missed narrow features of g, took comparison functions on trust, and knew only plain grids.
    if wanted.is_nonlinear or (stored.gain and today.rate < 0):
        return False
    # It also spent the share for strong growth on another barrier.
    growth = largest_growth(wanted.method.derivatives, -stored.rate, contents.description.final_time)
    if growth >= STRONG_GROWTH:
        return False
    _, first, *_ = contents.steps[0]
    assert first.residuals is not None
    barrier = replace(wanted, parameters=stored).barrier()
    barrier.add(first.step.term)
    index = first.residuals.offsets.argmin(keepdims=True)
    todays = barrier.at(first.residuals.offsets[index], stored.lam)
    return bool(first.residuals.barrier[index] <= 1.1 * todays)


def _flat(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, dict):
        items = {f"{key}.{name}" if key else name: item for name, item in value.items()}
    elif key in ("boundary", "points"):
        items = {f"{key}[{number}]": item for number, item in enumerate(value, 1)}
    else:
        return {key: value}
    return {name: leaf for child, item in items.items() for name, leaf in _flat(item, child).items()}
