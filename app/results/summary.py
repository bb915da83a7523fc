"""Builds the contents of summary.json, and picks from it the errors that a verdict rests on."""

import math
from typing import Any

from app.results.description import FORMAT, Description
from app.results.sub_problems import SubProblem, all_steps

type Summary = dict[str, Any]

# The keys that are no lists: those of the first release, and later ones.
SCALARS = (
    *("format", "status", "reached_time", "final_time", "tolerance", "norm", "time_error_bound"),
    *(
        "space_error_estimate",
        "space_error_at_outputs",
        "max_error",
        "steps",
        "trials",
        "first_step",
        "order",
    ),
    *("lambda", "dofs", "ranks", "seconds", "message"),
)
LATER_SCALARS = (
    "time_error_estimate",
    "total_error_estimate",
    "space_error_rate",
    "geometry_error_estimate",
    "space_error_at_probes",
)
LATER_KEYS = (
    *(*LATER_SCALARS, "space_error_place", "thin_layer", "mesh_passes"),
    *("attempts", "column_errors", "solution_size"),
)


def summarise(
    description: Description, sub_problems: list[SubProblem], status: str, message: str | None, ranks: int
) -> Summary:
    """The summary as far as the steps determine it. The caller fills in measured errors and the seconds."""
    steps = all_steps(sub_problems)
    reached = min(sub_problem.reach(description.final_time) for sub_problem in sub_problems)
    options, bound = description.case["solver"], largest_bound(description, sub_problems)
    is_proven = description.barrier_parameters.is_proven
    return {
        "format": FORMAT,
        "status": status,
        "message": message,
        "reached_time": reached,
        "final_time": description.final_time,
        "tolerance": description.barrier_parameters.tolerance,
        "norm": options["norm"],
        "time_error_bound": bound if is_proven else None,
        "space_error_estimate": None,
        "space_error_at_outputs": None,
        **dict.fromkeys(LATER_KEYS),
        "time_error_estimate": None if is_proven else bound,
        "max_error": None,
        "steps": len(steps),
        "trials": sum(step.trials for step in steps),
        "first_step": steps[0].width if steps else None,
        "order": description.order,
        "breakpoints": sorted(
            {0.0, *(term.time for sub_problem in sub_problems for term in sub_problem.terms)}
        ),
        "lambda": max(min((step.lam for step in steps), default=description.barrier_parameters.lam), -1e300)
        + 0.0,
        "dofs": description.dofs,
        "ranks": ranks,
        "seconds": 0.0,
        "warnings": list(description.warnings),
    }


def largest_bound(description: Description, sub_problems: list[SubProblem]) -> float | None:
    """The largest bound on the time error up to the time that all sub-problems reach; None if uncertified."""
    if not any(sub_problem.entries for sub_problem in sub_problems):
        return None
    reached = min(sub_problem.reach(description.final_time) for sub_problem in sub_problems)
    steps = sub_problems[0].entries
    # `reached` may have rounded the last few tiny steps away.
    at = (
        (steps[-1].step.breakpoint, steps[-1].step.end)
        if steps and len(sub_problems) == 1
        else (reached, 0.0)
    )
    bound = sum(sub_problem.bound(description.derivative, *at) for sub_problem in sub_problems)
    bound = max([bound, *(entry.step.bound or 0.0 for entry in steps)])
    return bound if math.isfinite(bound) else None


def error_in_time(summary: Summary) -> float | None:
    bound = summary["time_error_bound"]
    return summary["time_error_estimate"] if bound is None else bound


def error_in_space(summary: Summary) -> float | None:
    """The space error at the probes, else at the output times, else at any time; at least a thin layer's."""
    keys = ("space_error_at_probes", "space_error_at_outputs", "space_error_estimate")
    found = next((summary[key] for key in keys if summary[key] is not None), None)
    return max(found or 0.0, summary["thin_layer"]["error"]) if summary["thin_layer"] else found


def total_error_estimate(summary: Summary, description: Description) -> float | None:
    """The time error, plus the space estimate for what the tolerance covers; None if one is missing."""
    is_for_probes = description.adaptation and description.adaptation.goal == "probes"
    in_time = error_in_time(summary)
    in_space = summary["space_error_at_probes" if is_for_probes else "space_error_at_outputs"]
    in_space = in_space if description.dimension else 0.0
    return None if in_time is None or in_space is None else in_time + in_space
