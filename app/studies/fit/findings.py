"""Turns the outcome of a fit into the contents of fit.json, with its warnings, and into sentences."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from app.problem.times import Array
from app.studies.fit.intervals import interval
from app.studies.fit.inverse import InverseProblem
from app.studies.fit.misfit import Misfit
from app.studies.fit.noise import Noise
from app.studies.fit.search import Outcome
from app.studies.fit.uncertainty import Uncertainty, heteroscedasticity, serial_correlation
from app.studies.fit.unknowns import Flags

FORMAT = 1
_CONFIDENCE = 0.95
# Residuals that the given sigmas explain with less than this probability contradict them.
_UNLIKELY = 1e-3
_ENTANGLED = 0.99

type Summary = dict[str, Any]


def unfinished(status: str, message: str | None, points: int, solves: int) -> Summary:
    """The contents of fit.json for a fit without a result: every key, but no parameters."""
    summary = {"format": FORMAT, "status": status, "message": message, "warnings": [], "parameters": {}}
    return summary | {"correlation": None, "rms": None, "points": points, "solves": solves, "seconds": 0.0}


def summarise_fit(misfit: Misfit, noise: Noise, outcome: Outcome) -> Summary:
    """The contents of fit.json: values, errors, Student's t intervals, status and warnings. Collective."""
    best, inverse, unknowns = outcome.best, misfit.inverse, misfit.inverse.unknowns
    levels, warnings = _levels(inverse, noise, best.residuals)
    known = noise.linearisation(best, levels).uncertainty()
    has_sigmas = all(table.spec.sigma for table in inverse.tables)
    freedom = np.inf if has_sigmas else len(levels) - len(unknowns)
    reach, parameters = special.stdtrit(freedom, (1 + _CONFIDENCE) / 2), dict[str, Any]()
    for index, one in enumerate(unknowns.each):
        z, error = float(best.point[index]), float(known.errors[index])
        parameters[one.name] = {"value": one.value(z), "standard_error": None, "interval": None}
        if math.isfinite(error):
            ends = interval(misfit, best, levels, known.covariance[index], index, float(reach * error))
            parameters[one.name] |= {"standard_error": error * one.slope(z), "interval": ends}
        if one.value(z) in (one.low, one.high):
            is_natural = one.key.endswith(".alpha") and one.value(z) == 1
            advice = "The data show no subdiffusion" if is_natural else "Widen the range if it can be"
            warnings.append(f"{one.name} is at the end of its range, so its error is only a guide. {advice}.")
    message = None
    if not outcome.has_converged:
        message = (
            f"the fit has not converged, and may be {outcome.left:.2g} standard errors from the best; "
            "start nearer to it, narrow the ranges, or vary fewer parameters"
        )
    elif known.is_insensitive.all():
        message = "the model depends on no parameter near the best point found; check it with a plain run"
    warnings += [*_on_parameters(inverse, known), *_on_residuals(inverse, noise, best.residuals)]
    return unfinished("failed" if message else "ok", message, len(levels), misfit.solves) | {
        "warnings": warnings,
        "parameters": parameters,
        "correlation": known.correlation.tolist(),
        "rms": float(np.sqrt(np.mean(best.residuals**2))),
    }


def _levels(inverse: InverseProblem, noise: Noise, residuals: Array) -> tuple[Array, list[str]]:
    """The noise level of each residual, and warnings. A sigma that fails a chi-squared test is raised."""
    levels, warnings = noise.levels.copy(), []
    for index, (table, scatter) in enumerate(zip(inverse.tables, noise.scatter(residuals), strict=True)):
        freedom = len(table.times) * (1 - len(inverse.unknowns) / len(residuals))
        if table.spec.sigma and freedom and special.chdtrc(freedom, freedom * scatter**2) < _UNLIKELY:
            levels[noise.table_of == index] = scatter
            warnings.append(
                f"{table.key}: the residuals are {scatter:.2g} times its sigma, so that is too small or the "
                "model is wrong. The standard errors allow for the larger noise."
            )
    return levels, warnings


def _on_parameters(inverse: InverseProblem, known: Uncertainty) -> Iterator[str]:
    def names(chosen: Flags) -> str:
        return " and ".join(one.name for one in compress(inverse.unknowns.each, chosen))

    if known.is_insensitive.any():
        which = names(known.is_insensitive)
        yield f"The data say nothing about {which}: the model hardly depends on it there."
    is_correlated = np.abs(known.correlation) > _ENTANGLED
    is_entangled = is_correlated.sum(axis=1) > 1
    if known.is_confounded.any():
        together = known.is_confounded | is_correlated[known.is_confounded].any(axis=0)
        if together.sum() > 1:
            yield f"The data cannot tell {names(together)} apart. Fix one, or add other measurements."
        else:
            yield (
                f"The data do not determine {names(together)}. If it may be 0, let its range start at 0, "
                "which gives an interval. Otherwise fix it, or add other measurements."
            )
    elif is_entangled.any():
        yield (
            f"The data can hardly tell {names(is_entangled)} apart: their correlation is above {_ENTANGLED}. "
            "Each is far less certain than their combination."
        )


def _on_residuals(inverse: InverseProblem, noise: Noise, residuals: Array) -> Iterator[str]:
    for index, table in enumerate(inverse.tables):
        rows = noise.table_of == index
        own = residuals[rows]
        yield from table.warnings
        if noise.is_below_resolution(residuals)[index]:
            yield (
                f"{table.key}: the data have next to no noise. The standard errors are those for a noise of "
                f"{noise.levels[rows][0]:.2g}, which is the least that the fit resolves."
            )
        elif found := min(serial_correlation(table.times, own), 0.999):
            yield (
                f"{table.key}: the residuals are correlated in time ({found:.2f} between neighbours), so the "
                "model misses something or the noise drifts. The standard errors assume neither, and may be "
                f"{math.sqrt((1 + found) / (1 - found)):.2g} times too small, or more."
            )
        elif (ratio := heteroscedasticity(table.values, own)) > 1:
            yield (
                f"{table.key}: the noise is {ratio:.2g} times larger at one end of the values, "
                "which the standard errors do not allow for. Give a sigma column, or change residual."
            )


def rounded(parameter: dict[str, Any]) -> tuple[str, str, str]:
    """A fitted parameter's value, standard error and interval as text, with the digits its error warrants."""
    value, error = parameter["value"], parameter["standard_error"]
    if error is None:
        return f"{value:.3g}", "undetermined", ""

    def shown(number: float) -> str:
        digits = math.floor(math.log10(abs(number) or error)) - math.floor(math.log10(error)) + 2
        return f"{number:#.{min(max(digits, 2), 12)}g}".rstrip(".")

    return shown(value), shown(error), "{} to {}".format(*map(shown, parameter["interval"]))


def fit_verdict(summary: Summary) -> list[str]:
    opening = "The fit has converged" if summary["status"] == "ok" else "The fit has failed"
    rms, rows = summary["rms"], summary["points"]
    lines = [f"{opening}, with residuals of {rms:.3g} (root mean square) on {rows:,} rows."]
    for name, parameter in summary["parameters"].items():
        value, error, interval = rounded(parameter)
        spread = f" ± {error} (95 %: {interval})" if interval else f", {error}"
        lines.append(f"  {name} = {value}{spread}")
    return lines + [f"Warning: {warning}" for warning in summary["warnings"]]
