"""What the user states: the case, formulas, signals and mesh files."""
