"""A parameter sweep: one run for each combination of values, each on one rank."""

import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from hashlib import file_digest, sha256
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.errors import InputError, Interrupted, ToleranceError
from app.parallel import Comm, on_root, together
from app.problem import limits
from app.problem.case_file import read_case, read_tables
from app.problem.overrides import parse_value, split_assignment
from app.problem.problem import Problem
from app.results.description import resolved_case
from app.results.exports import write_csv
from app.results.outputs import SWEEP, Outputs
from app.results.ownership import claim
from app.results.store.migrations import completed_summary
from app.results.summary import LATER_SCALARS, SCALARS, Summary
from app.runs.solve import run
from app.space.discretisation import Reuse
from app.space.meshes.memory import sharing_nodes
from app.space.solvers.basis import SharedBasis


@dataclass(frozen=True)
class Row:
    """The outcome of one run of a sweep: its varied values, results folder, summary and exit status."""

    values: dict[str, Any]
    folder: str  # within the study's; empty if the case was refused
    summary: Summary
    exit_status: int


def run_sweep(
    case: str,
    overrides: Mapping[str, Any],
    varied: list[str],
    folder: Path,
    comm: Comm,
    announce: Callable[[str], None],
) -> list[Row]:
    """Runs each combination of `varied` (KEY=V1,V2,...) that the folder lacks. Collective.

    Writes sweep.csv, sweep.png and report.html, and returns a row per run. A failed run does not raise.
    """
    combinations = _combinations(varied)
    with together(comm):
        problem = _first_valid_run(case, overrides, combinations)
    # Any text that is varied may name a file.
    texts = {value for values in combinations for value in values.values() if isinstance(value, str)}
    outputs = Outputs(SWEEP, SWEEP.files, (*problem.input_files, *(problem.folder / text for text in texts)))
    with ExitStack() as resources, sharing_nodes(comm, is_busy=comm.rank < len(combinations)):
        on_root(comm, lambda: claim(folder, outputs, resources, may_exist=True))
        mine: dict[int, Row] = {}
        stop, shared = None, SharedBasis()
        try:
            for index in range(comm.rank, len(combinations), comm.size):
                mine[index] = row = _run(case, overrides, combinations[index], folder, shared)
                line = f"run {index + 1} of {len(combinations)}: {label(row.values)}: {row.summary['status']}"
                announce("\n  Warning: ".join([line, *row.summary.get("warnings", ())]))
        except Interrupted as interruption:
            stop = interruption
        shares = comm.allgather((mine, stop))
        done = {index: row for share, _ in shares for index, row in share.items()}
        rows = [done[index] for index in sorted(done)]
        on_root(comm, lambda: _write(folder, problem, list(combinations[0]), rows))
    for _, stop in shares:
        if stop:
            raise stop
    return rows


def label(values: Mapping[str, Any]) -> str:
    """A run's label, as in "order = 2, alpha = 0.5", from its varied values by their dotted keys."""
    names = {key: key.split(".", 1 if key.startswith("species.") else -1)[-1] for key in values}
    return ", ".join(f"{names[key]} = {_text(value)}" for key, value in values.items())


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _combinations(varied: list[str]) -> list[dict[str, Any]]:
    choices: dict[str, list[Any]] = {}
    for key, listed in map(split_assignment, varied):
        if key in choices:
            raise InputError(f"--vary names {key} twice; list all its values in one")
        values = [parse_value(part) for part in _split_at_commas(listed)]
        if "" in values:
            raise InputError(f"--vary {key}: a value is empty; remove the extra comma")
        choices[key] = list({repr(value): value for value in values}.values())
    if math.prod(map(len, choices.values())) > limits.SWEEP_RUNS:
        raise InputError(f"--vary gives over {limits.SWEEP_RUNS:,} runs; vary fewer values")
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def _split_at_commas(text: str) -> list[str]:
    """Splits a list of values at its commas, except at those inside brackets or quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""".*?"|'.*?'|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def _first_valid_run(case: str, overrides: Mapping[str, Any], combinations: list[dict[str, Any]]) -> Problem:
    """The first combination's problem that is valid. Raises InputError if none is, as with a misspelt key."""
    errors = []
    for values in combinations:
        try:
            problem = read_case(case, {**overrides, **values})
        except InputError as error:
            errors.append(error)
            continue
        # Setting a misspelt parameter would quietly give the same run many times.
        stated = resolved_case(problem) | {"parameters": list(problem.case.parameters.values())}
        text = json.dumps(stated, ensure_ascii=False)
        known = read_tables(case)[0].get("parameters", {})
        for name in (key.partition(".")[2] for key in values if key.startswith("parameters.")):
            if name not in known and name not in text:
                raise InputError(f"--vary parameters.{name}: the case has no such parameter; check the name")
        return problem
    raise errors[0]


