"""Dense linear algebra on arrays of a few rows, each of which may be a full-order vector."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.blas import dgemm, dgemv

from app.problem.times import Array


def accumulate(out: Array, weights: Array, rows: Array, sign: float = 1.0) -> None:
    """out += sign * weights @ rows, without a temporary as large as `out`."""
    if not (out.size and weights.size):
        return
    assert out.flags.c_contiguous
    if len(out) == 1:  # dgemm would first copy all the rows
        dgemv(sign, rows.T, weights[0], 1.0, out[0], overwrite_y=True)
    else:
        dgemm(sign, rows.T, weights.T, 1.0, out.T, overwrite_c=True)


def orthogonalise(
    vectors: Array,
    basis: Array,
    inner_products: Callable[[Array], Array],
    coordinates: Array | None = None,
) -> None:
    """Makes a vector, or rows of vectors, orthogonal to the orthonormal rows of `basis`, in place.

    Classical Gram-Schmidt with one reorthogonalisation (Daniel, Gragg, Kaufman and Stewart 1976).
    `inner_products(vectors)` gives their products with the basis, and what is removed is added to
    `coordinates`.
    """
    for _ in range(2 if len(basis) else 0):
        parts = inner_products(vectors)
        if vectors.ndim == 1:
            vectors -= parts @ basis
        else:
            accumulate(vectors, parts, basis, -1.0)
        if coordinates is not None:
            coordinates += parts


def row_maxima(rows: Array) -> Array:
    """The largest magnitude in each row. NaN becomes infinity, which a reduction over ranks cannot lose."""
    if rows.size < 20_000:
        return np.fmin(np.abs(rows).max(axis=1, initial=0.0), np.inf)
    return np.fmin([max(row.max(), -row.min()) for row in rows], np.inf)


def by_species(rows: Array, count: int) -> Array:
    """A view with the axes (species, row, node), of rows in which `count` species alternate node by node."""
    return rows.reshape(len(rows), rows.shape[1] // count, count).transpose(2, 0, 1)


def interleaved(parts: Sequence[Array] | Array) -> Array:
    """Merges an array of rows per species into rows where the species alternate; undoes `by_species`."""
    if len(parts) == 1:
        return parts[0]
    return np.stack(list(parts), axis=-1).reshape(len(parts[0]), len(parts) * parts[0].shape[1])


def of_one_species(rows: Array, species: int, count: int) -> Array:
    """Embeds the rows of one species in interleaved rows of `count` species, with 0 for the others."""
    return interleaved([rows if other == species else np.zeros_like(rows) for other in range(count)])


def beyond(rows: Array, allowances: Array) -> Array:
    """Each entry of the rows, moved towards 0 by its column's allowance."""
    return rows - np.clip(rows, -allowances, allowances)
