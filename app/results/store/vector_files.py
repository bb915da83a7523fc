"""store/vectors-N.f64, basis-N.f64 and layout-N.npz: the steps' vectors, a segment per (re)start."""

import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from app.parallel import on_root, together
from app.problem.times import Array
from app.results.folder import flush_to_disk, write_atomically, writing
from app.results.store.journal import Address, damaged
from app.results.sub_problems import Vectors
from app.space.meshes.numbering import Layout, Table

_DOUBLE = np.dtype("<f8")


def save_arrays(path: Path, arrays: dict[str, Any], is_durable: bool = False) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue(), is_durable)


def load_arrays(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path, getattr(error, "strerror", None) or "it is not a valid archive") from error


class VectorFiles:
    """The files of the steps' vectors: appends to one segment, reads from any. Methods are collective."""

    def __init__(self, store: Path, layout: Layout, rows: int) -> None:
        self._store, self._layout, self._rows = store.absolute(), layout, rows
        self._positions: dict[int, Table] = {}
        # By segment: the basis as far as it is known, and the checksum of its first 0, 1, 2, ... vectors.
        self._bases: dict[int, tuple[Array, list[int]]] = {}
        self._segment = self._length = 0

    def begin_segment(self, segment: int) -> None:
        layout = self._layout
        self._segment, self._length = segment, 0
        self._positions[segment] = np.arange(layout.first, layout.first + layout.size)
        self._bases[segment] = np.empty((0, layout.size)), [0]
        table = layout.table()

        def create() -> None:
            save_arrays(self._store / f"layout-{segment}.npz", {"cell_dofs": table})
            write_atomically(self._path("vectors", segment), b"")
            with writing(self._store):
                self._path("basis", segment).unlink(missing_ok=True)

        on_root(layout.comm, create)

    def append(self, vectors: Vectors) -> Address:
        """Writes a step's vectors and returns their address. A segment has one, growing, reduced basis."""
        layout, path, start = self._layout, self._path("vectors", self._segment), self._length
        if vectors.basis is None:
            self._write_full_order(path, start, vectors.rows)
            self._length += len(vectors.rows) * layout.dofs
            return Address(self._segment, start, self._checksums(vectors.rows)[-1])
        count, checksums = len(vectors.basis), self._bases[self._segment][1]
        if count > (known := len(checksums) - 1):
            basis_path = self._path("basis", self._segment)
            self._write_full_order(basis_path, known * layout.dofs, vectors.basis[known:])
            added = self._checksums(vectors.basis[known:], checksums[-1])
            self._bases[self._segment] = vectors.basis, checksums + added
        with together(layout.comm), writing(path):
            if layout.comm.rank == 0:
                _write(path, start, vectors.rows)
        self._length += vectors.rows.size
        checksum = layout.comm.bcast(_bit_sum(vectors.rows))
        return Address(self._segment, start, checksum, count, self._bases[self._segment][1][count])

    def flush(self) -> None:
        """Waits until the disk has all that was appended."""
        with together(self._layout.comm), writing(self._store):
            for kind in ("vectors", "basis"):
                flush_to_disk(self._path(kind, self._segment))
            if self._layout.comm.rank == 0:
                flush_to_disk(self._store / f"layout-{self._segment}.npz")

    def read(self, address: Address) -> Vectors:
        path = self._path("vectors", address.segment)
        if not address.basis_count:
            rows = self._read_full_order(path, address.segment, address.start, self._rows)
            checksum, basis = self._checksums(rows)[-1], None
        else:
            basis, rows = self._basis(address), np.empty((self._rows, address.basis_count), _DOUBLE)
            with together(self._layout.comm):
                _read(path, address.start, rows)
            checksum = _bit_sum(rows)
        if checksum != address.checksum:
            raise damaged(path, "a checksum does not match")
        return Vectors(rows, basis)

    def _basis(self, address: Address) -> Array:
        """The reduced basis of the address's segment, after verifying the vectors that this step uses."""
        path, layout = self._path("basis", address.segment), self._layout
        if address.segment not in self._bases:
            length = on_root(layout.comm, lambda: path.stat().st_size if path.exists() else 0)
            count = length // (_DOUBLE.itemsize * layout.dofs)
            basis = self._read_full_order(path, address.segment, 0, count)
            self._bases[address.segment] = basis, [0, *self._checksums(basis)]
        basis, checksums = self._bases[address.segment]
        if address.basis_count > len(basis):
            raise damaged(path, "it is too short")
        if checksums[address.basis_count] != address.basis_checksum:
            raise damaged(path, "a checksum does not match")
        return basis

    def _write_full_order(self, path: Path, start: int, rows: Array) -> None:
        layout = self._layout
        with together(layout.comm), writing(path):
            for index, row in enumerate(rows if layout.is_writer else ()):
                _write(path, start + index * layout.dofs + layout.first, row)

    def _read_full_order(self, path: Path, segment: int, start: int, count: int) -> Array:
        layout = self._layout
        rows = np.empty((count, layout.size))
        with together(layout.comm):
            positions = self._positions_in(segment)
            low, high = (int(positions.min()), int(positions.max()) + 1) if layout.size else (0, 0)
            span, positions = np.empty(high - low, _DOUBLE), positions - low
            for index, row in enumerate(rows):
                _read(path, start + index * layout.dofs + low, span)
                span.take(positions, out=row)
        return rows

    def _path(self, kind: str, segment: int) -> Path:
        return self._store / f"{kind}-{segment}.f64"

    def _positions_in(self, segment: int) -> Table:
        if segment not in self._positions:
            path = self._store / f"layout-{segment}.npz"
            try:
                self._positions[segment] = self._layout.positions_in(load_arrays(path)["cell_dofs"])
            except (KeyError, IndexError) as error:
                raise damaged(path, "it does not fit the mesh") from error
        return self._positions[segment]

    def _checksums(self, rows: Array, before: int = 0) -> list[int]:
        """`before` plus the running sums mod 2^64 of the bits of full-order rows, alike for any partition."""
        own = rows.view(np.uint64).sum(axis=1, dtype=np.uint64) * np.uint64(self._layout.is_writer)
        return (np.cumsum(self._layout.comm.allreduce(own), dtype=np.uint64) + np.uint64(before)).tolist()


def _bit_sum(rows: Array) -> int:
    return int(rows.view(np.uint64).sum(dtype=np.uint64))


def _write(path: Path, start: int, values: Array) -> None:
    """Writes doubles into the file, `start` doubles from its beginning. Several ranks may share the file."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.seek(_DOUBLE.itemsize * start)
        file.write(np.ascontiguousarray(values, _DOUBLE))


def _read(path: Path, start: int, out: Array) -> None:
    rest, offset = out.view(np.uint8).ravel().data, _DOUBLE.itemsize * start
    try:
        with path.open("rb", buffering=0) as file:
            while rest and (count := os.preadv(file.fileno(), [rest], offset)):  # each gives 2 GiB at most
                rest, offset = rest[count:], offset + count
    except OSError as error:
        raise damaged(path, error.strerror or str(error)) from error
    if rest:
        raise damaged(path, "it is too short")
