"""Studies that take many runs: parameter sweeps, fits to measurements, and the paper's experiments."""
