"""Small groups borrow the table's shape, by empirical Bayes.

A group is of some kind: a size and a shape, which together say what weight to expect on each rung. How common each
size and each shape is, is fitted to the table. A group's estimate is its posterior mean over the kinds, so it follows
its own weights as far as they can be told from noise. A group stands alone if it is large, of no kind, or on a scale
that the table's dwarfs.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import NoisyLadder
from dpagg.estimate import rung
from dpagg.estimate.alone import CERTAIN, INSIDE, believe, has_cluster
from dpagg.estimate.estimates import Flags, deviations
from dpagg.estimate.moments import Moments
from dpagg.estimate.ranges import moments_of
from dpagg.estimate.shapes import Shapes, shapes_of

MIN_GROUPS = 2
RARE = 0.02  # rows in a group
# How much wider an interval is than the posterior alone would make it, as the model is never quite right. A table
# that lies on two rungs has less of a shape to get wrong.
WIDER, WIDER_ON_TWO_RUNGS, PER_SKEW = 1.5, 1.3, 0.3
LARGE = 4000.0  # a weight from which there is nothing to gain
# The log of the likelihood ratio at which a group is taken to have rows. More is needed if noise could also have
# made it look all zero, or brought in a kind whose values are of another order altogether.
HAS_ROWS, HAS_ZEROS, HAS_ROWS_OF_THIS_ORDER = 4.0, 13.0, 17.0
# In doublings: what another order is, and how far a kind may be from the likeliest and still pull on the mean.
ORDER, NEAR = 9, 4


@dataclass(frozen=True, eq=False)
class Pooled(Moments):
    """With the chance that a group has any rows, and the variance of its mean before its own weights were seen.

    That variance is infinite for a group that stands alone.
    """

    presence: Floats
    prior_variance: Floats
    doubt: Floats  # what an interval adds to the mean's variance

    def with_ranges(self, reach: Floats) -> "Pooled":
        """Around the final means, for the groups that borrowed."""
        around = self.mean[:, None] + (self.mean_variance + self.doubt)[:, None] ** 0.5 * reach
        return replace(self, mean_range=np.where(np.isinf(self.prior_variance)[:, None], self.mean_range, around))


@dataclass(frozen=True, eq=False)
class Model:
    """Kind i has the size `sizes[i]` and the shape `shape[i]`. Kind 0 is the empty group."""

    shapes: Shapes
    offsets: Floats
    sizes: Floats
    shape: Ints
    prior: Floats

    @staticmethod
    def fitted(noisy: NoisyLadder) -> "Model | None":
        """None if there is nothing to borrow, or no group that needs to."""
        weights = noisy.whole()
        if len(weights) < MIN_GROUPS or weights.max(axis=1).min() > LARGE:
            return None
        alone = believe(weights, noisy.rungs)
        if not (shapes := shapes_of(weights, alone, noisy.rungs)):
            return None
        if np.isin(noisy.rungs.open_ends, shapes.focus).any():
            return None  # rows at an end of the ladder may be anywhere beyond it
        counts, sizes = alone.weights.sum(axis=1), max(noisy.row, 0.3) * 1.5 ** np.arange(30)
        largest = np.clip(2 * counts.max(), max(30, 2 * noisy.row), 1.5 * LARGE)
        sizes = sizes[(sizes < largest) & (sizes > min(counts.min(), LARGE) / 4)]
        size, shape = np.divmod(np.arange(len(sizes) * len(shapes.prior)), len(shapes.prior))
        flat = Model(shapes, noisy.rungs.offsets[shapes.focus], np.append(0, sizes[size]), np.append(0, shape), counts)
        found, _ = rung.bins(weights[counts < LARGE][:, shapes.focus])
        tables = rung.tables(noisy.row)
        (fit,) = flat._totals(found, [tables.log_likelihood])
        fit = fit[_fits(fit, found, tables)]
        likelihood = np.exp((fit - fit.max(axis=1, keepdims=True)).clip(min=-40))
        prior = _prior(likelihood, shapes.prior).astype(np.float32)
        members = prior * ((1 / (likelihood @ prior)) @ likelihood)
        return replace(flat, prior=prior.astype(np.float64))._only(members + 2 * prior > 1e-3)

    def pruned(self, most: int) -> "Model":
        """With only the commonest kinds, for speed."""
        return self._only(self.prior >= np.sort(self.prior[1:])[-most:][0])

    def _only(self, kinds: Flags) -> "Model":
        keep = np.union1d([0, 1 + self.prior[1:].argmax()], np.flatnonzero(kinds))
        return replace(self, sizes=self.sizes[keep], shape=self.shape[keep], prior=self.prior[keep])

    @property
    def mean(self) -> float:
        return float(np.average(self.shapes.shares[self.shape[1:]] @ self.offsets, weights=self.prior[1:]))

    @property
    def spread(self) -> float:
        """The variance of the rungs under the table's shares."""
        shares = self.shapes.shares[0]
        return float(shares @ (self.offsets - shares @ self.offsets) ** 2)

    def reach(self, confidence: float) -> Floats:
        """How many posterior deviations an interval runs down and up: more towards a long tail, which hides rows."""
        shares = self.shapes.shares[0]
        standard = (self.offsets - shares @ self.offsets) / (self.spread**0.5 or 1)
        skew = np.clip(shares @ standard**3 * np.array([-1, 1]), 0, 5)
        wider = np.interp(1 / (shares @ shares), [2, 3], [WIDER_ON_TWO_RUNGS, WIDER])
        return np.asarray(deviations(confidence) * (wider + PER_SKEW * skew) * [-1, 1])

    def estimate(self, noisy: NoisyLadder, confidence: float) -> Pooled:
        weights = noisy.weights[:, np.searchsorted(noisy.focus, self.shapes.focus)]
        tables, (found, own) = rung.tables(noisy.row), rung.bins(weights)
        unit = abs(self.offsets).max() or 1.0  # so that single precision has the range
        offsets, shares = self.offsets / unit, self.shapes.shares[self.shape]
        fit, count, total = self._totals(found, [tables.log_likelihood, tables.correction], offsets)
        fits = _fits(fit, found, tables)
        fit[:, 0] -= own.sum(axis=1)  # the tables allow a huge weight anywhere, but an empty group has none
        chances, presence, known = self._posterior(fit)

        count += own.sum(axis=1, dtype=np.float32)[:, None]
        total += (own @ offsets).astype(np.float32)[:, None]
        count.clip(min=0, out=count)
        means = (total + (0.05 * shares @ offsets).astype(np.float32)) / (count + 0.05)
        size, mean, sum_ = (_expected(chances, each) for each in (count, means, total))
        best = chances.argmax(axis=1)
        variances = tables.variance[found, rung.levels(self.sizes[:, None] * shares)[best]]
        within = (variances * (offsets - mean[:, None]) ** 2).sum(axis=1) / np.maximum(size, noisy.row) ** 2
        shift = noisy.rungs.anchor / noisy.rungs.unit / unit
        sum_variance = variances @ (offsets + shift) ** 2 + (1 - presence) * (sum_ + shift * size) ** 2
        sum_variance += (
            _scatter(chances, total, sum_) ** 0.5 + abs(shift) * _scatter(chances, count, size) ** 0.5
        ) ** 2
        doubt, sum_doubt = self._doubts(noisy, size, mean * unit)
        doubt[~known] = np.inf  # its rows, if it has any, may be on a scale of their own
        margin = WIDER * deviations(confidence) * (sum_variance + sum_doubt / unit**2) ** 0.5
        count_variance = variances.sum(axis=1) + _scatter(chances, count, size) + (1 - presence) * size**2
        count_range = (size * presence)[:, None] + WIDER * deviations(confidence) * count_variance[:, None] ** 0.5 * [
            -1,
            1,
        ]
        count_range[~known, 1] += INSIDE  # rows that lie elsewhere
        pooled = Pooled(
            count=size * presence,
            mean=mean * unit,
            mean_variance=(_scatter(chances, means, mean) + within) * unit**2,
            mean_range=np.zeros((len(mean), 2)),
            sum_range=((presence * (sum_ + shift * size))[:, None] + margin[:, None] * [-1, 1]) * unit,
            count_range=count_range,
            size=np.maximum(abs(mean + shift), (shares @ abs(offsets + shift))[best]) * unit,
            known=known,
            has_stray=np.zeros(len(mean), bool),
            signal=np.full(len(mean), np.inf),  # or the table would have shown no shape
            presence=presence,
            prior_variance=self._prior_variance(np.maximum(size / noisy.row, 1)),
            doubt=doubt,
        )
        away = own @ (offsets != 0)
        is_dwarfed = (away > 60) & (
            2.0 ** (2 * NEAR) * (own @ abs(offsets)) < away * (self.shapes.shares[0] @ abs(offsets))
        )
        self._leave_alone(pooled, noisy, ~fits | (own.sum(axis=1) > LARGE) | is_dwarfed, confidence)
        return pooled

    def _totals(self, found: Ints, tables: list[Floats], factors: Floats | None = None) -> list[Floats]:
        """For each group and kind, the total of each table over the rungs; and of the last one times `factors`."""
        width, levels = len(tables[0]), rung.levels(self.sizes[:, None] * self.shapes.shares[self.shape]).T
        cells = (found + width * np.arange(found.shape[1])).ravel()
        used = np.bincount(cells, minlength=width * found.shape[1]) > 0
        places, bins = np.divmod(np.flatnonzero(used), width)
        starts = np.arange(len(found) + 1) * found.shape[1]
        picks = sparse.csr_array(
            (np.ones(len(cells), np.float32), (np.cumsum(used) - 1)[cells], starts), shape=(len(found), len(bins))
        )
        entries = [table.astype(np.float32)[bins[:, None], levels[places]] for table in tables]
        entries += [] if factors is None else [entries[-1] * factors[places, None].astype(np.float32)]
        return [picks @ each for each in entries]

    def _posterior(self, fit: Floats) -> tuple[Floats, Floats, Flags]:
        """The chance of each kind if the group has rows, the chance that it has, and whether that is plain."""
        prior = self.prior[1:] / self.prior[1:].sum()
        chances = fit + np.log(np.append(1, prior)).astype(np.float32)
        chances[:, 0] = -np.inf
        best = chances.argmax(axis=1)
        top = chances[np.arange(len(best)), best]
        chances -= top[:, None]
        np.exp(chances.clip(min=-60, out=chances), out=chances)
        chances[:, 0] = 0
        needed = np.where(self._away[self.shape[best]] < 0.05, HAS_ZEROS, HAS_ROWS)
        if (self._doublings > NEAR).any():
            apart = self._doublings[self.shape[best]][:, self.shape]
            needed[_expected(chances, apart > ORDER) > 1e-6] = HAS_ROWS_OF_THIS_ORDER
            chances[apart > NEAR] = 0
        mass = chances.sum(axis=1)
        chances /= mass[:, None]
        evidence = (np.log(mass) + top - fit[:, 0]).astype(np.float64)
        presence = 1 / (1 + np.exp(-evidence.clip(-50, 50)) * self.prior[0] / self.prior[1:].sum())
        return chances, presence, evidence > needed

    @cached_property
    def _away(self) -> Floats:
        """The share of each shape that is not at the anchor."""
        return np.asarray(self.shapes.shares @ (self.offsets != 0))

    @cached_property
    def _doublings(self) -> NDArray[np.int8]:
        """Between the scales of each pair of shapes. One that lies at the anchor goes with any."""
        away = self._away
        scales = np.where(away > 0.01, self.shapes.shares @ abs(self.offsets) / away.clip(min=0.01), np.nan)
        return np.asarray(np.ceil(np.nan_to_num(abs(np.log2(scales / scales[:, None])))), np.int8)

    def _doubts(self, noisy: NoisyLadder, size: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """The variance of the mean and of the sum from rows that the table's noise may hide, unless those are rare."""
        if not self.shapes.has_scale:
            return np.full(len(size), np.inf), np.full(len(size), np.inf)
        rungs, places = noisy.rungs, np.flatnonzero(self.shapes.hidden * size.max(initial=0) > RARE * noisy.row)
        expected, offsets = (
            (size[:, None] * self.shapes.hidden[places] - RARE * noisy.row).clip(min=0),
            rungs.offsets[places],
        )
        squares = np.minimum(expected * (expected + noisy.row), 2) / WIDER**2
        of_mean = (squares * (offsets - mean[:, None]) ** 2).sum(axis=1) / np.maximum(size, noisy.row) ** 2
        return of_mean, squares @ (offsets + rungs.anchor / rungs.unit) ** 2

    def _prior_variance(self, rows: Floats) -> Floats:
        shares = self.shapes.shares
        common = np.bincount(self.shape[1:], self.prior[1:], len(shares)) / self.prior[1:].sum()
        means = shares @ self.offsets
        squares = shares * (self.offsets - means[:, None]) ** 2
        between = (means - self.mean) ** 2 + rung.LOOSENESS**2 * (shares * squares).sum(axis=1)
        variance: Floats = common @ between + rung.GRAIN * common @ squares.sum(axis=1) / rows
        return variance

    def _leave_alone(self, pooled: Pooled, noisy: NoisyLadder, unlike: Flags, confidence: float) -> None:
        """Also each group with rows on rungs where the table has none. If that is only likely, its interval opens."""
        outside = np.ones(len(noisy.rungs.offsets), bool)
        outside[self.shapes.focus] = False
        elsewhere = noisy.weights[:, outside[noisy.focus]]
        suspects = np.flatnonzero(
            unlike | (noisy.peaks.sum(axis=1) + (elsewhere * (elsewhere > 5)).sum(axis=1) > INSIDE)
        )
        if len(suspects):
            belief = believe(noisy.whole(suspects), noisy.rungs)
            is_outside = (belief.weights[:, outside].sum(axis=1) > 10) | belief.stray[:, outside].any(axis=1)
            alone = moments_of(belief, noisy.rungs, confidence)
            faint = np.flatnonzero(~belief.known & has_cluster(belief.noisy * outside))
            pooled.sum_range[suspects[faint]], pooled.doubt[suspects[faint]] = (-np.inf, np.inf), np.inf
            pooled.count_range[suspects[faint], 1] += 2 * CERTAIN
            pooled.has_stray[suspects[faint]] = True
            apart = np.flatnonzero(belief.known & (unlike[suspects] | is_outside))
            pooled.put(suspects[apart], alone.take(apart))
            pooled.presence[suspects[apart]], pooled.prior_variance[suspects[apart]] = 1, np.inf


def _fits(fit: Floats, found: Ints, tables: rung.Tables) -> Flags:
    """Whether the best kind explains a group nearly as well as a free choice on each rung would."""
    return np.asarray(
        fit.max(axis=1) - tables.log_likelihood.max(axis=1)[found].sum(axis=1) > -10 - 0.6 * found.shape[1]
    )


def _prior(likelihood: Floats, usual: Floats) -> Floats:
    """Sizes and shapes are taken to be independent, and fitted by EM from a start that is worth two groups."""
    empty, full = likelihood[:, 0], likelihood[:, 1:]
    sizes, shapes = np.full(full.shape[1] // len(usual) + 1, 1.0), usual
    for _ in range(12):
        prior = (np.outer(sizes[1:], shapes) / sizes.sum()).astype(np.float32)
        inverse = 1 / (full @ prior.ravel() + empty * np.float32(sizes[0] / sizes.sum()))
        members = prior * (inverse @ full).reshape(prior.shape)
        sizes = np.append(inverse @ empty * sizes[0] / sizes.sum(), members.sum(axis=1)) + 2 / len(sizes)
        shapes = (members.sum(axis=0) + 2 * usual) / (members.sum() + 2)
    return np.append(sizes[0] / sizes.sum(), np.outer(sizes[1:] / sizes.sum(), shapes))


def _expected(chances: Floats, values: Floats) -> Floats:
    expected: Floats = np.einsum("gk,gk->g", chances, values).astype(np.float64)
    return expected


def _scatter(chances: Floats, values: Floats, mean: Floats) -> Floats:
    """The variance over the kinds."""
    return _expected(chances, np.square(values - mean.astype(np.float32)[:, None]))
