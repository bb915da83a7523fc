"""The store: a journal of steps, and their vectors."""
