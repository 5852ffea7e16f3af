"""A call's estimates as the columns that a user gets, and the warning when they are mostly noise."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.errors import NoiseWarning
from dpagg.estimate.estimates import Estimates
from dpagg.query.ordinary import Output
from dpagg.query.plan import Request

FIELDS = ("value", "low", "high")
SUFFIXES = ("", "_low", "_high")


def result_types(call: Output) -> dict[str, Any]:
    """By the suffix of each column's name."""
    number = pa.int64() if call.counts else pa.float64()
    if call.is_flat:
        return dict.fromkeys(SUFFIXES, number)
    return {"": pa.struct([(name, number) for name in FIELDS]) if call.confidence else number}


def release_schema(request: Request) -> Any:
    keys = [(f"k{place}", key.kind) for place, key in enumerate(request.keys)]
    types = (result_types(output) for output, _ in request.outputs)
    return pa.schema(keys + [(f"r{place}{end}", kind) for place, own in enumerate(types) for end, kind in own.items()])


def result_columns(call: Output, estimates: Estimates) -> list[Any]:
    """NULL where nothing can be told."""
    parts = [pa.array(getattr(estimates, name), from_pandas=True) for name in FIELDS[: 3 if call.confidence else 1]]
    return [pa.StructArray.from_arrays(parts, FIELDS)] if call.confidence and not call.is_flat else parts


def noise_warning(found: Sequence[tuple[Output, Estimates]], *, is_whole: bool = True, is_empty: bool = False) -> str:
    """For calls on the same groups: all of a release's, or some. It looks only at estimates. Empty if all is well."""
    verdicts = [verdict for _, each in found if (verdict := each.seem_empty) is not None]
    bare = [(call, each.noisy) for call, each in found if not call.confidence and each.noisy.any()]
    if (is_empty and not found) or (is_whole and verdicts and all(verdicts)):
        return (
            "No group seems to have rows, or more than a handful, so the result is noise. Check that the filter "
            "matches something, and that listed keys are spelt as they are stored: spaces and case count."
        )
    if bare:
        noisy = np.any([flags for _, flags in bare], axis=0)
        groups = f"{noisy.sum():,} of {len(noisy):,} groups" if is_whole else f"At least {noisy.sum():,} of the groups"
        names = " and ".join(dict.fromkeys(call.name for call, _ in bare))
        return (
            f"{groups} {'is' if noisy.sum() == 1 else 'are'} mostly noise in {names}. Ask for confidence=0.95 to "
            "see how far to trust each. Larger groups, more eps, or bounds close around the values would help."
        )
    return ""


def warn_of_noise(found: Sequence[tuple[Output, Estimates]], *, is_whole: bool = True) -> bool:
    """True if it warned."""
    if message := noise_warning(found, is_whole=is_whole):
        warn_user(message, NoiseWarning)
    return bool(message)


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line."""
    warnings.warn(message, category, stacklevel=_depth_of_user())


def _depth_of_user() -> int:
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("dpagg", "duckdb", "polars"):
        frame, depth = frame.f_back, depth + 1
    return depth
