"""Renders a report as one self-contained HTML file, with its data and the Plotly library packed inside."""

import base64
import gzip
import math
from dataclasses import asdict
from functools import cache
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from app.problem.times import Array
from app.results.folder import make_directory, write_atomically
from app.results.report.charts import Chart
from app.results.report.landmarks import Landmarks
from app.results.report.rasters import Frames, Raster

_ASSETS = Path(__file__).with_name("assets")
# A picture's values are stored as 16-bit levels between its extremes. The last level stands for NaN.
_LEVELS = 65534
_MOST_LISTED = 50


class Table(NamedTuple):
    """A table on a report page. The first cell of each row is the row's name."""

    title: str
    rows: list[list[str]]
    header: tuple[str, ...] = ()
    links: tuple[str, ...] = ()  # where the rows' names lead


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


class Page(NamedTuple):
    """The content of a report page, in order from the top. The `details` are folded away."""

    title: str
    equation: str
    colour: str  # of the verdict: "good", "doubtful" or "bad"
    verdict: list[str]
    remarks: list[str]
    tables: list[Table]
    charts: list[Chart]
    fields: dict[str, Any] | None
    details: list[Table | Picture]


def write_page(page: Page, folder: Path, pictures: dict[str, bytes]) -> None:
    """Writes the page to report.html in the folder, and each of the PNG `pictures` to plots/NAME.png."""
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    for name, image in pictures.items():
        make_directory(folder / "plots")
        write_atomically(folder / "plots" / f"{name}.png", image)
    environment = Environment(loader=FileSystemLoader(_ASSETS), autoescape=True, undefined=StrictUndefined)
    environment.filters["base64"] = encoded
    data = {"charts": [_plain(asdict(chart)) for chart in page.charts], "fields": page.fields}
    text = environment.get_template("page.html").render(page=page, data=data, library=_library())
    write_atomically(folder / "report.html", text)


def notebook_view(colour: str, sentences: list[str], charts: list[Chart]) -> str:
    """HTML for a notebook: the verdict, and the charts as a PNG, since notebooks may not run scripts."""
    from app.results.report.plots import as_png, charts_figure

    border = {"good": "#2e8540", "doubtful": "#c98a00", "bad": "#c8372d"}[colour]
    text = "<br>".join(map(escape, sentences))
    view = f'<p style="border-left: .4rem solid {border}; padding-left: 1rem">{text}</p>'
    if charts:
        view += f'<img alt="The curves" src="data:image/png;base64,{encoded(as_png(charts_figure(charts)))}">'
    return view


def encoded(content: bytes) -> str:
    return base64.b64encode(content).decode()


@cache
def _library() -> bytes:
    """Plotly's JavaScript bundle, gzipped. It is found without importing the slow Python package."""
    package = find_spec("plotly")
    assert package and package.origin
    bundle = Path(package.origin).parent / "package_data" / "plotly.min.js"
    return gzip.compress(bundle.read_bytes(), 1, mtime=0)


def _plain(value: Any) -> Any:
    """Nested data in JSON's types. Arrays become flat lists with 9 digits, and None where not finite."""
    if isinstance(value, np.ndarray):
        return [float(f"{x:.9g}") if math.isfinite(x) else None for x in value.ravel().tolist()]
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def fields_data(frames: Frames, landmarks: list[Landmarks], labels: dict[str, str]) -> dict[str, Any]:
    def view(raster: Raster, marks: Landmarks) -> dict[str, Any]:
        # Segments are set apart by gaps.
        gapped = {
            name: np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
            for name, ends in marks.outlines.items()
        }
        cuts = [f"{labels['xyz'[axis]]} = {level:.3g}" for axis, level in raster.cut.items()]
        return {
            "species": raster.species,
            "title": ", ".join([*filter(None, [raster.species]), *cuts]),
            "labels": [labels["xyz"[axis]] for axis in raster.axes],
            "lines": _plain(raster.lines),
            "frames": [_packed(frame) for frame in raster.values],
            "spots": list(marks.spots.items()),
            "outlines": [[name, _plain(list(np.moveaxis(ends, 2, 0)))] for name, ends in gapped.items()],
        }

    return {"times": frames.times, "labels": labels, "views": list(map(view, frames.rasters, landmarks))}


def _packed(frame: Array) -> dict[str, Any]:
    is_known = np.isfinite(frame)
    low, high = (float(frame[is_known].min()), float(frame[is_known].max())) if is_known.any() else (0.0, 0.0)
    levels = np.where(is_known, np.rint((frame - low) / ((high - low) or 1) * _LEVELS), _LEVELS + 1)
    return {"low": low, "high": high, "levels": encoded(levels.astype("<u2").tobytes())}


def key_table(title: str, content: dict[str, Any]) -> Table:
    """A two-column table of nested dictionaries, with a row for each dotted key and its value."""
    return Table(title, _rows(content, ""))


def _rows(value: Any, key: str) -> list[list[str]]:
    if isinstance(value, dict):
        return [row for name, item in value.items() for row in _rows(item, f"{key}.{name}" if key else name)]
    if isinstance(value, list) and (key == "warnings" or all(isinstance(item, dict) for item in value)):
        return [row for number, item in enumerate(value, 1) for row in _rows(item, f"{key}[{number}]")]
    return [] if value is None else [[key, as_text(value)]]


def as_text(value: Any) -> str:
    """A value as text for a table: floats with six digits, booleans as in TOML, and long lists cut short."""
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_LISTED} more" * (len(value) > _MOST_LISTED)
        return f"[{', '.join(map(as_text, value[:_MOST_LISTED]))}]{more}"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)
