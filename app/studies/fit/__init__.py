"""Fits a case's numbers to measurements."""
