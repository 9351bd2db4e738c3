"""The negative binomial family, by its mean mu and its size theta.

    P(y) = Gamma(theta + y) / (Gamma(theta) y!) q^theta (1 - q)^y,  q = theta / (theta + mu)
    P(Y <= y) = I(q; theta, y + 1)

I is the beta distribution's CDF. As theta grows, this becomes the Poisson. `nbinom1` has
theta = mu / phi, so that its variance is in proportion to its mean.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Distribution, Extra, Params
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.families.poisson import Poisson
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.tape import plain
from bayes_psem.priors import Prior

_AS_POISSON, _POISSON = float(np.log(1e6)), 24.0


class NegativeBinomial(Poisson):
    """Counts with mean mu and variance mu + mu^2 / theta."""

    name = "negative_binomial"
    alternatives: ClassVar[tuple[str, ...]] = (
        "zero_inflated_negative_binomial",
        "zero_inflated_poisson",
    )
    aliases: ClassVar[tuple[str, ...]] = ("negbinomial", "negbin", "nbinom2", "nbinom", "nb")
    extras: tuple[Extra, ...] = (
        Extra(
            "theta",
            prior=Prior("LogNormal", mu=1, sigma=2),
            at_limit="the counts are not overdispersed, and poisson fits as well",
            runaway=(7.0, 25.0),
        ),
    )

    def logpdf(self, y: Value, p: Params) -> Value:
        theta = p["theta"].value
        spread = (theta + y) * ops.softplus(p["mu"].log - p["theta"].log)
        return ops.log_rising(theta, y) + y * p["mu"].log - spread - ops.gammaln(y + 1)

    def score(self, y: Value, p: Params) -> Value:
        # Past a million the CDF is Poisson's, and the incomplete beta function would lose digits.
        log_theta = p["theta"].log - ops.softplus(8 * (p["theta"].log - _AS_POISSON)) / 8
        score = ops.beta_score(ops.exp(log_theta), y + 1, log_theta - p["mu"].log)
        if ops.is_symbolic(score) or not np.any(at_end := plain(p["theta"].log) > _POISSON):
            return score
        return ops.where(at_end, super().score(y, p), score)

    def variance(self, p: Params) -> Array:
        return p["mu"].value * (1 + p["mu"].value / p["theta"].value)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        excess = float(np.sum((y - mu) ** 2 - mu) / np.sum(mu**2))
        return {"theta": 1 / min(max(excess, 0.02), 10)}

    def pymc(self, p: Params) -> Distribution | None:
        # PyMC goes through theta / (theta + mu), which rounds to 1 when the mean is small.
        return None


def _with_theta(p: Params) -> Params:
    return {**p, "theta": Linked(LINKS["log"], p["mu"].log - p["phi"].log)}


class LinearNegativeBinomial(NegativeBinomial):
    """Counts with mean mu and variance mu (1 + phi)."""

    name = "nbinom1"
    aliases = ("nb1", "negative_binomial_1")
    alternatives: ClassVar[tuple[str, ...]] = ("negative_binomial", *NegativeBinomial.alternatives)
    extras = (
        Extra(
            "phi",
            prior=Prior("LogNormal", mu=0, sigma=2),
            at_limit=NegativeBinomial.extras[0].at_limit,
            runaway=(-7.0, -30.0),
        ),
    )

    def logpdf(self, y: Value, p: Params) -> Value:
        return super().logpdf(y, _with_theta(p))

    def score(self, y: Value, p: Params) -> Value:
        return super().score(y, _with_theta(p))

    def variance(self, p: Params) -> Array:
        return p["mu"].value * (1 + p["phi"].value)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": float(np.clip(np.mean((y - mu) ** 2 / mu) - 1, 0.1, 1e3))}
