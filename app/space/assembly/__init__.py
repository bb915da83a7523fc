"""Coefficients, M and A, boundary conditions, and the data as vectors."""
