"""Turns UFL forms into DOLFINx forms, which are compiled once for all meshes and facets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dolfinx import fem

from app.space import form_cache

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
        _loaded[signature] = replace(form_cache.form(mesh.comm, form), ufl_form=None)
    compiled = replace(_loaded[signature], ufl_form=form)

    def over(pairs: Any) -> Any:
        subdomains = {} if pairs is None else {fem.IntegralType.exterior_facet: [(1, pairs)]}
        return fem.create_form(compiled, spaces, mesh, subdomains, functions, {})

    return over
