"""What a fit writes: its numbers, its residuals, the best case, and its page."""

import os
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from app.problem.problem import Problem
from app.results.exports import write_csv, write_json
from app.results.folder import write_atomically
from app.results.report.page import html_page, picture_section, save_pictures, table_section
from app.studies.fit.findings import Summary, fit_verdict, rounded
from app.studies.fit.misfit import Evaluation
from app.studies.fit.statement import Statement


def write_fit(
    statement: Statement, best: Evaluation, problem: Problem, summary: Summary, folder: Path
) -> None:
    """fit.json comes last, so that its status vouches for the other files."""
    from app.studies.fit.plots import table_picture

    tables = list(zip(statement.tables, best.modelled, strict=True))
    rows = [
        [number, *row]
        for number, (table, model) in enumerate(tables, 1)
        for row in np.column_stack([table.times, table.values, model, table.residuals(model)]).tolist()
    ]
    write_csv(folder / "residuals.csv", ["table", "t", "value", "model", "residual"], rows)
    try:
        write_atomically(
            folder / "best.toml", tomli_w.dumps(_portable(problem.tables, problem.folder, folder))
        )
    except TypeError:
        summary["warnings"].append("There is no best.toml, since the case holds Python objects.")
    pictures = {f"data-{number}": table_picture(*pair) for number, pair in enumerate(tables, 1)}
    save_pictures(pictures, folder)
    write_atomically(folder / "report.html", _page(statement, summary, list(pictures.values())))
    write_json(folder / "fit.json", summary)


def _portable(value: Any, old: Path, new: Path, key: str = "") -> Any:
    """The tables without empty keys, and with paths that start from the new folder."""
    if isinstance(value, dict):
        return {
            str(name): _portable(item, old, new, str(name))
            for name, item in value.items()
            if item is not None
        }
    if isinstance(value, list):
        return [_portable(item, old, new) for item in value]
    if key.rpartition(".")[2] == "file" and isinstance(value, str | Path):
        return os.path.relpath((old / value).resolve(), new.resolve())
    return value


def _grid(header: list[str], rows: list[list[str]]) -> str:
    cells = [[f"<th>{escape(text)}</th>" for text in header]]
    cells += [
        [f"<th>{escape(name)}</th>", *(f"<td>{escape(text)}</td>" for text in rest)] for name, *rest in rows
    ]
    return "<table>" + "".join(f"<tr>{''.join(row)}</tr>" for row in cells) + "</table>"


def _page(statement: Statement, summary: Summary, pictures: list[bytes]) -> str:
    names, sentences = list(summary["parameters"]), [line for line in fit_verdict(summary) if line[0] != " "]
    values = [[name, *rounded(parameter)] for name, parameter in summary["parameters"].items()]
    correlations = [
        [name, *(f"{r:.2f}" for r in row)] for name, row in zip(names, summary["correlation"], strict=True)
    ]
    sections = ["<h2>Parameters</h2>" + _grid(["", "value", "standard error", "95 % interval"], values)]
    for table, picture in zip(statement.tables, pictures, strict=True):
        caption = (
            f"The data and the model {table.spec.model}. Below: the residuals, which should look like noise."
        )
        sections.append(picture_section(table.spec.file.name, caption, picture))
    sections.append("<h2>Correlations</h2>" + _grid(["", *names], correlations))
    sections.append(
        table_section(
            "Cost",
            {key: summary[key] for key in ("solves", "points")} | {"seconds": round(summary["seconds"], 1)},
        )
    )
    sections.append(
        '<p>The solution with the best values: <a href="best/report.html">best/report.html</a></p>'
        * statement.problem.case.output.report
    )
    return html_page("subdiffx fit", summary, sentences, sections)
