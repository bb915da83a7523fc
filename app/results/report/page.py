"""Puts together the report of one run: report.html, and the PNG files in plots/."""

from pathlib import Path

from app.parallel import on_root
from app.results.folder import STORE
from app.results.record import Record
from app.results.report.curves import charts_of, has_all_times, labels_of
from app.results.report.equation import equation_in_symbols
from app.results.report.html import Page, Picture, Table, fields_data, key_table, write_page
from app.results.report.landmarks import landmarks_on
from app.results.report.rasters import Frames, frames_of
from app.results.store.vector_files import load_arrays
from app.results.verdict import headline, remarks

_DETAILS = {
    "mesh": ("Mesh", "The adapted mesh, and the space error of each pass on the way to it."),
    "steps": (
        "Time steps",
        "Steps start tiny after each jump in the data, where the solution turns sharply.",
    ),
    "residual": (
        "Residual against barrier",
        "Here the residual is what the solution leaves over of the equation, and a step is taken only if it "
        "stays under the barrier. Above: after the first jumps. Below: the worst sample of every step.",
    ),
}


def write_report(record: Record, folder: Path) -> None:
    """Writes the run's report.html and plots/ into the folder. Collective: all ranks sample, rank 0 draws."""
    frames = frames_of(record)
    on_root(record.comm, lambda: _write(record, frames, folder))


def _write(record: Record, frames: Frames | None, folder: Path) -> None:
    from app.results.report import plots
    from app.results.report.mesh_plots import adaptation_figure

    summary, description, labels = record.summary, record.description, labels_of(record)
    charts, figures, fields = charts_of(record), {}, None
    if charts:
        figures["series"] = plots.charts_figure(charts)
    if frames:
        from app.space.meshes.whole import from_arrays

        mesh = from_arrays(load_arrays(folder / STORE / "mesh.npz"))
        landmarks = [landmarks_on(one, description.case, mesh) for one in frames.rasters]
        fields = fields_data(frames, landmarks, labels)
        for name in description.species or [""]:
            own = frames._replace(rasters=[one for one in frames.rasters if one.species == name])
            label = f"{name}: {labels['u']}" if name and labels["u"] != "u" else name or labels["u"]
            figures["solution" + f"-{name}" * bool(name)] = plots.solution_figure(own, labels | {"u": label})
        if summary["mesh_passes"]:
            figures["mesh"] = adaptation_figure(mesh, summary["mesh_passes"], summary["tolerance"])
    if summary["steps"]:
        figures["steps"] = plots.steps_figure(record)
        if has_all_times(record):
            figures["residual"] = plots.residual_figure(record)
    pictures = {name: plots.as_png(figure) for name, figure in figures.items()}
    details: list[Table | Picture] = [key_table("The case", description.case), key_table("Summary", summary)]
    details += [Picture(*_DETAILS[name], pictures[name]) for name in _DETAILS if name in pictures]
    details.append(key_table("Versions", description.versions))
    title, equation = description.name or folder.resolve().name, equation_in_symbols(description.case)
    colour, verdict = headline(summary, description, record.judged_size)
    page = Page(title, equation, colour, verdict, remarks(summary, description), [], charts, fields, details)
    write_page(page, folder, pictures)
