"""Reopens stored results. Only JSON and plain arrays are read, so nothing in the folder can run."""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

from app.errors import InputError
from app.parallel import Comm, on_root, together
from app.results.folder import STORE
from app.results.record import Record
from app.results.solution import Solution
from app.results.store import journal
from app.results.store.store import Store
from app.results.store.vector_files import load_arrays
from app.results.summary import Summary, summarise
from app.space.meshes.numbering import mesh_layout, point_layout


def load(folder: str | Path, comm: Comm | None = None) -> Solution:
    """Reopens the results that `solve` or the command line has stored. Collective.

    Args:
        folder: The results folder. The run may have failed or been interrupted.
        comm: The MPI communicator to spread the solution over, of any size; by default `MPI.COMM_WORLD`.

    Returns:
        The `Solution`, as far as its steps were stored. It reads from the folder when it is evaluated.

    Raises:
        InputError: On all ranks, if the folder holds no results, damaged ones, or those of a newer format.
    """
    return Solution(read_record(Path(folder), MPI.COMM_WORLD if comm is None else comm))


def read_record(folder: Path, comm: Comm) -> Record:
    contents, exported = on_root(comm, lambda: _read(folder))
    description = contents.description
    elements = _elements(folder, description.case, comm) if description.dimension else None
    layout = mesh_layout(elements) if elements else point_layout(comm)
    layout = layout.of_species(len(description.species) or 1)
    if layout.dofs != description.dofs:
        raise journal.damaged(folder / STORE / "mesh.npz", "it does not fit the solution")
    sub_problems = Store(folder, layout, description.order).sub_problems(contents)
    ranks = exported.get("ranks", 1)
    summary = contents.summary or summarise(description, sub_problems, "interrupted", None, ranks)
    return Record(description, sub_problems, summary, elements, comm, folder)


def _read(folder: Path) -> tuple[journal.Contents, Summary]:
    path, summary_path = folder / STORE / journal.NAME, folder / "summary.json"
    if not path.parent.is_dir():
        raise InputError(f"{folder} holds no stored results; give the folder that a run has written")
    exported: Summary = {}
    if summary_path.exists():
        try:
            exported = json.loads(summary_path.read_bytes())
            number, steps = exported["format"], int(exported["steps"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise journal.damaged(summary_path, "it is not a summary") from error
        journal.require_known_format(summary_path, number)
    contents = journal.read(path)
    if not contents.is_intact:
        raise journal.damaged(path, f"a checksum does not match after step {len(contents.steps)}")
    lacks_summary = exported.get("status") == "ok" and not contents.summary
    if exported and (len(contents.steps) < steps or lacks_summary):
        raise journal.damaged(path, "it has been cut short")
    return contents, exported


def _elements(folder: Path, case: dict[str, Any], comm: Comm) -> Any:
    from app.space.meshes.building import distribute
    from app.space.meshes.domain import Domain
    from app.space.meshes.elements import Elements

    path = folder / STORE / "mesh.npz"
    with together(comm):
        arrays = load_arrays(path) if comm.rank == 0 else {}
        needed = {"points", "cells", "cell_type", "geometry_degree", "geometry_variant"}
        if comm.rank == 0 and not needed <= set(arrays):
            raise journal.damaged(path, "arrays are missing")
    outline = comm.bcast({name: array[:0] if array.ndim else array for name, array in arrays.items()})
    mine = arrays or outline
    element = str(mine["cell_type"]), int(mine["geometry_degree"]), int(mine["geometry_variant"])
    domain = Domain(distribute(comm, *element, mine["points"], mine["cells"]), [], [])
    return Elements(domain, case["mesh"]["degree"], len(case.get("reservoirs", ())))
