"""Dense operations on arrays of a few long rows."""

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


def row_maxima(rows: Array) -> Array:
    """The largest magnitude in each row. NaN becomes infinity, which a reduction over ranks cannot lose."""
    if rows.size < 20_000:
        return np.fmin(np.abs(rows).max(axis=1, initial=0.0), np.inf)
    return np.fmin([max(row.max(), -row.min()) for row in rows], np.inf)
