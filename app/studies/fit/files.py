"""Writes the files of a fit: fit.json, residuals.csv, best.toml, report.html and its plots."""

import os
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from app.problem.problem import Problem
from app.problem.times import Array
from app.results.description import resolved_case
from app.results.exports import write_csv, write_json
from app.results.folder import write_atomically
from app.results.outputs import FIT, Outputs, fit_files, run_outputs
from app.results.ownership import claim, own_files, require_free
from app.results.report.charts import Chart, Line, chart, is_crowded
from app.results.report.equation import equation_in_symbols
from app.results.report.html import Page, Picture, Table, key_table, write_page
from app.studies.fit.findings import Summary, fit_verdict, rounded
from app.studies.fit.inverse import InverseProblem
from app.studies.fit.measurements import Measurements
from app.studies.fit.misfit import Evaluation

# Times that span this factor get a log axis if the residuals are logarithms.
_WIDE = 20.0


def claim_folder(inverse: InverseProblem, folder: Path, lock: ExitStack, resume: bool, force: bool) -> None:
    """Claims the folder for the fit, and makes sure now that the run in best/ may be written at its end."""
    problem = inverse.problem
    inputs = [*problem.input_files, *(problem.folder / table.spec.file for table in inverse.tables)]
    inputs += [path for one in inverse.experiments for path in problem.replace(one.overrides).input_files]
    files = fit_files(range(1, len(inverse.tables) + 1))
    claim(folder, Outputs(FIT, files, tuple(inputs)), lock, may_exist=resume or force)
    of_best = run_outputs(problem)._replace(inputs=tuple(inputs))
    require_free(folder / "best", of_best, may_exist=force or bool(own_files(folder, FIT)))


def write_fit(
    inverse: InverseProblem, best: Evaluation, problem: Problem, summary: Summary, folder: Path
) -> None:
    """Writes all files of a finished fit. fit.json comes last, so that its status vouches for the others."""
    from app.results.report.plots import as_png, charts_figure

    tables = list(zip(inverse.tables, best.modelled, strict=True))
    rows = [
        [number, *row]
        for number, (table, model) in enumerate(tables, 1)
        for row in np.column_stack([table.times, table.values, model, table.residuals(model)]).tolist()
    ]
    write_csv(folder / "residuals.csv", ["table", "t", "value", "model", "residual"], rows)
    try:
        case = _portable(problem.tables, problem.folder, folder)
        write_atomically(folder / "best.toml", tomli_w.dumps(case))
    except TypeError:
        summary["warnings"].append("There is no best.toml, since the case holds Python objects.")
    pairs = [_charts(table, model, problem) for table, model in tables]
    pictures = {f"data-{number}": as_png(charts_figure(pair, 1)) for number, pair in enumerate(pairs, 1)}
    write_page(_page(problem, summary, [one for pair in pairs for one in pair]), folder, pictures)
    write_json(folder / "fit.json", summary)


def _portable(value: Any, old: Path, new: Path, key: str = "") -> Any:
    """A case's tables with plain numbers and no None, and with paths relative to `new` instead of `old`."""
    if isinstance(value, dict):
        given = {str(name): item for name, item in value.items() if item is not None}
        return {name: _portable(item, old, new, name) for name, item in given.items()}
    if isinstance(value, list):
        return [_portable(item, old, new) for item in value]
    if key.rpartition(".")[2] == "file" and isinstance(value, str | Path):
        return os.path.relpath((old / value).resolve(), new.resolve())
    return float(value) if isinstance(value, Real) and not isinstance(value, int) else value


def _charts(table: Measurements, model: Array, problem: Problem) -> list[Chart]:
    """Two charts for one table of measurements: the data beside the model, and the residuals."""
    spec, labels = table.spec, problem.case.output.labels or {}
    t_label, later = labels.get("t", spec.time or "t"), table.times[table.times > 0]
    is_log_t = is_crowded(table.times) or bool(table.is_log and len(later) and later[-1] > _WIDE * later[0])
    is_log = table.values.min() > 0 and (table.is_log or is_crowded(table.values))
    data = Line("data", table.times, table.values, is_dotted=True)
    lines = [data, Line(f"model: {spec.model}", table.times, model)]
    of_data = chart(spec.file.name, (t_label, spec.value or "value"), lines, is_log_t, bool(is_log))
    name = ("log(data / model)" if table.is_log else "data − model") + ", in sigmas" * bool(spec.sigma)
    residuals = Line("residuals", table.times, table.residuals(model), is_dotted=True)
    lines = [residuals, Line("0", table.times, 0 * model)]
    of_residuals = chart("Residuals, which should look like noise", (t_label, name), lines, is_log_t)
    return [of_data, replace(of_residuals, is_log=False)]


def _page(problem: Problem, summary: Summary, charts: list[Chart]) -> Page:
    names, count = tuple(summary["parameters"]), len(summary["warnings"])
    values = [[name, *rounded(parameter)] for name, parameter in summary["parameters"].items()]
    rows = zip(names, summary["correlation"], strict=True)
    correlations = [[name, *(f"{r:.2f}" for r in row)] for name, row in rows]
    colour, second = ("doubtful", "Heed the warnings below.") if count else ("good", "There is no warning.")
    if summary["message"]:
        colour, second = "bad", f"Cause: {summary['message']}."
    case = resolved_case(problem)
    details: list[Table | Picture] = [
        Table("Correlations", correlations, ("", *names)),
        key_table("The best case", case),
        key_table("Cost", {key: summary[key] for key in ("solves", "points", "seconds")}),
    ]
    title, verdict = f"{problem.name or 'subdiffx'}: fit", [fit_verdict(summary)[0], second]
    remarks = [f"Warning: {warning}" for warning in summary["warnings"]]
    tables = [Table("Parameters", values, ("", "value", "standard error", "95 % interval"))]
    return Page(title, equation_in_symbols(case), colour, verdict, remarks, tables, charts, None, details)
