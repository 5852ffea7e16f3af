"""Splits an accepted protected query into the rows that it reads, and what it does with their release."""
