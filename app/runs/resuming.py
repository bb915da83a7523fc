"""Decides whether stored results can be continued."""

from typing import Any

from app.errors import InputError
from app.results.description import Description

# Parameters, signals and files are compared through the data and the mesh that they give.
_MAY_CHANGE = (
    "equation.final_time",
    "output.times",
    "solver.max_steps",
    "solver.petsc",
    "parameters",
    "signals",
    "mesh.file",
)


def require_same_case(stored: Description, wanted: Description, fingerprints: dict[str, str]) -> None:
    """`fingerprints` are those of the wanted case, up to the stored final time."""
    if not stored.case["output"]["history"]:
        raise InputError("--resume: the stored run had output.history = false; solve again with --force")
    if wanted.final_time < stored.final_time:
        raise InputError(
            f"--resume: final_time can only grow, and was {stored.final_time:g}; use --force or another --out"
        )
    before, now = _flat(stored.case, "") | stored.fingerprints, _flat(wanted.case, "") | fingerprints
    changed = sorted(key for key in before.keys() | now.keys() if before.get(key) != now.get(key))
    changed = [key for key in changed if not key.startswith(_MAY_CHANGE)]
    if not changed and (stored.dofs, stored.total_names) != (wanted.dofs, wanted.total_names):
        changed = ["mesh"]
    if changed:
        raise InputError(
            f"--resume: {', '.join(changed[:4])} changed since the stored run, "
            "and the problem may change only in final_time; "
            "undo the change, or use --force or another --out"
        )
    is_linear = not any(key.endswith(".nonlinear") for key in _flat(stored.case, ""))
    if is_linear and wanted.lam < stored.lam - 1e-6 * (abs(stored.lam) + wanted.final_time**-wanted.alpha):
        raise InputError(
            "--resume: over the longer time the mesh does not resolve the drift; solve again with --force"
        )


def _flat(value: Any, key: str) -> dict[str, Any]:
    if isinstance(value, dict):
        items = {f"{key}.{name}" if key else name: item for name, item in value.items()}
    elif key == "boundary":
        items = {f"boundary[{number}]": item for number, item in enumerate(value, 1)}
    else:
        return {key: value}
    return {name: leaf for child, item in items.items() for name, leaf in _flat(item, child).items()}
