"""Interval arithmetic, and the samplers that it makes exact."""
