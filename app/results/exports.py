"""Writes the exported files of a run: JSON, the CSV series, the adapted mesh and the ParaView fields."""

import csv
import errno
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from app.files.mesh_files.gmsh_writer import gmsh_text
from app.parallel import on_root
from app.results.folder import make_directory, write_atomically, writing
from app.results.outputs import ADAPTED_MESH, FIELDS
from app.results.ownership import found
from app.results.record import Record


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))
    write_atomically(path, text.getvalue())


def _cell(value: Any) -> Any:
    """A value made safe for CSV: text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def write_series(record: Record, folder: Path) -> None:
    """Writes probes.csv and, if there are totals, totals.csv, with a row per output time reached."""
    times, description = record.output_times, record.description
    header = ["t", *description.probe_names]
    write_csv(folder / "probes.csv", header, np.column_stack([times, record.probes(times)]).tolist())
    if totals := record.totals(times):
        write_csv(folder / "totals.csv", ["t", *totals], np.column_stack([times, *totals.values()]).tolist())


def write_mesh(record: Record, folder: Path) -> None:
    """Writes the run's mesh with its tags to adapted.msh, which can be given as mesh.file. Collective."""
    from app.space.meshes.whole import gathered, in_gmsh_order

    whole = gathered(record.elements)

    def write() -> None:
        assert whole
        in_order = replace(whole, cells=in_gmsh_order(whole), node_order="gmsh")
        write_atomically(folder / ADAPTED_MESH, gmsh_text(in_order))

    on_root(record.comm, write)


def write_fields(record: Record, folder: Path) -> None:
    """Writes fields/u.pvd: each species at the output times, on VTK cells of u's degree. Collective."""
    import basix.ufl
    from dolfinx import fem, io

    elements, directory = record.elements, folder / "fields"
    on_root(record.comm, lambda: make_directory(directory))
    # VTK's cells have equispaced nodes. Ours do not, but span the same polynomials.
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", elements.mesh.basix_cell(), elements.degree, variant)
    space = fem.functionspace(elements.mesh, element)
    fields = [fem.Function(space, name=name) for name in record.description.species or ["u"]]
    with io.VTKFile(record.comm, directory / "u.pvd", "w") as file:
        for t in record.output_times:
            for field, vector in zip(fields, record.vectors(t), strict=True):
                field.interpolate(elements.function(vector))
            file.write_function(fields, t)
    record.comm.Barrier()
    on_root(record.comm, lambda: _require_complete(folder))


def _require_complete(folder: Path) -> None:
    """Raises InputError if a VTK file was cut short, since DOLFINx does not notice a full disk."""
    with writing(folder / "fields"):
        for path in (folder / name for name in {FIELDS[0], *found(folder, FIELDS)}):
            with path.open("rb") as file:
                file.seek(max(path.stat().st_size - 32, 0))
                if b"</VTKFile>" not in file.read():
                    raise OSError(errno.ENOSPC, f"{path.name} was cut short")
