"""A cell also borrows from those that share one of its keys, or are near it in a key's order.

The means follow an additive model with random effects, as in small-area estimation (Fay and Herriot 1979). The
residual has heavy tails, so a cell that is plainly different stays so. Where the keys explain nothing, nothing changes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.estimate.pooled import Model, Pooled

FITTED = 0.6  # a variance that is fitted to the residuals needs less of the intervals' allowance for a wrong model
MAX_CELLS, MAX_WORK = 2**15, 3e8
# A residual's variance is the usual one times one of these, with these chances.
FACTORS, CHANCES = np.array([0.5, 1, 2.5, 8, 40, 1000]), np.array([0.3, 0.45, 0.19, 0.05, 0.009, 0.001])


def with_margins(pooled: Pooled, model: Model, keys: Sequence[Ints], row: float) -> Pooled:
    """`keys` has each group's rank in each key. It is empty for a table of more than MAX_CELLS."""
    borrows, own = np.isfinite(pooled.prior_variance), pooled.mean_variance
    if not (model.spread and keys and borrows.any()):
        return pooled
    # A group's own variance rises with its estimate, so weighting by it would bias skewed tables. Take its peers'.
    rows = np.maximum(pooled.count / row, 1)
    peers = np.rint(2 * np.log2(rows)).astype(np.int64)
    usual = np.bincount(peers, own * borrows)[peers] / np.bincount(peers, borrows)[peers].clip(min=1)
    known = np.maximum(np.where(borrows, usual, own) / model.spread, 1e-12)
    before = np.maximum(pooled.prior_variance / model.spread, 1e-12)
    # What each group's own weights say is its posterior less the prior, in a normal approximation.
    left, scale = 1 - np.minimum(known / before, 0.8), model.spread**0.5
    direct = (pooled.mean - model.mean) / scale / left
    mean, variance, prior = _fit(direct, known / left, rows, pooled.presence, _design(keys))
    # The approximation is rough, so this counts only as far as it plainly beats the shape alone.
    gain = (1 - (prior + known / left / 4) / before).clip(0, 1) * borrows
    mean = (model.mean + scale * mean).clip(model.offsets[0], model.offsets[-1])
    # A group that is far smaller than the table's spread must not be swept along.
    moved = (gain * (mean - pooled.mean)).clip(-3 * own**0.5, 3 * own**0.5)
    factor = (1 - gain) ** 2 + (1 - (1 - gain) ** 2) * np.minimum(FITTED * variance / known, 2)
    return replace(pooled, mean=pooled.mean + moved, mean_variance=own * factor)


def _design(keys: Sequence[Ints]) -> list[Floats]:
    """Blocks of columns, each with one variance: a constant, and for each key a smooth curve and its own values."""
    groups = len(keys[0])
    blocks, levels = [np.ones((groups, 1))], [(int(key.max()) + 1, key) for key in keys]
    for size, key in levels:
        waves = np.arange(1, min(size - 1, 12))
        blocks += [np.cos(np.pi * (key[:, None] + 0.5) / size * waves) / waves] if size > 3 else []
    for size, key in sorted(levels, key=lambda each: each[0]):
        if 1 < size < groups and groups * (size + sum(block.shape[1] for block in blocks)) ** 2 < MAX_WORK / 6:
            blocks.append(np.eye(size)[key])
    return blocks


def _fit(
    direct: Floats, noise: Floats, rows: Floats, presence: Floats, blocks: list[Floats]
) -> tuple[Floats, Floats, Floats]:
    """Each mean's posterior mean and variance, and its variance given the other groups. The table's spread is 1.

    A residual has the variance `between + within / rows`. Every variance is fitted by MacKay's fixed-point updates.
    """
    design, block = np.hstack(blocks), np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks])
    effects, between, within, factor = np.append(1, np.full(len(blocks) - 1, 0.05)), 0.05, 0.7, np.ones(len(direct))
    for _ in range(6):
        usual = between + within / rows
        weight = np.maximum(presence, 1e-9) / (noise + usual * factor)
        covariance = np.linalg.inv((design.T * weight) @ design + np.diag(1 / effects[block]))
        fitted = covariance @ (design.T @ (weight * direct))
        leverage = np.minimum(np.einsum("gi,gi->g", design @ covariance, design) * weight, 0.98)
        # From the other groups alone: the error of each prediction, and its variance.
        error, unsure = (direct - design @ fitted) / (1 - leverage), leverage / (1 - leverage) / weight
        determined = np.bincount(block, 1 - np.diag(covariance) / effects[block])
        effects[1:] = ((np.bincount(block, fitted**2) + 1e-4) / (determined + 0.3))[1:]

        prior = FACTORS[:, None] * usual + unsure
        total = prior + noise
        chance = np.log(CHANCES)[:, None] - (np.log(total) + error**2 / total) / 2
        chance = np.exp(chance - chance.max(axis=0))
        chance /= chance.sum(axis=0)
        factor = 1 / ((1 / FACTORS) @ chance)
        seen, expected = (presence * (FACTORS @ (chance * each)) for each in ((error / total) ** 2, 1 / total))
        between = (between**2 * seen.sum() + 1.5e-4) / (between * expected.sum() + 0.5)
        within = min((within**2 * (seen / rows).sum() + 0.02) / (within * (expected / rows).sum() + 0.2), 1)
    kept = prior / total
    share = (chance * kept).sum(axis=0)
    # Under much noise the fitted variances are themselves unsure, and an interval must not count on their being small.
    doubt = 2 * (2 / (presence * (chance / total**2).sum(axis=0)).sum().clip(min=1e-300)) ** 0.5
    variance = (chance * ((prior + doubt) / (total + doubt) * noise + ((kept - share) * error) ** 2)).sum(axis=0)
    return direct - (1 - share) * error, variance, usual + unsure
