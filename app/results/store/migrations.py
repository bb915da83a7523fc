"""Converts the records of earlier store formats to the current format as they are read."""

from dataclasses import asdict
from typing import Any

from app.results.summary import LATER_KEYS
from app.stepping.barriers.parameters import BarrierParameters


def run_of_format_1(run: dict[str, Any]) -> dict[str, Any]:
    """The run record of format 1, converted. Its stiff barrier spent half of E on the steady residual,
    which becomes a gain and a cost in the barrier parameters.
    """
    run = dict(run)
    lam, stiffness, tolerance = run.pop("lam"), run.pop("stiffness"), run["case"]["solver"]["tolerance"]
    cost = 2 * (1 + max(-lam, 0.0) / stiffness) if stiffness else 1.0
    gain = max(-lam, 0.0) + stiffness * cost / 2 if stiffness else 0.0
    parameters = asdict(BarrierParameters(tolerance, lam, gain, cost))
    return run | {"premises": parameters, "given_tolerance": tolerance, "warnings": []}


def completed_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """A stored summary with defaults (None, or no warnings) for the keys added since it was written."""
    added: dict[str, Any] = dict.fromkeys(LATER_KEYS) | {"warnings": []}
    return summary | {key: value for key, value in added.items() if key not in summary}
