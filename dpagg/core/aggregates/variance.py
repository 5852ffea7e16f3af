"""The variance and the standard deviation: the ladder's measurement, on a ladder that keeps squares."""

from functools import partial
from typing import Literal

from dpagg.core import arguments
from dpagg.core.aggregates.base import Function
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.summaries.ladder import Ladder
from dpagg.core.summaries.squares import Squares


def build(name: Literal["var", "stddev"], parts: int, eps: object, a: object = None, b: object = None) -> OnLadder:
    return OnLadder.of(name, arguments.epsilon(eps), Squares(Ladder(arguments.optional_bounds(a, b))), parts)


VAR = Function("var", partial(build, "var"), optional=("a", "b"))
STDDEV = Function("stddev", partial(build, "stddev"), optional=("a", "b"))
