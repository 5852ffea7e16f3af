"""Files and frames as tables in a DuckDB database of their own."""
