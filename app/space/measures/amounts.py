"""Integrals, means and amounts of u, over the whole body and over each region."""

import numpy as np

from app.errors import InputError
from app.parallel import summed
from app.problem.blending import blended
from app.problem.formula.tree import ZERO
from app.problem.times import Array
from app.space.assembly.operators import Operators
from app.space.assembly.regions import Region


class Amounts:
    """The functionals integral, mean and amount, by column name, as weights of the owned coefficients.

    `initial_totals` has the means and amounts of the true initial value, not of its projection.
    """

    def __init__(self, operators: Operators, initial_values: Array) -> None:
        """`initial_values` are those of u at the quadrature points, with axes (cell, point). Collective."""
        self._operators, elements, coefficients = operators, operators.elements, operators.coefficients
        self.integrals: dict[str, Array] = {}
        means, amounts = {}, {}
        self.initial_totals: dict[str, float] = {}
        whole, capacities = Region(elements.cells, elements.cells[:0], None), coefficients.capacities
        volumes = elements.volumes(*coefficients.rule, elements.cells)
        regions = {"": whole} | {f"_{name}": one for name, one in coefficients.named.items()}
        for suffix, region in regions.items():
            shares, initial = self._inside(region, initial_values)
            integrands = np.array([shares, initial, capacities * initial])
            volume, integral, amount = summed(operators.comm, (integrands * volumes).sum(axis=(1, 2)))
            if region.condition and not volume > 0:
                raise InputError(
                    f"{region.condition.key}: holds nowhere in the mesh, which lies within "
                    f"{elements.domain.bounding_box}; correct the condition, or remove the region"
                )
            weights = self.integrals[f"integral{suffix}"] = operators.load(elements.cells, shares)
            means[f"mean{suffix}"] = weights / (volume or 1.0)
            if coefficients.has_capacity:
                weights = operators.load(elements.cells, capacities * shares)
            amounts[f"amount{suffix}"] = weights
            self.initial_totals[f"mean{suffix}"] = float(integral / (volume or 1.0))
            self.initial_totals[f"amount{suffix}"] = float(amount)
        self.means_and_amounts = means | amounts

    def _inside(self, region: Region, initial_values: Array) -> tuple[Array, Array]:
        """The region's indicator, and its product with the initial value, at the quadrature points."""
        operators, shares = self._operators, np.zeros(initial_values.shape)
        shares[region.whole] = 1
        if not (region.condition and operators.comm.allreduce(len(region.cut))):
            return shares, shares * initial_values
        shares[region.cut] = operators.sampled(region.condition, region.cut, is_noted=False)
        initial, nothing = shares * initial_values, region.condition.with_tree(ZERO)
        for material, cells in operators.coefficients.regions:
            cut = np.intersect1d(cells, region.cut)
            is_plain = material.initial.is_zero or material.initial.needs_mesh
            if not is_plain and operators.comm.allreduce(len(cut)):
                inside = blended(region.condition, material.initial, nothing)
                initial[cut] = operators.sampled(inside, cut, is_noted=False)
        return shares, initial
