"""The audit of estimates: problems in which errors can grow, solved with guarantee = "estimate"."""
