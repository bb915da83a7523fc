"""Residual barriers B, one kind per module. Each buys an error bound E with (D^alpha + lambda) E >= B."""
