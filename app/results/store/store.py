"""Writes the store as the run goes. A step's vectors are in place before its journal line, so whatever the
journal lists is whole, wherever the run is killed."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from app.errors import InputError
from app.parallel import on_root, together
from app.results import folder
from app.results.description import Description
from app.results.store import journal
from app.results.store.vector_files import VectorFiles, save_arrays
from app.results.summary import Summary
from app.results.tracks import Entry, Track, Vectors
from app.space.meshes.numbering import Layout


class Store:
    """All methods are collective."""

    def __init__(self, results: Path, layout: Layout, order: int) -> None:
        self._results, self._comm = results, layout.comm
        self._directory = results / folder.STORE
        self._journal = self._directory / journal.NAME
        self._vectors = VectorFiles(self._directory, layout, order + 2)

    def create(self, description: Description, mesh: dict[str, Any]) -> None:
        """Replaces any results in the folder."""

        def write() -> None:
            folder.remove(self._results, (*folder.EXPORTS, f"{folder.STORE}/{journal.NAME}", folder.STORE))
            with folder.writing(self._directory):
                self._directory.mkdir()
            if mesh:
                save_arrays(self._directory / "mesh.npz", mesh)
            folder.write_atomically(self._journal, journal.run_line(description))

        on_root(self._comm, write)
        self._vectors.begin_segment(0)

    def tracks(self, contents: journal.Contents, may_drop: bool) -> list[Track]:
        """The stored steps, checked. With `may_drop`, a damaged step and all after it leave `contents`."""
        tracks = [Track(start) for start in contents.description.track_starts]
        for count, (index, entry, address, _) in enumerate(contents.steps):
            read = self._reader(address)
            try:
                if read:
                    read()
            except InputError:
                if not may_drop:
                    raise
                del contents.steps[count:]
                break
            tracks[index].append(entry._replace(read_vectors=read))
        return tracks

    def reopen(self, contents: journal.Contents, description: Description, mesh: dict[str, Any]) -> None:
        """Goes on after the steps in `contents`, in a new segment."""
        length = contents.steps[-1][3] if contents.steps else contents.header_bytes

        def rewind() -> None:
            folder.remove(self._results, folder.EXPORTS)
            if mesh:
                save_arrays(self._directory / "mesh.npz", mesh)
            with folder.writing(self._journal):
                os.truncate(self._journal, length)

        on_root(self._comm, rewind)
        self._write(lambda: journal.run_line(description))
        self._vectors.begin_segment(
            1 + max((address.segment for _, _, address, _ in contents.steps if address), default=-1)
        )

    def append(self, track: int, entry: Entry, vectors: Vectors | None) -> Entry:
        address = None if vectors is None else self._vectors.append(vectors)
        self._write(lambda: journal.step_line(track, entry, address))
        return entry._replace(read_vectors=self._reader(address))

    def close(self, summary: Summary) -> None:
        self._write(lambda: journal.end_line(summary))

    def _reader(self, address: journal.Address | None) -> Callable[[], Vectors] | None:
        return None if address is None else partial(self._vectors.read, address)

    def _write(self, line: Callable[[], bytes]) -> None:
        with together(self._comm), folder.writing(self._journal):
            if self._comm.rank == 0:
                with self._journal.open("ab", buffering=0) as file:
                    start = file.tell()
                    try:
                        rest = memoryview(line())
                        while rest:
                            rest = rest[file.write(rest) :]
                    except OSError:
                        os.truncate(
                            self._journal, start
                        )  # a later line must not be glued to half of this one
                        raise
