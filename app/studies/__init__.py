"""Parameter sweeps and the paper's experiments."""
