"""The mesh and its Lagrange space: shapes, tags, distribution, and locating points."""
