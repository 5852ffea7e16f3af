"""The DuckDB adapter. Use it through dpagg.register and dpagg.protect."""
