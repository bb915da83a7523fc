"""Walks through the sections of a Gmsh file, and reads their numbers alike from text and binary."""

import re
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.arrays import as_integers, parse_numbers
from app.files.mesh_files.checks import MeshError, damaged

_HEADING = re.compile(rb"\s*\$(\w{1,80})[ \t\r]*\n")
_FORMAT = re.compile(rb"\s*(\d{1,3}(?:\.\d{1,3})?)[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_COUNT = re.compile(rb"\s*(\d{1,20})[ \t\r]*\n")
_BLANKS = re.compile(rb"\s*")
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def unsupported_version(version: str) -> MeshError:
    remedy = "save it as version 4.1 or 2.2 (gmsh -format msh41)"
    return MeshError(f"version {version} of the Gmsh format is not supported", remedy)


class Numbers(ABC):
    """A cursor over the numbers of one section. Counts are checked against the content before allocating."""

    is_binary: bool

    @abstractmethod
    def integers(self, count: int) -> NDArray[np.int64]: ...

    @abstractmethod
    def sizes(self, count: int) -> NDArray[np.int64]: ...

    @abstractmethod
    def floats(self, count: int) -> NDArray[np.float64]: ...

    @abstractmethod
    def text_count(self) -> int:
        """Reads the count that opens a section in format 2.2, which is text even in a binary file."""

    @abstractmethod
    def tagged_points(self, count: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Reads `count` node records of format 2.2. Returns the tags (count,) and coordinates (count, 3)."""

    @abstractmethod
    def integers_ahead(self) -> NDArray[Any]:
        """All unread content as integers, without moving the cursor."""

    @abstractmethod
    def finish(self) -> None:
        """Raises MeshError if the section has numbers left unread."""

    def size(self) -> int:
        return int(self.sizes(1)[0])


class GmshFile:
    """A cursor over the sections of a Gmsh file, with the version and encoding that its header declares."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.position = 0
        self.section = ""
        self.version = 0
        self.byte_order: str | None = None
        self.size_bytes = 8

    def next_section(self) -> bool:
        self._match(_BLANKS, "")
        if self.position == len(self.content):
            return False
        self.section = self._match(_HEADING, "a section heading is broken")[1].decode()
        return True

    def read_format(self) -> None:
        version, binary, size_bytes = self._match(_FORMAT, "$MeshFormat is broken").groups()
        if float(version) not in (2.0, 2.1, 2.2, 4.1):
            raise unsupported_version(version.decode())
        self.version, self.size_bytes = int(float(version)), int(size_bytes)
        if binary == b"1":
            self.byte_order = _BYTE_ORDERS.get(self.content[self.position : self.position + 4])
            if self.byte_order is None:
                raise damaged("$MeshFormat is broken")
        self.rest_of_section()

    def read_count(self) -> int:
        return int(self._match(_COUNT, f"${self.section} has no count")[1])

    def rest_of_section(self) -> bytes:
        ending = f"$End{self.section}".encode()
        end = self.content.find(ending, self.position)
        if end < 0:
            raise damaged(f"${self.section} does not end")
        body = self.content[self.position : end]
        self.position = end + len(ending)
        return body

    def numbers(self) -> Numbers:
        return _BinaryNumbers(self) if self.byte_order else _TextNumbers(self)

    def miscounted(self) -> MeshError:
        return damaged(f"${self.section} does not hold what its counts announce")

    def _match(self, pattern: re.Pattern[bytes], otherwise: str) -> re.Match[bytes]:
        match = pattern.match(self.content, self.position)
        if match is None:
            raise damaged(otherwise)
        self.position = match.end()
        return match


class _TextNumbers(Numbers):
    """The cursor over a text section, all of whose numbers are parsed at once."""

    is_binary = False

    def __init__(self, file: GmshFile) -> None:
        self._file = file
        # Integers parse several times faster, and the elements are most of a file.
        dtype = np.int64 if file.section == "Elements" else np.float64
        self._ahead = parse_numbers(file.rest_of_section(), dtype)

    def floats(self, count: int) -> NDArray[Any]:
        if not 0 <= count <= len(self._ahead):
            raise self._file.miscounted()
        values, self._ahead = self._ahead[:count], self._ahead[count:]
        return values

    def integers(self, count: int) -> NDArray[np.int64]:
        return as_integers(self.floats(count))

    def sizes(self, count: int) -> NDArray[np.int64]:
        return self.integers(count)

    def text_count(self) -> int:
        return self.size()

    def tagged_points(self, count: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        records = self.floats(4 * count).reshape(count, 4)
        return as_integers(records[:, 0]), records[:, 1:]

    def integers_ahead(self) -> NDArray[Any]:
        return self._ahead

    def finish(self) -> None:
        if len(self._ahead):
            raise self._file.miscounted()


class _BinaryNumbers(Numbers):
    """The cursor over a binary section, which reads in the file's byte order and size of integers."""

    is_binary = True

    def __init__(self, file: GmshFile) -> None:
        self._file = file
        self._integer = np.dtype(f"{file.byte_order}i4")
        self._size = np.dtype(f"{file.byte_order}u{file.size_bytes}")
        self._float = np.dtype(f"{file.byte_order}f8")

    def _take(self, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        file = self._file
        if not 0 <= count * dtype.itemsize <= len(file.content) - file.position:
            raise file.miscounted()
        values = np.frombuffer(file.content, dtype, count, file.position)
        file.position += values.nbytes
        return values

    def integers(self, count: int) -> NDArray[np.int64]:
        return self._take(self._integer, count).astype(np.int64)

    def sizes(self, count: int) -> NDArray[np.int64]:
        return self._take(self._size, count).astype(np.int64)

    def floats(self, count: int) -> NDArray[np.float64]:
        return self._take(self._float, count).astype(np.float64)

    def text_count(self) -> int:
        return self._file.read_count()

    def tagged_points(self, count: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        records = self._take(np.dtype([("tag", self._integer), ("point", self._float, 3)]), count)
        return records["tag"].astype(np.int64), records["point"].astype(np.float64)

    def integers_ahead(self) -> NDArray[Any]:
        file = self._file
        count = (len(file.content) - file.position) // self._integer.itemsize
        return np.frombuffer(file.content, self._integer, count, file.position)

    def finish(self) -> None:
        if self._file.rest_of_section().strip():
            raise self._file.miscounted()
