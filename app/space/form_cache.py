"""Compiles UFL forms and expressions through a cache that no kill and no race can spoil.

FFCx locks its cache with files, which a killed process leaves behind. So here it only ever sees a private
folder. What processes share is one archive per module, which appears whole by a rename and has a checksum.
"""

import os
import shutil
import sysconfig
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from secrets import token_hex
from typing import Any, NamedTuple

import ffcx
import ffcx.naming
from dolfinx import fem, jit
from mpi4py import MPI

from app.errors import InputError
from app.parallel import Comm, together
from app.problem.times import Array

# By key. A module that is loaded again from the same path is not mapped into memory again.
_private_folders: dict[str, Path] = {}


class _Module(NamedTuple):
    """The file of a compiled extension module."""

    name: str
    content: bytes


def form(comm: Comm, ufl_form: Any) -> Any:
    """The result of DOLFINx's `compile_form`. Collective."""
    build = partial(fem.compile_form, MPI.COMM_SELF, ufl_form)
    return _built(comm, _key(ufl_form), build, "a form")


def expression(comm: Comm, ufl_expression: Any, points: Array, name: str) -> Any:
    """The DOLFINx `Expression` at the reference points. `name` is for messages. Collective."""
    build = partial(fem.Expression, ufl_expression, points, comm=MPI.COMM_SELF)
    # FFCx's own signature sees only the first and last of many points.
    return _built(comm, _key((ufl_expression, points), points.tobytes().hex()), build, name)


def _key(ufl_object: Any, tag: str = "") -> str:
    """A digest of the object, and of all the settings that its module depends on."""
    settings = ffcx.get_options(), jit.get_options(), sysconfig.get_config_vars("SOABI", "CFLAGS")
    return ffcx.naming.compute_signature([ufl_object], repr(settings) + tag)


def _built(comm: Comm, key: str, build: Callable[..., Any], name: str) -> Any:
    """Rank 0 takes the module from the cache or compiles it, and sends it to the others."""
    entry, module = _cache() / f"{key}.zip", None
    with together(comm):
        if comm.rank == 0:
            cached = _read(entry)
            result, module = _loaded(key, build, cached, name)
            if module != cached:
                _write(entry, module)
    module = comm.bcast(module)
    with together(comm):
        return result if comm.rank == 0 else _loaded(key, build, module, name)[0]


def _loaded(key: str, build: Callable[..., Any], module: _Module | None, name: str) -> tuple[Any, _Module]:
    """What `build` makes, and from which module: the given one if that serves, or else a new one."""
    if module:
        with suppress(Exception), _private_folder(key) as folder:
            path, stem = folder / module.name, module.name.partition(".")[0]
            path.write_bytes(module.content)
            for marker in (".c", ".c.cached"):  # by which FFCx knows a finished module
                (folder / (stem + marker)).touch()
            return build(jit_options={"cache_dir": folder}), module
    try:
        with _private_folder(key) as folder:
            result = build(jit_options={"cache_dir": folder})
            (path,) = folder.glob("*" + sysconfig.get_config_var("EXT_SUFFIX"))
            return result, _Module(path.name, path.read_bytes())
    except Exception as error:
        reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise InputError(
            f"{name} could not be compiled ({reason}); install a C compiler and Python's headers, and point "
            "TMPDIR at a folder that can be written"
        ) from error


@contextmanager
def _private_folder(key: str) -> Iterator[Path]:
    """An empty folder from which a module can be loaded, and which is removed afterwards."""
    try:
        _private_folders[key].mkdir(0o700)
    except (KeyError, OSError):
        parent = Path(tempfile.gettempdir())
        if os.statvfs(parent).f_flag & getattr(os, "ST_NOEXEC", 0):
            (parent := _cache()).mkdir(parents=True, exist_ok=True)
        _private_folders[key] = Path(tempfile.mkdtemp(prefix="subdiffx-", dir=parent))
    try:
        yield _private_folders[key]
    finally:
        shutil.rmtree(_private_folders[key], ignore_errors=True)


def _cache() -> Path:
    return jit.get_options()["cache_dir"].absolute() / "subdiffx"


def _read(entry: Path) -> _Module | None:
    """The module in an entry of the cache; None if that is missing, or damaged in any way."""
    with suppress(Exception), zipfile.ZipFile(entry) as archive:
        (name,) = archive.namelist()
        return _Module(Path(name).name, archive.read(name))
    return None


def _write(entry: Path, module: _Module) -> None:
    """Puts the module into the cache. One that is full or read-only merely costs time."""
    unfinished = entry.with_suffix(f".{token_hex(8)}")
    with suppress(OSError):
        try:
            entry.parent.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(unfinished, "w") as archive:
                archive.writestr(*module)
            unfinished.replace(entry)
        finally:
            unfinished.unlink(missing_ok=True)
