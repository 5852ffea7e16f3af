"""Choosing which groups may be shown, when their keys are not public."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.core.grid import Ints
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace


@dataclass(frozen=True)
class Selection:
    """Keeps a group when its noisy count reaches a threshold. It is (ε, δ)-DP.

    A person adds at most `parts` to the counts in all, so the groups that exist without them cost ε. Each of
    the up to `parts` groups that exist only with them survives with probability at most δ / parts.
    """

    cost: Cost
    eps: float
    threshold: int
    most_in_one: int

    @staticmethod
    def build(eps: Fraction, delta: Fraction, parts: int, most_in_one: int = 1) -> "Selection":
        """`most_in_one` is the most that a person can add to a single count."""
        each = rounded_down(eps / parts)
        # The least j with P(noise >= j) = exp(-each j) / (1 + exp(-each)) <= δ / parts.
        needed = (math.log(parts) - math.log(delta) - math.log1p(math.exp(-each))) / each
        threshold = most_in_one + max(math.ceil(needed + 1e-6), 0)
        return Selection(Cost.of_epsilon(eps, delta), each, threshold, most_in_one)

    def choose(self, counts: Ints, source: Source = SYSTEM) -> Ints:
        """A group with a count of zero gets no chance: its key may be left over from rows that were cut."""
        present = np.flatnonzero(counts)
        return present[counts[present] + discrete_laplace(self.eps, len(present), source) >= self.threshold]
