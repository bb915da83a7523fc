"""Compiles UFL forms, and recovers from a cache that a killed run has left locked."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dolfinx import fem

from app.errors import InputError

_LOCK = re.compile(r"timed out.*remove (.+?\.c)\)")
_LOCK_WAIT_SECONDS = 20


def compiled_form(form: Any) -> Any:
    return _compiled(form, partial(fem.form, form))


def for_any_facets(form: Any) -> Callable[[Any], Any]:
    """From pairs of a cell and a side, to that linear form over their facets. It is analysed only once."""
    space = form.arguments()[0].ufl_function_space()
    compiled = _compiled(form, partial(fem.compile_form, space.mesh.comm, form))
    functions = {function: function for function in form.coefficients()}
    return lambda pairs: fem.create_form(
        compiled, [space], space.mesh, {fem.IntegralType.exterior_facet: [(1, pairs)]}, functions, {}
    )


def _compiled(form: Any, build: Callable[..., Any]) -> Any:
    comm = form.ufl_domain().ufl_cargo().comm
    for is_last_try in (False, True):
        try:
            return build(jit_options={"timeout": _LOCK_WAIT_SECONDS})
        except Exception as error:
            # DOLFINx raises on all ranks, but gives the reason to rank 0 only.
            reason = comm.bcast(f"{type(error).__name__}: {error}")
            lock = _LOCK.search(reason)
            if is_last_try or not lock:
                raise InputError(
                    f"a form could not be compiled ({' '.join(reason.split())[:200]}); "
                    "install a C compiler and "
                    "Python's headers, and point XDG_CACHE_HOME at a folder that can be written"
                ) from error
            if comm.rank == 0:
                Path(lock[1]).unlink(missing_ok=True)
