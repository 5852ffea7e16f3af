"""The one SQL checker, shared by the DuckDB plug-in and by protected queries on every engine."""
