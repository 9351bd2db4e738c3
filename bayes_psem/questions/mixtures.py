"""One quantity's estimates from several models, averaged with their weights w.

    estimate = sum of w b
    se²      = sum of w (se² + (b - estimate)²)      (Burnham & Anderson 2004)

The interval is that of the mixture of the models' own distributions (Turek & Fletcher 2012). Each
is taken as two half-normals that meet at its estimate and reproduce its interval. A model without
the quantity has all its mass at 0.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import special

from bayes_psem.inference.rows import tails
from bayes_psem.numerics import Array


def _below(x: Array, estimate: Array, spreads: Array) -> Array:
    """Each model's probability of a value of at most x."""
    spread = np.where(x < estimate, spreads[0], spreads[1])
    return np.where(spread > 0, special.ndtr((x - estimate) / spread), x >= estimate)


def mixed(weights: Array, columns: Iterable[Array], level: float) -> list[Array]:
    """The estimate, lower and upper limit, from those three as models by quantities."""
    (estimate, lower, upper), ends, found = columns, tails(level), []
    with np.errstate(all="ignore"):
        mean = weights @ estimate
        spreads = np.maximum([estimate - lower, upper - estimate], 0) / special.ndtri(ends[1])
        for tail, own in zip(ends, (lower, upper), strict=True):
            low, high = own.min(axis=0), own.max(axis=0)
            for _ in range(60):
                middle = (low + high) / 2
                enough = weights @ _below(middle, estimate, spreads) >= tail
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            at_zero = (own == 0).any(axis=0) & (np.abs(high) < 1e-15 * np.ptp(own, axis=0))
            found.append(np.where(np.isfinite(mean), np.where(at_zero, 0.0, high), np.nan))
    return [mean, *found]


def mixed_se(weights: Array, estimate: Array, se: Array) -> Array:
    """It counts the differences between the models too."""
    with np.errstate(all="ignore"):
        return np.sqrt(weights @ (se**2 + (estimate - weights @ estimate) ** 2))


def mixed_p(weights: Array, estimate: Array, p: Array, present: Array) -> Array:
    """Twice the smaller tail at 0, from each model's two-sided p. An absent path is in both."""
    sides = (np.where(present, np.where(s * estimate > 0, p / 2, 1 - p / 2), 1) for s in (1, -1))
    return np.minimum(2 * np.min([weights @ side for side in sides], axis=0), 1.0)


def stacking_weights(elpd: Array, counts: Array) -> Array:
    """The w that maximise the sum over rows of log(w @ exp(elpd)) (Yao et al. 2018), by EM."""
    density, weights = np.exp(elpd - elpd.max(axis=0)), np.full(len(elpd), 1 / len(elpd))
    for _ in range(200_000):
        gain = density @ (counts / (weights @ density)) / counts.sum()
        if gain.max() < 1 + 1e-9:
            break
        weights = weights * gain
    weights = np.where(weights < 1e-6, 0.0, weights)
    return np.asarray(weights / weights.sum())
