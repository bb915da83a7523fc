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
from app.results.outputs import ADAPTED_MESH, RUN, STORED
from app.results.ownership import remove_own
from app.results.store import journal
from app.results.store.vector_files import VectorFiles, save_arrays
from app.results.sub_problems import Entry, SubProblem, Vectors
from app.results.summary import Summary
from app.space.meshes.numbering import Layout


class Store:
    """Writes and reads the store/ folder of a run: its journal, mesh and vectors. Methods are collective."""

    def __init__(self, results: Path, layout: Layout, order: int) -> None:
        self._results, self._comm = results, layout.comm
        self._directory = results / folder.STORE
        self._journal = self._directory / journal.NAME
        self._vectors = VectorFiles(self._directory, layout, order + 2)

    def create(self, description: Description, mesh: dict[str, Any]) -> None:
        """Starts an empty store with the header and the mesh's arrays, after removing any earlier results."""

        def write() -> None:
            remove_own(self._results, RUN, but=[ADAPTED_MESH])
            folder.make_directory(self._directory)
            if mesh:
                save_arrays(self._directory / "mesh.npz", mesh)
            folder.write_atomically(self._journal, journal.run_line(description))

        on_root(self._comm, write)
        self._vectors.begin_segment(0)

    def sub_problems(self, contents: journal.Contents) -> list[SubProblem]:
        """The journal's steps by sub-problem. Each step's vectors are read once to verify their checksum."""
        sub_problems = [SubProblem(start) for start in contents.description.sub_problem_starts]
        for index, entry, address in contents.steps:
            if read := self._reader(address):
                read()
            sub_problems[index].append(entry._replace(read_vectors=read))
        return sub_problems

    def reopen(
        self,
        contents: journal.Contents,
        mesh: dict[str, Any],
        renewed: Callable[[int, Entry, Vectors], Entry],
    ) -> list[SubProblem]:
        """Prepares to resume: returns the steps before the first damaged one, and starts a new segment.

        The journal is rewritten with `renewed(sub-problem index, entry, vectors)` in place of each entry.
        """
        sub_problems = [SubProblem(start) for start in contents.description.sub_problem_starts]
        lines, segment = [journal.run_line(contents.description)], 0
        for index, entry, address in contents.steps:
            assert address
            try:
                vectors = self._vectors.read(address)
            except InputError:
                break
            entry = renewed(index, entry, vectors)
            sub_problems[index].append(entry._replace(read_vectors=self._reader(address)))
            lines += [journal.step_line(index, entry, address)] if self._comm.rank == 0 else []
            segment = max(segment, address.segment + 1)

        def rewrite() -> None:
            remove_own(self._results, RUN, but=[ADAPTED_MESH, *STORED])
            if mesh:
                save_arrays(self._directory / "mesh.npz", mesh, is_durable=True)
            folder.write_atomically(self._journal, b"".join(lines), is_durable=True)

        on_root(self._comm, rewrite)
        self._vectors.begin_segment(segment)
        return sub_problems

    def append(self, sub_problem: int, entry: Entry, vectors: Vectors | None) -> Entry:
        """Stores one step, with its vectors if given. Returns the entry with a reader of those vectors."""
        address = None if vectors is None else self._vectors.append(vectors)
        self._write(lambda: journal.step_line(sub_problem, entry, address))
        return entry._replace(read_vectors=self._reader(address))

    def close(self, summary: Summary) -> None:
        """Ends the journal with the summary, and waits until the disk has the whole store."""
        self._vectors.flush()
        self._write(lambda: journal.end_line(summary))
        with together(self._comm), folder.writing(self._journal):
            if self._comm.rank == 0:
                folder.flush_to_disk(self._directory / "mesh.npz")
                folder.flush_to_disk(self._journal)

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
                    except OSError:  # a later line must not be glued to half of this one
                        os.truncate(self._journal, start)
                        raise
