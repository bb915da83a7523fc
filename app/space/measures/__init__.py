"""Norms, probes, totals, and estimates of the space error."""
