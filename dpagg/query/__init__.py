"""What a private query is, how it is checked, and how it is run. Nothing here imports an engine."""
