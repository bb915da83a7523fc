"""One function per command. Each returns the exit status."""

import re
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from mpi4py import MPI

import app
from app.cli.console import complain, say
from app.errors import InputError, ToleranceError, suggestion
from app.examples import example_files, portable_text
from app.parallel import Comm, on_root, together
from app.problem.overrides import parse_value, split_assignment
from app.results.folder import writing


def _overrides(options: Namespace) -> dict[str, Any]:
    return {key: parse_value(value) for key, value in map(split_assignment, options.set)}


def _problem(options: Namespace, comm: Comm) -> "app.Problem":
    with together(comm):
        return app.read_case(options.case, _overrides(options))


@contextmanager
def _results_folder(given: Path | None, name: str, comm: Comm) -> Iterator[Path]:
    """The given folder, or a new one that is removed again if nothing is written to it."""

    def create() -> Path:
        stem = re.sub(r"[^\w.-]", "_", name)[:60] + time.strftime("-%Y%m%d-%H%M%S")
        for number in count(1):
            folder = Path("results", stem if number == 1 else f"{stem}-{number}")
            with writing(folder):
                folder.parent.mkdir(exist_ok=True)
                with suppress(FileExistsError):
                    folder.mkdir()
                    break
        return folder

    folder = given or on_root(comm, create)
    try:
        yield folder
    finally:
        if not given and comm.rank == 0:
            with suppress(OSError):
                folder.rmdir()
                folder.parent.rmdir()


def _folder_of_case(options: Namespace, comm: Comm) -> AbstractContextManager[Path]:
    from app.runs.resuming import require_resumable

    require_resumable(options.resume, options.force, options.out)
    return _results_folder(options.out, Path(options.case).stem, comm)


def run(options: Namespace, comm: Comm) -> int:
    from app.cli.progress import shown_progress
    from app.runs import solve

    problem = _problem(options, comm)
    with _folder_of_case(options, comm) as folder:
        try:
            with shown_progress() as shown:
                flags = options.resume, options.force
                solution = solve.run(problem, folder, comm, *flags, shown.step, on_phase=shown.phase)
        except ToleranceError as error:
            if error.solution:
                _print_summary(error.solution)
            raise
        except KeyboardInterrupt:
            say(f"Results so far: {folder}")
            raise
    _print_summary(solution)
    return 0


def _print_summary(solution: "app.Solution") -> None:
    summary = solution.summary
    say(str(solution))
    if summary["status"] == "ok" and summary["message"]:
        say(f"Note: {summary['message']}.")
    say(f"{summary['steps']:,} time steps, {summary['dofs']:,} unknown(s), {summary['seconds']:.1f} s.")
    has_report = solution.folder and (solution.folder / "report.html").exists()
    say(f"Results: {solution.folder}" + (" (open report.html there)" if has_report else ""))


def fit(options: Namespace, comm: Comm) -> int:
    def show(progress: Any) -> None:
        values = ", ".join(f"{name} = {value:.5g}" for name, value in progress.values.items())
        say(f"{progress.solves:4} solves: misfit {progress.rms:.5g} at {values}")

    problem = _problem(options, comm)
    with _folder_of_case(options, comm) as folder:
        try:
            found = app.fit(
                problem, folder, resume=options.resume, force=options.force, comm=comm, progress=show
            )
        except ToleranceError as error:
            if error.fit:
                say(f"{error.fit}\nResults: {folder}")
            raise
        except KeyboardInterrupt:
            say(f"Results so far: {folder}")
            raise
    say(f"{found}\n{found.summary['solves']:,} solves, {found.summary['seconds']:.1f} s.")
    say(f"Results: {folder} (open report.html there)")
    return 0


def check(options: Namespace, comm: Comm) -> int:
    from app.runs.inspection import inspect

    problem = _problem(options, comm)
    facts, warnings = inspect(problem, comm)
    if "fit" in problem.tables:
        facts["fit"] = on_root(comm, lambda: _fit_in_words(problem))
    for name, value in facts.items():
        say(f"{name + ':':<15}{value}")
    for warning in warnings:
        say(f"Warning: {warning}")
    say("The case is valid.")
    return 0


def _fit_in_words(problem: "app.Problem") -> str:
    from app.studies.fit.inverse import InverseProblem

    inverse = InverseProblem(problem, MPI.COMM_SELF)
    rows = sum(len(table.times) for table in inverse.tables)
    return f"{len(inverse.unknowns)} parameter(s), to {rows:,} row(s) in {len(inverse.tables)} table(s)"


def examples(options: Namespace, comm: Comm) -> int:
    files = example_files()
    if options.name is None:
        for name, path in files.items():
            say(f"{name:<14} {path.read_text('utf-8').partition('\n')[0].lstrip('# ')}")
        return 0
    if options.name not in files:
        raise InputError(f"there is no example {options.name!r}; {suggestion(options.name, files)}")
    say(portable_text(files[options.name]).rstrip())
    return 0


def sweep(options: Namespace, comm: Comm) -> int:
    from app.studies.sweep import run_sweep

    rows = run_sweep(options.case, _overrides(options), options.vary, options.out, comm, _announce_run)
    failed = [row for row in rows if row.exit_status]
    say(
        f"{len(rows) - len(failed)} of {len(rows)} runs are ok.\n"
        f"Results: {options.out} (open report.html or sweep.csv there)"
    )
    if failed and comm.rank == 0:
        complain(
            f"{len(failed)} run(s) failed; the first, {failed[0].folder}: {failed[0].summary['message']}"
        )
    return max((row.exit_status for row in failed), default=0)


def _announce_run(text: str) -> None:
    say(text, from_any_rank=True)


def report(options: Namespace, comm: Comm) -> int:
    from app.results.exports import write_series
    from app.results.loading import read_record
    from app.results.outputs import RUN, SERIES, Outputs, report_files
    from app.results.ownership import claim
    from app.results.report.page import write_report

    record = read_record(options.folder, comm)
    # A killed run has not written its tables. Any other has, and the user may have added to them since.
    lacks_series = on_root(comm, lambda: not (options.folder / SERIES[0]).exists())
    lacks_series |= record.summary["status"] == "interrupted"
    files = report_files(record.description.species, bool(record.description.adaptation))
    files += SERIES * lacks_series
    with ExitStack() as lock:
        on_root(comm, lambda: claim(options.folder, Outputs(RUN, files), lock, may_exist=True))
        if lacks_series:
            on_root(comm, lambda: write_series(record, options.folder))
        write_report(record, options.folder)
    say(f"Report: {options.folder / 'report.html'}")
    return 0


def paper(options: Namespace, comm: Comm) -> int:
    from app.studies.paper import reproduce

    with _results_folder(options.out, "paper", comm) as folder:
        say(reproduce(folder, options.force, comm))
    say(f"Figures and tables: {folder}")
    return 0
