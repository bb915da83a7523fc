"""Tries to break the bound: seeded random problems, compared with exact answers that the solver had
no part in.
"""

# Loads libmpi, which DOLFINx cannot find by itself in some builds.
import mpi4py.MPI  # noqa: F401
