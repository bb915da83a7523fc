"""Resolvents, and the solvers of a step."""
