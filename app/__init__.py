"""subdiffx."""
