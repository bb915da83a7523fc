"""The method in time, in NumPy alone."""
