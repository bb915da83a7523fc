"""Compiles UFL forms, and recovers from a cache that a killed run has left locked."""

import re
from pathlib import Path
from typing import Any

from dolfinx import fem

from app.errors import InputError

_LOCK = re.compile(r"timed out.*remove (.+?\.c)\)")
_LOCK_WAIT_SECONDS = 20


def compiled_form(form: Any) -> Any:
    comm = form.ufl_domain().ufl_cargo().comm
    for is_last_try in (False, True):
        try:
            return fem.form(form, jit_options={"timeout": _LOCK_WAIT_SECONDS})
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
