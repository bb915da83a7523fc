"""Formulas: text becomes a tree of arithmetic, which can be evaluated but can never run code."""
