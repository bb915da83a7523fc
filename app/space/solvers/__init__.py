"""Solvers of a time step: Galerkin projection on rational Krylov subspaces, and the resolvents behind it."""
