"""The norms of the single species in a row."""

import numpy as np

from app.problem.times import Array
from app.stepping.protocols import System


def species_norms(system: System, rows: Array) -> Array:
    """For each species, the norm of its largest magnitude over the rows, which are not in a reduced basis."""
    count = len(system.grouping.of_species)
    is_own = np.arange(rows.shape[1]) % count == np.arange(count)[:, None]
    return system.space.quick_norms(np.where(is_own, np.abs(rows).max(axis=0), 0.0))
