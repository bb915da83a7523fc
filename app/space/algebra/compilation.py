"""Compiles UFL forms, and recovers from a cache that a killed run has left locked."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from dolfinx import fem

from app.errors import InputError
from app.parallel import Comm

_LOCK = re.compile(r"timed out.*remove (.+?\.c)\)")
_LOCK_WAIT_SECONDS = 20
# By signature, without their UFL forms, which would keep meshes alive. Each look into the folder of compiled
# forms takes several milliseconds, and fits and sweeps would repeat those for every solve.
_loaded: dict[str, Any] = {}


def compiled_form(form: Any) -> Any:
    """The DOLFINx form of a UFL form over all cells, or over the facets of its `surface_measure`."""
    subdomains = form.integrals()[0].subdomain_data()
    return for_any_facets(form)(subdomains[0][1] if subdomains else None)


def for_any_facets(form: Any) -> Callable[[Any], Any]:
    """Compiles a UFL form once, and returns a map from (cell, local facet) pairs to the form on them."""
    spaces, signature = [argument.ufl_function_space() for argument in form.arguments()], form.signature()
    mesh, functions = spaces[0].mesh, {function: function for function in form.coefficients()}
    if mesh.comm.allreduce(signature not in _loaded):
        _loaded[signature] = replace(_compiled(mesh.comm, form), ufl_form=None)
    compiled = replace(_loaded[signature], ufl_form=form)

    def over(pairs: Any) -> Any:
        subdomains = {} if pairs is None else {fem.IntegralType.exterior_facet: [(1, pairs)]}
        return fem.create_form(compiled, spaces, mesh, subdomains, functions, {})

    return over


def _compiled(comm: Comm, form: Any) -> Any:
    for is_last_try in (False, True):
        try:
            return fem.compile_form(comm, form, jit_options={"timeout": _LOCK_WAIT_SECONDS})
        except Exception as error:
            # DOLFINx raises on all ranks, but gives the reason to rank 0 only.
            reason = comm.bcast(f"{type(error).__name__}: {error}")
            lock = _LOCK.search(reason)
            if is_last_try or not lock:
                raise InputError(
                    f"a form could not be compiled ({' '.join(reason.split())[:200]}); install a C compiler "
                    "and Python's headers, and point XDG_CACHE_HOME at a folder that can be written"
                ) from error
            if comm.rank == 0:
                Path(lock[1]).unlink(missing_ok=True)
