"""The results of a run: the solution, its store on disk, the exported files and the report."""
