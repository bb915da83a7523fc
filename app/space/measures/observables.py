"""What experiments measure: values at probes, integrals of u, and fluxes through the boundary."""

import numpy as np
from scipy import sparse

from app.errors import InputError
from app.parallel import summed
from app.problem.times import Array, Times
from app.space.assembly.operators import Operators
from app.space.measures.fluxes import Fluxes
from app.space.meshes.locating import point_values


class Observables:
    """Linear functionals: first the probes, then the totals."""

    def __init__(self, operators: Operators, probes: list[list[float]]) -> None:
        self._elements = elements = operators.elements
        domain = elements.domain
        at_probes, is_found = point_values(elements, np.array(probes).reshape(-1, domain.dimension))
        if not is_found.all():
            index = int(is_found.argmin())
            raise InputError(
                f"output.probes[{index + 1}]: {probes[index]} is outside the mesh, which lies within "
                f"{domain.bounding_box}; move it inside"
            )
        regions = {"integral": elements.cells} | {
            f"integral_{tag.label}": tag.members for tag in domain.regions
        }
        totals = {name: operators.local_load(cells, 1.0).array for name, cells in regions.items()}
        self._fluxes = Fluxes(operators)
        totals |= self._fluxes.functionals
        self.total_names = list(totals)
        rows = [at_probes, *(sparse.csr_array(row[None]) for row in totals.values())]
        self._functionals = sparse.vstack(rows, "csr")

    def __call__(self, rows: Array) -> Array:
        extended = self._elements.halo.extended(rows)
        return summed(self._elements.comm, np.array([self._functionals @ row for row in extended]))

    def prescribed(self, times: Times) -> Array | None:
        """What Neumann and Robin data add to them; None if nothing."""
        if (fluxes := self._fluxes.prescribed(times)) is None:
            return None
        return np.pad(fluxes, ((0, 0), (self._functionals.shape[0] - fluxes.shape[1], 0)))
