"""What is measured of a finite element solution: norms, probes, totals, outflows and the space error."""
