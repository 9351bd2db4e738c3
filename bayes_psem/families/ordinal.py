"""Ordered categories, as cuts of a latent variable: the cumulative model of McCullagh (1980).

    P(Y is above level k) = g(eta - c[k]),  c[1] = 0,  c[k] = c[k - 1] + width_k

g is the inverse of the link, and eta the linear predictor, which holds the intercept. `_past` gives
these probabilities, and `_edge` the normal scores of their complements.
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np
from scipy import special

from bayes_psem import limits
from bayes_psem.errors import DataError
from bayes_psem.families.base import Extra, Family, Params
from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior


class Ordinal(Family):
    """mu is the probability of passing the lowest level. Each later threshold lies a width on.

    Widths, unlike thresholds, cannot fall out of order. `values` are the levels' scores, from the
    lowest level to the highest. The likelihood reads only that order, so the scores need not rise.
    """

    name = "ordinal"
    aliases = ("cumulative", "ordered")
    links = ("logit", "probit")
    support = "the levels that it was fitted to"
    mean_range = (0, 1)
    discrete = True
    ordered = True

    def __init__(self, values: tuple[float, ...] = ()) -> None:
        self.values = values
        prior = Prior("LogNormal", mu=0, sigma=1.5)
        self.extras = tuple(Extra(f"width{k}", prior=prior) for k in range(2, len(values)))

    def suited_to(self, y: Array) -> Ordinal:
        if len(values := np.unique(y)) > limits.CATEGORIES:
            raise DataError(
                f"An ordinal response has {len(values):,} levels, and the limit is "
                f"{limits.CATEGORIES}. Merge some, or use a continuous family."
            )
        return Ordinal(tuple(values.tolist()))

    def in_order(self, values: tuple[float, ...]) -> Ordinal:
        return Ordinal(values)

    def _past(self, p: Params) -> list[Linked]:
        """The probability of passing each level but the last."""
        cuts = accumulate((p[extra.name].value for extra in self.extras), initial=0.0)
        return [Linked(p["mu"].link, p["mu"].eta - cut) for cut in cuts]

    def _rank(self, y: Value) -> Value:
        """The position of each value's level."""
        if list(self.values) == sorted(self.values):
            return sum(1.0 * (y > value) for value in self.values[:-1])
        return sum(k * ops.equals(y, value) for k, value in enumerate(self.values))

    def positions(self, y: Array) -> Array:
        """Each value's level, counted from 0."""
        return np.asarray(self._rank(y)).astype(int)

    def _edge(self, rank: Value, p: Params) -> Value:
        """The normal score of the threshold above the level at `rank`."""
        eta = p["mu"].eta
        for k, extra in enumerate(self.extras):
            eta = eta - p[extra.name].value * (1.0 * (rank > k))
        # An infinite estimate puts rows far out, where they must stay inside the open ends.
        return ops.clip(-Linked(p["mu"].link, eta).score, ops.FAR / 2)

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        rank = self._rank(y)
        lower = ops.where(rank > 0, self._edge(rank - 1, p), -ops.FAR)
        return lower, ops.where(rank < len(self.values) - 1, self._edge(rank, p), ops.FAR)

    def score(self, y: Value, p: Params) -> Value:
        return self.interval(y, p)[1]

    def logpdf(self, y: Value, p: Params) -> Value:
        lower, upper = self.interval(y, p)
        return ops.log_box([lower], [upper], [[1.0]])

    def quantile(self, z: Array, p: Params) -> Array:
        return np.array(self.values)[sum(special.log_ndtr(-z) < past.log for past in self._past(p))]

    def above(self, y: Array) -> Array:
        return np.array(self.values)[np.minimum(self.positions(y) + 1, len(self.values) - 1)]

    def _moment(self, p: Params, power: int) -> Array:
        values = np.array(self.values) ** power
        steps = zip(np.diff(values), self._past(p), strict=True)
        return values[0] + sum(rise * past.value for rise, past in steps)

    def mean(self, p: Params) -> Array:
        return self._moment(p, 1)

    def variance(self, p: Params) -> Array:
        return np.maximum(self._moment(p, 2) - self.mean(p) ** 2, 0.0)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return np.isin(y, self.values)

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return {"mu": 1.0 * (y == self.values[-1]) - (y == self.values[0])}

    def _shares(self, y: Array) -> Array:
        counts = np.bincount(self.positions(y), minlength=len(self.values)) + 0.5
        return np.cumsum([0, *counts]) / counts.sum()

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        shares = self._shares(y)
        latent = special.logit((shares[1:] + shares[:-1]) / 2) - special.logit(shares[1])
        return special.expit(latent)[self.positions(y)]

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        widths = np.diff(special.logit(self._shares(y)[1:-1]))
        return {extra.name: width for extra, width in zip(self.extras, widths, strict=True)}
