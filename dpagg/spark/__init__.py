"""The Spark adapter, and the only package that imports pyspark. Use it through dpagg.protect."""
