"""subdiffx: time-fractional equations, solved with a bounded time error.

The names in `__all__` are the public surface; every submodule is internal. They are imported on first use,
so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from app.errors import InputError, ToleranceError

if TYPE_CHECKING:
    from app.problem.case_file import read_case
    from app.problem.problem import Problem
    from app.results.loading import load
    from app.results.solution import Solution
    from app.runs.solve import solve
    from app.studies.fit.fitting import fit

__all__ = ["InputError", "Problem", "Solution", "ToleranceError", "fit", "load", "read_case", "solve"]

_MODULES = {
    "Problem": "app.problem.problem",
    "Solution": "app.results.solution",
    "fit": "app.studies.fit.fitting",
    "load": "app.results.loading",
    "read_case": "app.problem.case_file",
    "solve": "app.runs.solve",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'app' has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
