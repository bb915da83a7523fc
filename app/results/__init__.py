"""The solution, its store, exports, plots and the report."""
