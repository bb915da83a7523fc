"""Builds report.html and the PNG plots, for runs, sweeps and fits."""
