"""report.html: one page with everything in it, and its plots as files."""

import base64
import json
from html import escape
from pathlib import Path
from typing import Any

from app.parallel import on_root
from app.problem.times import Array
from app.results.folder import write_atomically, writing
from app.results.record import Record
from app.results.report.rasters import Raster, rasters
from app.results.summary import verdict

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2329;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .3rem; border-bottom: 1px solid #d5dae0 }
img { max-width: 100% }
.verdict { border-left: .4rem solid #c8372d; background: #fbf0ee; padding: .3rem 1rem }
.verdict.ok { border-color: #2e8540; background: #eef7ef }
.verdict.warned { border-color: #c98a00; background: #fdf7e6 }
.verdict p { margin: .4rem 0 }
table { border-collapse: collapse; font-size: .9rem }
th { text-align: left; font-weight: 600; padding-right: 2rem; vertical-align: top }
td { font-family: ui-monospace, monospace; overflow-wrap: anywhere; padding-right: 2rem }
"""
_SECTIONS = {
    "solution": ("Solution", ""),
    "series": ("Probes and totals", ""),
    "mesh": ("Mesh", "The adapted mesh, and the space error of each pass on the way to it."),
    "steps": ("Step sizes", "Steps start tiny after each breakpoint, where the solution is singular."),
    "residual": (
        "Residual against barrier",
        "A step is accepted only if its residual stays under the barrier. Above: the first pieces, each "
        "against the time since its breakpoint. Below: the worst sample of every step.",
    ),
}


def write_report(record: Record, folder: Path) -> None:
    """Collective."""
    pictures = rasters(record)
    corners = _corners(record) if record.summary["mesh_passes"] else None
    on_root(record.comm, lambda: _write(record, pictures, corners, folder))


def _corners(record: Record) -> Array | None:
    """Of all cells, on rank 0."""
    from app.space.meshes.whole import gathered, sides_of

    whole = gathered(record.elements)
    return whole.points[whole.cells[:, : sides_of(whole.cell_type).max() + 1]] if whole else None


def _write(record: Record, pictures: list[list[Raster]], corners: Array | None, folder: Path) -> None:
    images = _images(record, pictures, corners)
    save_pictures(images, folder)
    write_atomically(folder / "report.html", _page(record, images))


def save_pictures(images: dict[str, bytes], folder: Path) -> None:
    with writing(folder / "plots"):
        (folder / "plots").mkdir(exist_ok=True)
    for name, image in images.items():
        write_atomically(folder / "plots" / f"{name}.png", image)


def _images(record: Record, pictures: list[list[Raster]], corners: Array | None) -> dict[str, bytes]:
    from app.results.report import plots
    from app.results.report.mesh_plots import adaptation_figure

    if not record.summary["steps"]:
        return {}
    output = record.description.case["output"]
    figures = {
        "solution": plots.solution_figure(pictures) if pictures else None,
        "series": plots.series_figure(record),
        "mesh": None
        if corners is None
        else adaptation_figure(corners, record.summary["mesh_passes"], record.summary["tolerance"]),
        "steps": plots.steps_figure(record),
        "residual": plots.residual_figure(record) if output["history"] or output["report"] else None,
    }
    return {name: plots.as_png(figure) for name, figure in figures.items() if figure}


def _page(record: Record, images: dict[str, bytes]) -> str:
    summary, description = record.summary, record.description
    tables = {"Summary": summary, "Case": description.case, "Versions": description.versions}
    sections = [picture_section(*_SECTIONS[name], image) for name, image in images.items()]
    sections += [table_section(title, content) for title, content in tables.items()]
    return html_page("subdiffx report", summary, verdict(summary, description), sections)


def html_page(title: str, summary: dict[str, Any], sentences: list[str], sections: list[str]) -> str:
    """The sentences are its verdict, in the colour of the summary's status and warnings."""
    if summary["message"]:
        sentences = [sentences[0], f"Cause: {summary['message']}.", *sentences[1:]]
    state = "not-ok" if summary["status"] != "ok" else "warned" if summary["warnings"] else "ok"
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        f'<div class="verdict {state}">{"".join(f"<p>{escape(line)}</p>" for line in sentences)}</div>',
    ]
    return "\n".join([*parts, *sections, "</body></html>\n"])


def picture_section(title: str, caption: str, image: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(image).decode()
    return f'<h2>{escape(title)}</h2><p>{escape(caption)}</p><img alt="{escape(title)}" src="{source}">'


def table_section(title: str, content: dict[str, Any]) -> str:
    rows = "".join(
        f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in _rows(content, "")
    )
    return f"<h2>{title}</h2><table>{rows}</table>"


def _rows(value: Any, key: str) -> list[tuple[str, str]]:
    if isinstance(value, dict):
        return [row for name, item in value.items() for row in _rows(item, f"{key}.{name}" if key else name)]
    if isinstance(value, list) and (key == "warnings" or all(isinstance(item, dict) for item in value)):
        return [row for number, item in enumerate(value, 1) for row in _rows(item, f"{key}[{number}]")]
    if isinstance(value, list) and len(value) > 50:
        return [(key, f"{json.dumps(value[:50])} and {len(value) - 50} more")]
    return (
        []
        if value is None
        else [(key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))]
    )
