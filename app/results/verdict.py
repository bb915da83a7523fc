"""Puts the outcome of a run into sentences for the terminal and the report, and gives it a colour."""

import math
from typing import NamedTuple

from app.problem.balance_form import remark_on_form
from app.results.description import Description
from app.results.space_verdict import space_verdict
from app.results.summary import Summary, error_in_space, error_in_time
from app.stepping.growth import USEFUL_SHARE


class Headline(NamedTuple):
    colour: str  # "good", "doubtful" or "bad"
    lines: list[str]  # what happened, and how far to trust it


def error_of_curves(summary: Summary) -> float:
    """The time plus space error of the probes and means, as far as known; 0 unless in the maximum norm."""
    return ((error_in_time(summary) or 0.0) + (error_in_space(summary) or 0.0)) * (summary["norm"] == "max")


def headline(summary: Summary, description: Description, size: float) -> Headline:
    """The verdict's colour, and two lines on outcome and error. `size` is that of u, or 0 if unknown."""
    in_time, tolerance, count = error_in_time(summary), summary["tolerance"], len(summary["warnings"])
    in_space = error_in_space(summary) if description.dimension else 0.0
    opening = _opening(summary)
    heed = f" There {'is a warning' if count == 1 else f'are {count} warnings'}." * bool(count)
    if summary["status"] != "ok" or in_time is None:
        cause = f"Cause: {summary['message']}." if summary["message"] else "The results reach only that far."
        return Headline("bad", [opening, cause])
    error = in_time + (in_space or 0.0)
    if size and error > USEFUL_SHARE * size:
        share = f"{100 * error / size:,.0f} %"
        line = f"Do not rely on it: the error may be {error:.2g}, or {share} of the solution.{heed}"
        return Headline("bad", [opening, line])
    amount = f"{error:.2g}" + (f" ({100 * error / size:.2g} % of the solution)" if size else "")
    if in_space is None:
        line = f"The error from the time steps is {amount}; that from the mesh is not known.{heed}"
        return Headline("doubtful", [opening, line])
    is_within = error <= tolerance or (not description.adaptation and max(in_time, in_space) <= tolerance)
    where = " at the output times" * (summary["space_error_at_outputs"] is not None)
    where = where if summary["space_error_at_probes"] is None else " of the probes and means"
    relation = "within" if error <= tolerance else "near" if is_within else "above"
    line = f"The error{where} is about {amount}, {relation} the tolerance of {tolerance:.3g}."
    if description.case["solver"]["weights"] != "normalized" and in_space <= tolerance < in_time:
        is_within, line = True, f"The error{where} is about {amount}, as the tolerance and its weights allow."
    is_faceted = (summary["geometry_error_estimate"] or 0.0) > tolerance
    line += " Straight cells on a curved boundary may add more." * is_faceted + heed
    return Headline("good" if is_within and not (count or is_faceted) else "doubtful", [opening, line])


def _opening(summary: Summary) -> str:
    reached = summary["reached_time"]
    if summary["status"] == "ok":
        return f"Solved to t = {reached:g}."
    if summary["status"] == "failed" and summary["mesh_passes"]:
        return f"Solved to t = {reached:g}, but not to the tolerance."
    if summary["status"] == "failed" and reached == summary["final_time"]:
        return f"Stepped to t = {reached:g}, but the result could not be certified."
    verb = "Interrupted" if summary["status"] == "interrupted" else "Failed"
    return f"{verb} at t = {reached:.9g} of {summary['final_time']:g}."


def remarks(summary: Summary, description: Description) -> list[str]:
    """Sentences on the time error, the space error and the error against `exact`, and then the warnings."""
    bound, norm = summary["time_error_bound"], " in the L2 norm" * (summary["norm"] != "max")
    if (estimate := summary["time_error_estimate"]) is not None:
        source = "a second run" if description.barrier_parameters.is_estimate else "the residual"
        lines = [f"The time error is about {estimate:.2g}{norm}. That is an estimate, from {source}."]
    elif description.barrier_parameters.is_estimate:
        lines = ["The time error has not been estimated."]
    elif bound is None:
        lines = ["No bound on the time error is certified."]
    else:
        most = _rounded_up(bound)
        lines = [f"The time error is at most {most}{norm} at every instant. That covers time, not space."]
        if bound > summary["tolerance"]:
            lines.append(f"The bound is above the tolerance because {_why_above(summary, description)}.")
    lines += space_verdict(summary, description) + remark_on_form(description.case)
    if summary["max_error"] is not None:
        lines.append(f"The largest error against the exact solution is {summary['max_error']:.3g}.")
    return lines + [f"Warning: {warning}" for warning in summary["warnings"]]


def verdict(summary: Summary, description: Description, size: float) -> list[str]:
    """The lines that the terminal shows: headline and remarks, without a failure's cause (printed apart)."""
    lines = headline(summary, description, size).lines
    return [*lines[: 1 + (summary["status"] == "ok")], *remarks(summary, description)]


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / unit * (1 - 1e-12)) * unit:.3g}"


def _why_above(summary: Summary, description: Description) -> str:
    options = description.case["solver"]
    if description.barrier_parameters.time_share > 1:
        return "this pass only served to refine the mesh"
    if summary["lambda"] + description.barrier_parameters.gain < 0 and options["growth"] == "relative":
        return "it is relative to the growth that a negative lambda allows"
    if options["weights"] != "normalized":
        return "it is the tolerance times the sum of the weights"
    return "the run was extended, and a negative lambda lets earlier errors grow"
