"""PETSc's options database, which holds PETSC_OPTIONS: how to add to it, and how to stay out of its reach."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from secrets import token_hex
from typing import Any

from petsc4py import PETSc

# A solver with this prefix finds no option but ours, as nobody can know it beforehand.
OWN_PREFIX = f"own{token_hex(6)}_"


def steers_solvers(options: Mapping[str, Any]) -> bool:
    """Whether `options` or the database hold anything for a Krylov method, a preconditioner or a factor."""
    names = (name.lower() for name in PETSc.Options().getAll())
    return bool(options) or any(word in name for name in names for word in ("ksp_", "pc_", "mat_"))


def unless_given(defaults: Mapping[str, Any]) -> dict[str, Any]:
    database = PETSc.Options()
    return {name: value for name, value in defaults.items() if not database.hasName(name)}


@contextmanager
def in_database(options: Mapping[str, Any], prefix: str = "") -> Iterator[Any]:
    """A context in which the database also holds `options`. It yields the part of it under the prefix."""
    database = PETSc.Options(prefix or None)
    options = {name.lstrip("-"): value for name, value in options.items()}
    previous = {name: database.getString(name) for name in options if database.hasName(name)}
    try:
        for name, value in options.items():
            database[name] = value
        yield database
    finally:
        for name in options:
            del database[name]
        for name, value in previous.items():
            database[name] = value


@contextmanager
def empty_database() -> Iterator[None]:
    """A context without any option, for the matrices that DOLFINx makes, which cannot be given a prefix."""
    names = PETSc.Options().getAll()
    with in_database(dict.fromkeys(names)) as database:
        for name in names:
            del database[name]
        yield
