"""Assembly of M D U + A U + g = F: regions, coefficients, matrices, boundary conditions and load vectors."""
