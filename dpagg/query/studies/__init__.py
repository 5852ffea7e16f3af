"""How each result is measured: which summaries it needs, their shares of eps, and how it follows from them."""
