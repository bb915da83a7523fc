"""The problem as the user states it: the schema of a case, its formulas and signals, and its equations."""
