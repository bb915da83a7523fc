"""Tries to break the bounds and estimates of the balance form, by Laplace inversion."""
