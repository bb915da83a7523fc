"""The results folder: the names that we write in it, locking it for a run, and writing files atomically."""

import fcntl
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from app.errors import InputError

STORE = "store"
EXPORTS = ("summary.json", "case.json", "probes.csv", "totals.csv", "report.html", "fields", "plots")
FIT_EXPORTS = ("fit.json", "residuals.csv", "best.toml", "report.html", "plots")
_LOCK_WAIT_SECONDS = 5.0


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns an OSError in the `with` block into an InputError that names `path` and gives the remedy."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write to {path}: {error.strerror or error}; free some space and use --resume, "
            "or choose another --out"
        ) from error


def write_atomically(path: Path, content: str | bytes) -> None:
    """Writes a file through a rename, so that a reader or a killed run sees the old content or the new."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def make_directory(path: Path) -> None:
    with writing(path):
        path.mkdir(exist_ok=True)


def claim(folder: Path, resources: ExitStack, may_exist: bool) -> None:
    """Creates the folder and locks it against other runs until `resources` closes.

    Raises InputError if it is not writable, is in use, or holds results although not `may_exist`.
    """
    if folder.is_file():
        raise InputError(
            f"cannot write to {folder}: it is a file, and results need a folder; choose another --out"
        )
    with writing(folder):
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        resources.callback(_remove_if_empty, created)
        descriptor = os.open(folder, os.O_RDONLY)
        resources.callback(os.close, descriptor)
    _lock(folder, descriptor)
    if not may_exist and any(os.path.lexists(folder / name) for name in (STORE, *EXPORTS, "fit.json")):
        raise InputError(
            f"{folder} already holds results; use --resume to continue, --force to overwrite, "
            "or another --out"
        )
    with writing(folder):
        probe = folder / ".writable"
        probe.touch()
        probe.unlink()


def _lock(folder: Path, descriptor: int) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS  # the ranks of a killed run take a moment to go
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(
                    f"another run is writing to {folder}; wait for it, or choose another --out"
                ) from None
            time.sleep(0.1)
        except OSError:  # some cluster file systems have no locks
            return None


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def remove(folder: Path, names: tuple[str, ...]) -> None:
    with writing(folder):
        for path in (folder / name for name in names):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
