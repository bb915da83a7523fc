"""Writes into a results folder: whole files or none, and with a remedy for each failure."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from app.errors import DiskFull, InputError

STORE = "store"
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_PERMISSION = (errno.EACCES, errno.EPERM, errno.EROFS)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an OSError in the `with` block into an InputError that names `path` and gives the remedy."""
    try:
        yield
    except OSError as error:
        fault = f"cannot write to {path}: {error.strerror or error}"
        if error.errno in _NO_SPACE:
            raise DiskFull(f"{fault}; free some space") from error
        remedy = "make it writable" if error.errno in _NO_PERMISSION else "check the path"
        raise InputError(f"{fault}; {remedy}, or use another folder") from error


def write_atomically(path: Path, content: str | bytes, is_durable: bool = False) -> None:
    """Writes a file through a rename, so that a reader or a killed run sees the old content or the new.

    If it `is_durable`, that holds after a power cut too, which costs a wait for the disk.
    """
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            if is_durable:
                flush_to_disk(partial)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    """Waits until the disk has what this node wrote to the file, if there is one, and it can tell."""
    with suppress(FileNotFoundError), path.open("r+b") as file:
        try:
            os.fsync(file)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise


def make_directory(path: Path) -> None:
    with writing(path):
        path.mkdir(exist_ok=True)
