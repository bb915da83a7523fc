import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy loads; the tests run two at a time

import mpi4py.MPI  # noqa: F401  (loads libmpi, before any test imports DOLFINx)
from hypothesis import settings

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")
