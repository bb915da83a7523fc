"""Benchmarks, and the peers they compare against. The peers share no code with the solver."""

# Loads the MPI library, which must happen before any module here imports DOLFINx.
from mpi4py import MPI  # noqa: F401
