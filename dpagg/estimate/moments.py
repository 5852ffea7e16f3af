"""What is believed of each group on a ladder, in the ladder's own units."""

from dataclasses import dataclass

from dpagg.core.grid import Floats
from dpagg.estimate.estimates import Columns, Flags


@dataclass(frozen=True, eq=False)
class Moments(Columns):
    """`count` is the total weight, and `mean` the mean offset. Each range has a column for each end.

    The sum's is of the values themselves, and not of their offsets. `known` is false for a group that cannot be told
    from an empty one, or that runs off the ladder. `size` is the mean size of the values, against which an error is
    judged. `has_stray` is true if the mean probably leaves out a cluster of far rows.
    """

    count: Floats
    mean: Floats
    mean_variance: Floats
    mean_range: Floats
    sum_range: Floats
    count_range: Floats
    size: Floats
    known: Flags
    has_stray: Flags
    signal: Floats
