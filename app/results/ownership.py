"""Which files in a folder a command may replace: those that it wrote itself, and that are not its input.

A command lists its files in .subdiffx-NAME. It adds the patterns of all that it may write before it starts,
so that a kill loses none, and narrows the list to the files that exist when it ends.
"""

import fcntl
import os
import re
import time
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from fnmatch import fnmatchcase
from glob import glob
from pathlib import Path

from app.errors import InputError
from app.results.folder import write_atomically, writing
from app.results.outputs import ADAPTED_MESH, COMMANDS, Command, Outputs

_LOCK_WAIT_SECONDS = 5.0
_MARK_BYTES = 2**20
_ELSEWHERE = "or choose another --out"


def claim(folder: Path, outputs: Outputs, resources: ExitStack, may_exist: bool) -> None:
    """Creates the folder, and keeps it locked for writing the outputs until `resources` closes.

    Raises InputError if it is not writable or is in use, and as `require_free` does.
    """
    _require_folder(folder)
    with writing(folder):
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        resources.callback(_remove_if_empty, created)
        _lock(folder, resources)
    require_free(folder, outputs, may_exist)
    _write_list(folder, outputs.command, [*own_files(folder, outputs.command), *outputs.files])
    resources.callback(_narrow_list, folder, outputs.command)


def require_free(folder: Path, outputs: Outputs, may_exist: bool) -> None:
    """Raises InputError if the outputs would replace an input, another command's results, or a user's file.

    Unless the command's own earlier results `may_exist`, it raises for those too.
    """
    _require_folder(folder)
    command, own = outputs.command, own_files(folder, outputs.command)
    rivals = (other for other in COMMANDS if other != command and set(other.files) & set(command.files))
    for other in () if _results(own) else rivals:
        if _results(own_files(folder, other)):
            raise InputError(
                f"{folder} holds the results of a {other.name}, not of a {command.name}; choose another --out"
            )
    replaced = {*found(folder, outputs.files), *_results(own)}
    inputs = set(map(_identity, outputs.inputs)) - {None}
    for name in sorted(replaced):
        if _identity(folder / name) in inputs:
            raise InputError(
                f"{folder / name} is an input, and the results would replace it; use a copy, {_ELSEWHERE}"
            )
    parents = {Path(name).parent for name in outputs.files}
    obstacles = [str(one) for one in parents if os.path.lexists(folder / one) and not (folder / one).is_dir()]
    for name in sorted(replaced.difference(own).union(obstacles)):
        raise InputError(
            f"{folder / name} is in the way, and even --force replaces only what the command wrote itself; "
            f"move it, {_ELSEWHERE}"
        )
    if replaced and not may_exist:
        resuming = "--resume to continue, " * command.resumes
        raise InputError(
            f"{folder} already holds results; use {resuming}--force to overwrite, or another --out"
        )


def own_files(folder: Path, command: Command) -> list[str]:
    """The files in the folder that the command has written, in the order of `command.files`."""
    listed = []
    with suppress(OSError):
        listed = _list_path(folder, command).read_text("utf-8", "replace").splitlines()
    if not listed:
        if not any(_starts_with(folder / name, mark) for name, mark in command.marks.items()):
            return []
        listed = list(command.unlisted(folder) if command.unlisted else command.files)
    names, patterns = set(listed), [line for line in listed if "*" in line or "[" in line]
    return [
        name
        for name in found(folder, command.files)
        if (name in names or any(fnmatchcase(name, one) for one in patterns)) and not (folder / name).is_dir()
    ]


def remove_own(folder: Path, command: Command, but: Collection[str] = ()) -> None:
    """Removes the files that the command has written, `but` those that match the given patterns."""
    kept = set(found(folder, but))
    names = [name for name in own_files(folder, command) if name not in kept]
    with writing(folder):
        for name in names:
            (folder / name).unlink(missing_ok=True)
    for inner in {(folder / name).parent for name in names} - {folder}:
        _remove_if_empty([inner])


def found(folder: Path, patterns: Iterable[str]) -> list[str]:
    """The names in the folder that match the patterns, in the order of those."""
    return list(dict.fromkeys(name for pattern in patterns for name in glob(pattern, root_dir=folder)))


def _results(own: list[str]) -> list[str]:
    """Without the adapted mesh, which outlives its run so that it can be the input of the next."""
    return [name for name in own if name != ADAPTED_MESH]


def _require_folder(folder: Path) -> None:
    if os.path.isfile(folder):
        raise InputError(
            f"cannot write to {folder}: it is a file, and results need a folder; move it, {_ELSEWHERE}"
        )


def _identity(path: Path) -> tuple[int, int] | None:
    """What all paths and links to one file have in common; None if there is no such file."""
    with suppress(OSError, ValueError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None


def _starts_with(path: Path, mark: bytes) -> bool:
    if os.path.isfile(path):  # opening a pipe would wait for a writer
        with suppress(OSError), path.open("rb") as file:
            return bool(re.match(mark, file.read(_MARK_BYTES), re.DOTALL))
    return False


def _list_path(folder: Path, command: Command) -> Path:
    return folder / f".subdiffx-{command.name}"


def _write_list(folder: Path, command: Command, names: list[str]) -> None:
    write_atomically(_list_path(folder, command), "".join(f"{name}\n" for name in dict.fromkeys(names)))


def _narrow_list(folder: Path, command: Command) -> None:
    with suppress(InputError, OSError):  # the wider list serves too
        if names := own_files(folder, command):
            _write_list(folder, command, names)
        else:
            _list_path(folder, command).unlink()


def _lock(folder: Path, resources: ExitStack) -> None:
    """Locks a file in the folder, as a lock on the folder itself would not reach other nodes."""
    path = folder / ".subdiffx-lock"
    deadline = time.monotonic() + _LOCK_WAIT_SECONDS  # the ranks of a killed run take a moment to go
    while time.monotonic() < deadline:
        with ExitStack() as attempt:
            file = attempt.enter_context(path.open("ab"))
            # Its last holder may have removed it in between.
            if _takes_lock(file.fileno()) and _is_still_at(file.fileno(), path):
                resources.enter_context(attempt.pop_all())
                resources.callback(_remove_lock, path)
                return
        time.sleep(0.1)
    raise InputError(f"another run is writing to {folder}; wait for it, {_ELSEWHERE}")


def _takes_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # some cluster file systems have no locks
        return not isinstance(error, BlockingIOError)
    return True


def _is_still_at(descriptor: int, path: Path) -> bool:
    status = os.fstat(descriptor)
    return _identity(path) == (status.st_dev, status.st_ino)


def _remove_lock(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()
