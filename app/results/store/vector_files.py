"""store/vectors-N.f64 and layout-N.npz: the steps' coefficient vectors, one segment per start or
resumption.
"""

import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from app.parallel import on_root, together
from app.problem.times import Array
from app.results.folder import write_atomically, writing
from app.results.store.journal import Address, damaged
from app.space.meshes.numbering import Layout, Table

_DOUBLE = np.dtype("<f8")


def save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    write_atomically(path, buffer.getvalue())


def load_arrays(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(path, getattr(error, "strerror", None) or "it is not a valid archive") from error


class VectorFiles:
    """All methods are collective."""

    def __init__(self, store: Path, layout: Layout, rows: int) -> None:
        self._store, self._layout, self._rows = store.absolute(), layout, rows
        self._positions: dict[int, Table] = {}
        self._segment = self._count = 0

    def begin_segment(self, segment: int) -> None:
        layout = self._layout
        self._segment, self._count = segment, 0
        self._positions[segment] = np.arange(layout.first, layout.first + layout.size)
        table = layout.table()

        def create() -> None:
            save_arrays(self._store / f"layout-{segment}.npz", {"cell_dofs": table})
            write_atomically(self._path(segment), b"")

        on_root(layout.comm, create)

    def append(self, vectors: Array) -> Address:
        layout, path = self._layout, self._path(self._segment)
        with together(layout.comm), writing(path):
            if layout.is_writer:
                with path.open("r+b") as file:
                    for row, vector in enumerate(vectors, self._count * self._rows):
                        file.seek(_DOUBLE.itemsize * (row * layout.dofs + layout.first))
                        file.write(np.ascontiguousarray(vector, _DOUBLE))
        self._count += 1
        return self._segment, self._count - 1, self._checksum(vectors)

    def read(self, address: Address) -> Array:
        segment, index, checksum = address
        layout, path = self._layout, self._path(segment)
        vectors = np.empty((self._rows, layout.size))
        with together(layout.comm):
            positions = self._positions_in(segment)
            low, high = (int(positions.min()), int(positions.max()) + 1) if layout.size else (0, 0)
            span, positions = np.empty(high - low, _DOUBLE), positions - low
            try:
                with path.open("rb", buffering=0) as file:
                    for row, vector in enumerate(vectors, index * self._rows):
                        start = _DOUBLE.itemsize * (row * layout.dofs + low)
                        if os.preadv(file.fileno(), [span.view(np.uint8).data], start) != span.nbytes:
                            raise damaged(path, "it is too short")
                        span.take(positions, out=vector)
            except OSError as error:
                raise damaged(path, error.strerror or str(error)) from error
        if self._checksum(vectors) != checksum:
            raise damaged(path, "a checksum does not match")
        return vectors

    def _path(self, segment: int) -> Path:
        return self._store / f"vectors-{segment}.f64"

    def _positions_in(self, segment: int) -> Table:
        if segment not in self._positions:
            path = self._store / f"layout-{segment}.npz"
            try:
                self._positions[segment] = self._layout.positions_in(load_arrays(path)["cell_dofs"])
            except (KeyError, IndexError) as error:
                raise damaged(path, "it does not fit the mesh") from error
        return self._positions[segment]

    def _checksum(self, vectors: Array) -> int:
        """A sum of the bits, which is the same for any partition."""
        local = int(vectors.view(np.uint64).sum(dtype=np.uint64)) if self._layout.is_writer else 0
        return int(self._layout.comm.allreduce(local)) % 2**64
