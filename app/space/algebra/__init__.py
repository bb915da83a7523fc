"""PETSc matrices and linear solvers, and the compiling of forms."""
