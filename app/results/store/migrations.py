"""Reads the records of earlier store formats as today's."""

from dataclasses import asdict
from typing import Any

from app.results.summary import LATER_KEYS
from app.stepping.barriers.parameters import BarrierParameters


def run_of_format_1(run: dict[str, Any]) -> dict[str, Any]:
    """Its barrier for stiff problems spent half of E on the steady residual, which is a gain at a cost."""
    run = dict(run)
    lam, stiffness, tolerance = run.pop("lam"), run.pop("stiffness"), run["case"]["solver"]["tolerance"]
    cost = 2 * (1 + max(-lam, 0.0) / stiffness) if stiffness else 1.0
    gain = max(-lam, 0.0) + stiffness * cost / 2 if stiffness else 0.0
    parameters = asdict(BarrierParameters(tolerance, lam, gain, cost))
    return run | {"premises": parameters, "given_tolerance": tolerance, "warnings": []}


def completed_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """With the keys that were added since it was written."""
    added: dict[str, Any] = dict.fromkeys(LATER_KEYS) | {"warnings": []}
    return summary | {key: value for key, value in added.items() if key not in summary}
