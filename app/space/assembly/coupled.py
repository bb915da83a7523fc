"""M and A for several species at once."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from app.linear_algebra import by_species, interleaved
from app.parallel import greatest
from app.problem.times import Array
from app.space.algebra.blocks import Blocks, Pair
from app.space.algebra.matrix import Matrix
from app.space.algebra.pencil import Pencil, Traits
from app.space.assembly.operators import Operators

_SYMMETRIC = 1e-14


class CoupledPencil(Pencil):
    """The block matrices M and A of several species, with each species' equation scaled by a factor.

    The factors leave M^-1 A as it is, and set the inner product.
    """

    def __init__(
        self,
        each: list[Operators],
        couplings: Mapping[Pair, Matrix],
        pairs: set[Pair],
        factors: Array,
        least_rate: float,
    ) -> None:
        """`pairs` are the blocks that Jacobians fill. Factors that make A symmetric override `factors`."""
        first, count = each[0], len(each)
        self._each, diagonal = each, [(one, one) for one in range(count)]
        blocks = {pair: matrix.entries for pair, matrix in couplings.items()}
        symmetrising = _symmetrising(first, blocks, count)
        self._factors = factors if symmetrising is None else symmetrising
        self._blocks = Blocks(first.whole_mass.mat, {*diagonal, *couplings, *pairs}, count)
        parts = [
            {(i, i): one.whole_parts[index].entries for i, one in enumerate(each)}
            for index in range(len(first.parts))
        ]
        parts[-1] |= blocks  # which have no memory
        masses = self._scaled({(i, i): one.whole_mass.entries for i, one in enumerate(each)})
        is_symmetric = symmetrising is not None and all(one.is_symmetric for one in each)
        slaves, masters = np.hstack(
            [count * np.array(one.tied) + species for species, one in enumerate(each)]
        )
        super().__init__(
            first.elements,
            Matrix(Blocks(first.whole_mass.mat, diagonal, count).matrix(masses), first.resources),
            [Matrix(self._blocks.matrix(self._scaled(part), count), first.resources) for part in parts],
            np.sort(np.concatenate([count * one.fixed + species for species, one in enumerate(each)])),
            (slaves, masters),
            Traits(is_symmetric, least_rate, min(one.diffusive_rate for one in each)),
            first.resources,
        )

    @cached_property
    def padded_mass(self) -> Matrix:
        masses = self._scaled({(i, i): one.mass.entries for i, one in enumerate(self._each)})
        return Matrix(self._blocks.matrix(masses, self.count), self.resources)

    def jacobian(self, blocks: Mapping[Pair, Array]) -> Array:
        return self._blocks.entries(self._scaled(blocks)) * self._free_entries

    def joined(self, loads: Array) -> Array:
        return interleaved(self._factors[:, None, None] * loads)

    def expect_many_mass_solves(self) -> None:
        for one in self._each:
            one.expect_many_mass_solves()

    def solve_mass(self, loads: Array, reductions: Array | None) -> Array:
        parts = map(np.ascontiguousarray, by_species(loads, self.count) / self._factors[:, None, None])
        pairs = zip(self._each, parts, strict=True)
        return interleaved([one.solve_mass(part, reductions) for one, part in pairs])

    @property
    def _own_pattern(self) -> Matrix:
        return self._each[0].whole_mass

    def _scaled(self, blocks: Mapping[Pair, Array]) -> dict[Pair, Array]:
        return {pair: self._factors[pair[0]] * entries for pair, entries in blocks.items()}


def _symmetrising(operators: Operators, blocks: Mapping[Pair, Array], count: int) -> Array | None:
    """Factors on the species' equations that make the coupling blocks symmetric; None if there are none."""
    sizes = {pair: greatest(operators.comm, np.abs(entries)) for pair, entries in blocks.items()}
    if not all(sizes.get((column, row)) for row, column in sizes):
        return None
    factors = np.zeros(count)
    while not factors.all():
        links = [(row, column) for row, column in sizes if factors[row] and not factors[column]]
        if links:
            row, column = links[0]
            factors[column] = factors[row] * sizes[row, column] / sizes[column, row]
        else:
            factors[factors.argmin()] = 1
    for (row, column), entries in blocks.items():
        gap = greatest(operators.comm, np.abs(factors[row] * entries - factors[column] * blocks[column, row]))
        if gap > _SYMMETRIC * factors[row] * sizes[row, column]:
            return None
    return factors / factors.max()
