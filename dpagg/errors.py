"""The exceptions dpagg raises.

Each takes one message, because Polars rebuilds an exception from its text and DuckDB keeps only the text.
"""


class DPError(Exception):
    """The base of every dpagg error. Raised as it is when a ledger or a table cannot be used."""


class ArgumentError(DPError, ValueError):
    """An argument is of the wrong type or out of range."""


class UnsupportedQueryError(DPError):
    """The query has a shape whose privacy cost cannot be accounted for."""


class BudgetExceededError(DPError):
    """The table's budget does not pay for the query."""


class NoiseWarning(UserWarning):
    """A release's noisy values show that some of its groups are mostly noise, or that none seems to have rows."""
