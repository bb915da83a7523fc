"""Vectorised helpers for the Gmsh and XDMF readers: parsing numbers, and finding runs and equal rows."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.files.mesh_files.checks import damaged


def parse_numbers(text: bytes | str, dtype: type[np.int64] | type[np.float64]) -> NDArray[Any]:
    if not text or text.isspace():
        return np.empty(0, dtype)
    # Older versions of NumPy only warn when they stop at something that is not a number.
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise damaged("a number is malformed") from None


def are_whole(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f":
        return True
    return bool((np.abs(values) <= np.float64(2**53)).all() and (values == np.rint(values)).all())


def as_integers(values: NDArray[Any]) -> NDArray[np.int64]:
    if not are_whole(values):
        raise damaged("a count or an index is not a whole number")
    return values.astype(np.int64, copy=False)


def leading_run(values: NDArray[Any], width: int, header: slice, most: int) -> NDArray[Any]:
    """The first records of `width` values, up to `most`, that have the same `header` as the very first.

    Lists of mixed elements have records of varying width, but mostly in long runs. Looking ahead
    in growing strides keeps the work linear when the runs are short.
    """
    available = min(most, len(values) // width)
    if available < 1:
        raise damaged("there are fewer elements than it announces")
    records = values[: available * width].reshape(available, width)
    length = 1
    while length < available:
        differs = (records[length : 8 * length, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: length + differs.argmax()]
        length *= 8
    return records


def first_equal_rows(rows: NDArray[Any]) -> NDArray[np.int64]:
    """For each row of a 2D array, the index of the first row with equal entries (its own, if it is first)."""
    order = np.lexsort(rows.T)  # stable, so the first of equal rows stays first
    in_order = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (in_order[1:] != in_order[:-1]).any(axis=1)
    first = np.empty(len(rows), dtype=np.int64)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first
