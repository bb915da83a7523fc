"""Limits on input, set above real use. Past them comes a refusal instead of a stalled machine."""

FORMULA_CHARACTERS = 100_000
FORMULA_NESTING = 100
FORMULA_NODES = 200_000
CASE_FILE_BYTES = 4 * 2**20
BREAKPOINTS = 200_000
OUTPUT_TIMES = 100_000
TERMS = 100
SPECIES = 50
RESERVOIRS = 50
# Each needs a matrix and a history.
MEMORIES = 20
PROBES = 10_000
STEPS = 1_000_000
SWEEP_RUNS = 100_000
FITTED = 50
