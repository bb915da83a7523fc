"""Carries UFL data from the user's own mesh to a refinement of it."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem


def carried(expression: Any, mesh: Any, padding: float) -> Any:
    """The UFL expression with its coordinates, constants and functions moved to `mesh`. Collective."""
    replacements = {}
    for part in ufl.corealg.traversal.traverse_unique_terminals(ufl.as_ufl(expression)):
        if isinstance(part, ufl.SpatialCoordinate):
            replacements[part] = ufl.SpatialCoordinate(mesh)
        elif isinstance(part, fem.Constant):
            replacements[part] = fem.Constant(mesh, part.value)
    for old in ufl.algorithms.extract_coefficients(expression):  # in the same order on all ranks
        new = replacements[old] = fem.Function(fem.functionspace(mesh, old.function_space.ufl_element()))
        cell_map = mesh.topology.index_map(mesh.topology.dim)
        cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
        places = fem.create_interpolation_data(new.function_space, old.function_space, cells, padding)
        new.interpolate_nonmatching(old, cells, places)
        new.x.scatter_forward()
    return ufl.replace(expression, replacements)
