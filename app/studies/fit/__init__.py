"""Fits the parameters of a case to measurements by nonlinear least squares, with standard errors."""
