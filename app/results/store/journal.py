"""store/journal.jsonl: a checksummed record per line, appended as the run goes. See docs/results.md."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from app.errors import InputError
from app.problem.memory import Memory, Power
from app.results.description import FORMAT, Adaptation, Description, MeshPass
from app.results.flows import Flows
from app.results.store.migrations import completed_summary, run_of_format_1
from app.results.sub_problems import Entry
from app.results.summary import Summary
from app.stepping.barriers.parameters import BarrierParameters
from app.stepping.steps import Residuals, Step, Term

NAME = "journal.jsonl"
# The fields of a `Description` that are stored under another key.
_STORED_KEYS = {
    "barrier_parameters": "premises",
    "sub_problem_starts": "track_starts",
    "sub_problem_weights": "track_weights",
}


class Address(NamedTuple):
    """Where a step's vectors are stored. `start` counts doubles; `basis_count` is 0 if full-order."""

    segment: int
    start: int
    checksum: int
    basis_count: int = 0
    basis_checksum: int = 0


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged or incomplete ({cause}); restore it, or solve again with --force")


def require_known_format(path: Path, number: Any) -> None:
    if number not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has format {number!r}, and this version reads formats up to {FORMAT}; upgrade subdiffx"
        )


def _line(record: dict[str, Any]) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b"[%d,%s]\n" % (zlib.crc32(text), text)


def run_line(description: Description) -> bytes:
    run = {_STORED_KEYS.get(name, name): value for name, value in asdict(description).items()}
    return _line({"format": FORMAT, "run": run})


def end_line(summary: Summary) -> bytes:
    return _line({"summary": summary})


def step_line(sub_problem: int, entry: Entry, address: Address | None) -> bytes:
    record = {
        "track": sub_problem,
        "step": asdict(entry.step),
        "residuals": entry.residuals and [series.tolist() for series in entry.residuals],
        "observed": None if entry.observed is None else entry.observed.tolist(),
        "vectors": address,
        "flows": entry.flows
        and [entry.flows.fractions, entry.flows.coefficients.tolist(), entry.flows.kinds],
    }
    return _line(record)


@dataclass
class Contents:
    """The records of a journal up to its first damaged line: the description, the steps and the summary."""

    description: Description
    # The index of the sub-problem, the entry without its vectors, and their address.
    steps: list[tuple[int, Entry, Address | None]] = field(default_factory=list)
    summary: Summary | None = None  # None if the last run did not get to write one
    format: int = FORMAT  # of the latest start or resumption
    is_intact: bool = True


def read(path: Path) -> Contents:
    """Reads a journal up to its first damaged line. A last line that a kill has cut short is not damage."""
    contents = None
    try:
        for record in _records(path):
            if record is None:
                if contents:
                    contents.is_intact = False
                break
            if "run" in record:
                require_known_format(path, record["format"])
                description = _description(record)
                contents = contents or Contents(description)
                contents.description, contents.format, contents.summary = description, record["format"], None
            elif contents and "summary" in record:
                contents.summary = completed_summary(record["summary"])
            elif contents:
                address = record["vectors"] and _address(record["vectors"], contents.description)
                contents.steps.append((record["track"], _entry(record), address))
    except OSError as error:
        raise damaged(path, error.strerror or str(error)) from error
    except (KeyError, TypeError) as error:
        raise damaged(path, f"a record is malformed: {error}") from error
    if contents is None:
        raise damaged(path, "it has no header")
    return contents


def _records(path: Path) -> Iterator[dict[str, Any] | None]:
    with path.open("rb") as file:
        for line in file:
            if line.endswith(b"\n"):
                text = line[1:-2].partition(b",")[2]
                is_whole = line == b"[%d,%s]\n" % (zlib.crc32(text), text)
                yield json.loads(text) if is_whole else None


def _description(record: dict[str, Any]) -> Description:
    run = run_of_format_1(record["run"]) if record["format"] == 1 else record["run"]
    if state := run.get("adaptation"):
        run["adaptation"] = Adaptation(**state | {"passes": [MeshPass(*one) for one in state["passes"]]})
    run["flow_memories"] = [
        Memory(**one | {"powers": tuple(Power(*power) for power in one["powers"])})
        for one in run.get("flow_memories", ())
    ]
    run["premises"] = BarrierParameters(**run["premises"])
    return Description(**{name: run.pop(key) for name, key in _STORED_KEYS.items()}, **run)


def _address(numbers: list[int], description: Description) -> Address:
    if len(numbers) == 3:  # format 1 counted steps
        segment, index, checksum = map(int, numbers)
        return Address(segment, index * (description.order + 2) * description.dofs, checksum)
    return Address(*map(int, numbers))


def _entry(record: dict[str, Any]) -> Entry:
    step = Step(**record["step"] | {"term": Term(**record["step"]["term"])})
    residuals = record["residuals"] and Residuals(*map(np.array, record["residuals"]))
    observed = None if record["observed"] is None else np.array(record["observed"])
    flows = record.get("flows") and Flows(
        tuple(record["flows"][0]), np.array(record["flows"][1]), *record["flows"][2:]
    )
    return Entry(step, residuals, observed, None, flows)