def _folder_name(problem: Problem, values: Mapping[str, Any]) -> str:
    """A run's folder name: its values, and a digest of its case and files, to never reuse stale results."""
    digest = sha256(json.dumps(resolved_case(problem), sort_keys=True).encode())
    for file in (problem.case.mesh.file, *(signal.file for signal in problem.case.signals.values())):
        if file and (problem.folder / file).is_file():
            with suppress(OSError), (problem.folder / file).open("rb") as content:
                digest.update(file_digest(content, "sha256").digest())
    words = "_".join(re.sub(r"[^A-Za-z0-9.+-]+", "", _text(value))[:16] for value in values.values())
    return f"run_{words[:80]}_{digest.hexdigest()[:8]}"


def _run(
    case: str, overrides: Mapping[str, Any], values: dict[str, Any], study: Path, shared: SharedBasis
) -> Row:
    name = ""
    try:
        problem = read_case(case, {**overrides, **values})
        name = _folder_name(problem, values)
        return Row(values, name, _finished(study / name) or _solved(problem, study / name, shared), 0)
    except ToleranceError as error:
        return Row(values, name, error.solution.summary if error.solution else _refusal(error), 3)
    except InputError as error:
        return Row(values, name, _refusal(error), 2)
    except Exception as error:  # whatever it is, the other runs go on
        return Row(values, name, _refusal(f"unexpected {type(error).__name__}: {error}"), 1)


def _refusal(cause: object) -> Summary:
    return {"status": "failed", "message": str(cause)}


def _finished(folder: Path) -> Summary | None:
    with suppress(OSError, ValueError, TypeError, KeyError):
        if (summary := json.loads((folder / "summary.json").read_bytes()))["status"] == "ok":
            return completed_summary(summary)
    return None


def _solved(problem: Problem, folder: Path, shared: SharedBasis) -> Summary:
    can_resume = problem.case.output.history
    return run(problem, folder, MPI.COMM_SELF, can_resume, not can_resume, None, Reuse(shared)).summary


def _write(folder: Path, problem: Problem, keys: list[str], rows: list[Row]) -> None:
    from app.studies.sweep_report import Run, read_columns, write_sweep_report

    columns = [read_columns(folder / row.folder) if row.folder else {} for row in rows]
    runs = [Run(label(r.values), r.folder, r.summary, own) for r, own in zip(rows, columns, strict=True)]
    results = list(dict.fromkeys(name for run in runs for name in run.columns if name != "t"))

    def cells(row: Row, run: Run) -> list[Any]:
        values = [value if type(value) in (int, float) else _text(value) for value in row.values.values()]
        first, later = ([row.summary.get(name) for name in names] for names in (SCALARS, LATER_SCALARS))
        # A run that has failed has not reached the last output time.
        reached = {} if row.exit_status else run.columns
        last = [float(reached[name][-1]) if name in reached else None for name in results]
        return [*values, *first, row.folder, *later, " ".join(row.summary.get("warnings", ())), *last]

    header = [*keys, *SCALARS, "folder", *LATER_SCALARS, "warnings", *results]
    write_csv(folder / "sweep.csv", header, map(cells, rows, runs))
    write_sweep_report(folder, problem.name, resolved_case(problem), runs)
