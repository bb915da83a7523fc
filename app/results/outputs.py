"""The files that each command writes, as glob patterns within its folder."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from app.problem.problem import Problem

ADAPTED_MESH, CHECKPOINT = "adapted.msh", "checkpoint.json"
_NUMBER = "[0-9]" * 6
FIELDS = ("fields/u.pvd", f"fields/u{_NUMBER}.pvtu", f"fields/u_p[0-9]*_{_NUMBER}.vtu")
SERIES = ("probes.csv", "totals.csv")
_RECORDS = ("summary.json", "case.json")
STORED = tuple(
    f"store/{name}"
    for name in ("journal.jsonl", "mesh.npz", "layout-[0-9]*.npz", "vectors-[0-9]*.f64", "basis-[0-9]*.f64")
)


class Command(NamedTuple):
    """A command that writes a folder, and all the `files` that it ever writes there.

    They are removed in that order, so one that vouches for others comes before them.
    """

    name: str
    files: tuple[str, ...]
    # Earlier releases kept no list of their files. Their folders are known by a regular expression that
    # the start of some file matches, and then hold the `unlisted` files.
    marks: dict[str, bytes]
    unlisted: Callable[[Path], tuple[str, ...]] | None = None  # by default all `files`
    resumes: bool = False  # it has the option --resume


class Outputs(NamedTuple):
    """The `files` that one use of a command may write, and the `inputs` that it must leave as they are."""

    command: Command
    files: tuple[str, ...]
    inputs: tuple[Path, ...] = ()


def report_files(species: Iterable[str], adapts: bool) -> tuple[str, ...]:
    solutions = [f"solution-{name}" for name in species if name] or ["solution"]
    plots = ["series", "steps", "residual", *solutions, *["mesh"] * adapts]
    return ("report.html", *(f"plots/{name}.png" for name in plots))


def run_outputs(problem: Problem) -> Outputs:
    output, adapts = problem.case.output, bool(problem.adaptation)
    optional = report_files(problem.names, adapts) * output.report + FIELDS * output.fields
    files = (*_RECORDS, *SERIES, *optional, *STORED, *[ADAPTED_MESH] * adapts)
    return Outputs(RUN, files, problem.input_files)


def fit_files(tables: Iterable[object]) -> tuple[str, ...]:
    """The files of a fit to the tables with those numbers, without the run in best/."""
    plots = (f"plots/data-{number}.png" for number in tables)
    return ("fit.json", "residuals.csv", "best.toml", "report.html", CHECKPOINT, *plots)


def _run_files(report: tuple[str, ...]) -> tuple[str, ...]:
    return (*_RECORDS, *SERIES, *report, *FIELDS, *STORED, ADAPTED_MESH)


def _unlisted_of_run(folder: Path) -> tuple[str, ...]:
    species = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        species = list(json.loads((folder / "case.json").read_bytes())["species"])
    return _run_files(report_files(species, (folder / ADAPTED_MESH).exists()))


RUN = Command(
    "run",
    _run_files((*report_files(["*"], adapts=True), "plots/solution.png")),
    {"summary.json": rb'\{\s*"format": \d.*"reached_time"', "store/journal.jsonl": rb'\[\d+,\{"format":'},
    _unlisted_of_run,
    resumes=True,
)
FIT = Command(
    "fit",
    fit_files(["[1-9]*"]),
    {"fit.json": rb'\{\s*"format": \d.*"solves"', CHECKPOINT: rb'\{\s*"digest": .*"point"'},
    lambda _: fit_files(["[1-9]", "[1-9][0-9]"]),
    resumes=True,
)
SWEEP = Command(
    "sweep", ("sweep.csv", "sweep.png", "report.html"), {"sweep.csv": rb"[^\n]*,status,.*,folder\b"}
)
PAPER = Command(
    "paper",
    ("numbers.md", "errors.csv", "solutions.png", "jumps.png", "growth.png"),
    {
        "numbers.md": rb"\| quantity \| paper \| subdiffx \|",
        "errors.csv": rb"example,order,tolerance,max_error",
    },
)
COMMANDS = (RUN, FIT, SWEEP, PAPER)
