"""Budgets and the record of what was spent."""
