"""The discretisation in space, on DOLFINx and PETSc."""

# Loads libmpi, which DOLFINx and petsc4py cannot find by themselves in some builds.
import mpi4py.MPI  # noqa: F401
