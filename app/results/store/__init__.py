"""The store/ folder of a run: a journal of its steps, and binary files of their vectors."""
