"""The audit of the total error: adapted meshes, against exact answers of the continuous problem."""
