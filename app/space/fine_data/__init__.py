"""Data that are finer than the mesh: integrating them properly, or warning of them."""
