"""Displays, plots and the preview. They are handed public values only, and import nothing but the core."""
