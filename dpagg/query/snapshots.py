"""Paying once for a query on data that is declared fixed.

A replay gives out the very values that were released, so it is post-processing, and is private whatever the key is.
The key only has to be right: it covers all that could change the answer, and nothing that is read from the rows.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pyarrow as pa

from dpagg.core.aggregates import Call
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.ledger import Bill
from dpagg.query.plan import Plan
from dpagg.query.policy import Policy
from dpagg.query.results import release_schema

_WARNING = b"warning"


@dataclass(frozen=True)
class Released:
    """A table for each aggregation, and what its noisy values warn of."""

    tables: list[Any]
    warning: str

    def as_bytes(self) -> list[bytes]:
        contents = []
        for table in self.tables:
            sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="zstd")
            table = table.replace_schema_metadata({_WARNING: self.warning})
            with pa.ipc.new_stream(sink, table.schema, options=options) as stream:
                stream.write_table(table)
            contents.append(sink.getvalue().to_pybytes())
        return contents

    @staticmethod
    def from_bytes(contents: Sequence[bytes]) -> "Released":
        tables = [pa.ipc.open_stream(content).read_all() for content in contents]
        return Released(
            [each.replace_schema_metadata() for each in tables], tables[0].schema.metadata[_WARNING].decode()
        )


def key_of(policy: Policy, bill: Bill, plans: Sequence[Plan], meaning: Sequence[object]) -> str:
    """`meaning` is the engine's account of the query. Every part has a repr that is the same in any process."""
    given = {each.name: getattr(policy, each.name) for each in fields(policy)}
    given["public_keys"] = {
        name: sorted(repr(value) for values in arrays for value in values.to_pylist())
        for name, arrays in policy.public_keys.items()
    }
    given["public_tables"] = sorted(policy.public_tables)
    settings = {name: sorted(each.items()) if isinstance(each, dict) else each for name, each in given.items()}
    outputs = [
        ((each.name, each.given, each.is_flat) if isinstance(each, Call) else each, column)
        for plan in plans
        for each, column in plan.request.outputs
    ]
    shapes = [[(each.name, str(each.type)) for each in release_schema(plan.request)] for plan in plans]
    accounts = sorted(bill.accounts.always), sorted(bill.accounts.if_budgeted)
    whole = settings, accounts, (bill.query or "").strip("; \t\r\n"), bill.items[0][0], outputs, shapes, list(meaning)
    return hashlib.sha256(ascii(whole).encode()).hexdigest()


def renumbered(pattern: str, texts: Iterable[str]) -> list[str]:
    """An engine makes up new ids in each process. They are numbered in the order that they appear."""
    numbers: dict[str, int] = {}
    return [re.sub(pattern, lambda found: f"#{numbers.setdefault(found[0], len(numbers))}", each) for each in texts]


def not_fixed(
    what: str, fix: str = "Write its value into the query, or pass it as a parameter"
) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"With snapshot=, a query is answered once and then replayed, and {what} could change unseen. {fix}."
    )
