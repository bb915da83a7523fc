"""summary.json, and the verdict in words."""

import math
from typing import Any

from app.results.description import FORMAT, Description
from app.results.space_verdict import space_verdict
from app.results.tracks import Track, all_steps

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
LATER_KEYS = (*LATER_SCALARS, "space_error_place", "thin_layer", "mesh_passes")


def summarise(
    description: Description, tracks: list[Track], status: str, message: str | None, ranks: int
) -> Summary:
    """From the steps alone; the error measurements and the time taken are filled in later."""
    steps = all_steps(tracks)
    reached = min(track.reach(description.final_time) for track in tracks)
    options = description.case["solver"]
    return {
        "format": FORMAT,
        "status": status,
        "message": message,
        "reached_time": reached,
        "final_time": description.final_time,
        "tolerance": description.premises.tolerance,
        "norm": options["norm"],
        "time_error_bound": largest_bound(description, tracks),
        "space_error_estimate": None,
        "space_error_at_outputs": None,
        **dict.fromkeys(LATER_KEYS),
        "max_error": None,
        "steps": len(steps),
        "trials": sum(step.trials for step in steps),
        "first_step": steps[0].width if steps else None,
        "order": description.order,
        "breakpoints": sorted({0.0, *(term.time for track in tracks for term in track.terms)}),
        "lambda": max(min((step.lam for step in steps), default=description.premises.lam), -1e300) + 0.0,
        "dofs": description.dofs,
        "ranks": ranks,
        "seconds": 0.0,
        "warnings": list(description.warnings),
    }


def largest_bound(description: Description, tracks: list[Track]) -> float | None:
    """Over the time that all tracks have reached; None if that is not certified."""
    if not any(track.entries for track in tracks):
        return None
    reached, steps = min(track.reach(description.final_time) for track in tracks), tracks[0].entries
    # `reached` may have rounded the last few tiny steps away.
    at = (steps[-1].step.breakpoint, steps[-1].step.end) if steps and len(tracks) == 1 else (reached, 0.0)
    bound = sum(track.bound(description.derivative, *at) for track in tracks)
    bound = max([bound, *(entry.step.bound or 0.0 for entry in steps)])
    return bound if math.isfinite(bound) else None


def total_error_estimate(summary: Summary, description: Description) -> float | None:
    """The time bound or estimate, plus the space estimate at the output times; None if one is missing."""
    in_time = summary["time_error_bound"] or summary["time_error_estimate"]
    is_for_probes = description.adaptation and description.adaptation.goal == "probes"
    in_space = summary["space_error_at_probes" if is_for_probes else "space_error_at_outputs"]
    in_space = in_space if description.dimension else 0.0
    return None if in_time is None or in_space is None else in_time + in_space


def verdict(summary: Summary, description: Description) -> list[str]:
    """Sentences for the terminal and the report."""
    bound, reached = summary["time_error_bound"], summary["reached_time"]
    norm = "maximum norm" if summary["norm"] == "max" else "L2 norm"
    if summary["status"] == "ok":
        lines = [f"Solved to t = {reached:g}."]
    elif summary["status"] == "failed" and summary["mesh_passes"]:
        lines = [f"Solved to t = {reached:g}, but not to the tolerance."]
    elif summary["status"] == "failed" and reached == summary["final_time"]:
        lines = [f"Stepped to t = {reached:g}, but the result could not be certified."]
    else:
        verb = "Interrupted" if summary["status"] == "interrupted" else "Failed"
        lines = [f"{verb} at t = {reached:.9g} of {summary['final_time']:g}."]
    if (estimate := summary["time_error_estimate"]) is not None:
        lines.append(
            f"The time error is about {estimate:.2g} ({norm}); the tolerance is {summary['tolerance']:.3g}. "
            "That is an estimate, from a second and tighter run, and no theorem stands behind it."
        )
    elif description.premises.is_estimate:
        lines.append("The time error has not been estimated.")
    elif bound is None:
        lines.append("No bound on the time error is certified.")
    else:
        lines.append(
            f"The time error is at most {_rounded_up(bound)} ({norm}) at every instant up to there; "
            f"the tolerance is {summary['tolerance']:.3g}."
        )
        if bound > summary["tolerance"]:
            lines.append(f"The bound is above the tolerance because {_why_above(summary, description)}.")
        lines.append(_scope(description, summary["norm"]))
    lines += space_verdict(summary, description)
    if summary["max_error"] is not None:
        lines.append(f"The largest error against the exact solution is {summary['max_error']:.3g}.")
    return lines + [f"Warning: {warning}" for warning in summary["warnings"]]


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / unit * (1 - 1e-12)) * unit:.3g}"


def _why_above(summary: Summary, description: Description) -> str:
    options = description.case["solver"]
    if description.premises.time_share > 1:
        return "this pass only served to refine the mesh"
    if summary["lambda"] + description.premises.gain < 0 and options["growth"] == "relative":
        return "it is relative to the growth that a negative lambda allows"
    if options["weights"] != "normalized":
        return "it is the tolerance times the sum of the weights"
    return "the run was extended, and a negative lambda lets earlier errors grow"


def _scope(description: Description, norm: str) -> str:
    if not description.dimension:
        return "The bound covers time, not space (this problem has none), and rests on a sampled residual."
    principle = "; for finite elements the maximum norm is tested, not proved" if norm == "max" else ""
    return f"The bound covers time, not space. It rests on a sampled residual{principle}."
