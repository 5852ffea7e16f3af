"""The arguments of protect, checked."""

import itertools
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.core import arguments
from dpagg.errors import ArgumentError

MAX_GROUPS = 10_000_000


@dataclass(frozen=True, eq=False)
class Policy:
    """`public_keys` holds each key's values as Arrow arrays, one for each type among them."""

    table: str
    public_keys: Mapping[str, Sequence[Any]]
    private_keys: tuple[Fraction, Fraction] | None
    unit: str | None
    max_groups: int
    public_tables: tuple[str, ...]

    @staticmethod
    def checked(
        table: object, public_keys: object, private_keys: object, unit: object, max_groups: object, public_tables: Any
    ) -> "Policy":
        if not isinstance(table, str) or not table.strip():
            raise ArgumentError("protect needs the table's name, as in protect(source, 'people').")
        if not isinstance(public_keys, Mapping) or not all(isinstance(name, str) for name in public_keys):
            raise ArgumentError("public_keys must map each key's name to its values, as in {'state': ['AL', 'AK']}.")
        if unit is not None and not isinstance(unit, str):
            raise ArgumentError("unit must be the name of one column, which identifies a person.")
        groups = arguments.whole("max_groups", max_groups, 1)
        if groups > MAX_GROUPS:
            raise ArgumentError(
                f"max_groups must be at most {MAX_GROUPS:,}. Each of a person's groups gets a share of eps."
            )
        if unit is None and groups > 1:
            raise ArgumentError("max_groups limits each person's groups, so it needs unit= to say who is who.")
        listed = isinstance(public_tables, Iterable) and not isinstance(public_tables, str)
        names = tuple(public_tables) if listed else (None,)
        if not all(isinstance(name, str) for name in names):
            raise ArgumentError("public_tables must be a list of names, as in ['regions'].")
        keys = {name: _arrays(name, values) for name, values in public_keys.items()}
        return Policy(table, keys, _selection_budget(private_keys), unit, groups, tuple(map(str, names)))


def too_many_groups() -> ArgumentError:
    return ArgumentError(f"Public keys may give at most {MAX_GROUPS:,} groups. List fewer, or use private_keys.")


def _selection_budget(given: object) -> tuple[Fraction, Fraction] | None:
    if given is None:
        return None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ArgumentError("private_keys must be a pair (eps, delta), such as (0.5, 1e-7).")
    delta = arguments.probability("The delta of private_keys", given[1])
    if not delta:
        raise ArgumentError("The delta of private_keys must be above 0, such as 1e-7.")
    return arguments.epsilon(given[0], "The eps of private_keys"), delta


def _arrays(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise ArgumentError(f"public_keys[{name!r}] must be a list of values, not one {type(values).__name__}.")
    if not isinstance(values, Sized):
        values = list(itertools.islice(values, MAX_GROUPS + 1))
    if len(values) > MAX_GROUPS:
        raise too_many_groups()
    if not len(values):
        raise ArgumentError(f"public_keys[{name!r}] is empty, so every row would be dropped. List its values.")
    try:
        if isinstance(values, range):
            return [pa.array(np.arange(values.start, values.stop, values.step))]
        if hasattr(values, "__arrow_c_stream__"):
            return [pa.chunked_array(values).combine_chunks()]
        if isinstance(values, pa.Array | np.ndarray):
            return [pa.array(values)]
        by_type: dict[type, list[object]] = {}
        for value in values:
            by_type.setdefault(type(value), []).append(value)
        return [pa.array(each) for each in by_type.values()]
    except (pa.ArrowException, OverflowError) as error:
        raise ArgumentError(f"public_keys[{name!r}] must hold plain values such as text or numbers: {error}") from None
