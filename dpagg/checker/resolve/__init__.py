"""Finds out what each table, function and parameter in a tree stands for."""
