"""What is kept of the rows, and how it merges. A summary is as private as the rows that it came from."""
