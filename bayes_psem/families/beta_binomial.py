"""Successes in trials whose probability varies from row to row.

    P(y) = choose(n, y) B(a + y, b + n - y) / B(a, b),  a = mu phi,  b = (1 - mu) phi

n is `trials`, and B the beta function. The ratio is computed from `ops.log_rising`, so that it
tends to the binomial's as phi grows.
"""

from __future__ import annotations

from typing import ClassVar

from bayes_psem.families.base import Distribution, Extra, Params
from bayes_psem.families.beta import floored, score_from_shapes, shapes
from bayes_psem.families.binomial import Binomial, log_choose
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior


class BetaBinomial(Binomial):
    """Binomial, with a probability that is beta with mean mu and precision phi."""

    name = "beta_binomial"
    alternatives: ClassVar[tuple[str, ...]] = ()
    extras = (
        Extra(
            "phi",
            prior=Prior("LogNormal", mu=2.5, sigma=2),
            at_limit="the counts are not overdispersed, and binomial fits as well",
        ),
    )

    def logpdf(self, y: Value, p: Params) -> Value:
        n, phi = p["trials"].value, p["phi"]
        total = log_choose(n, y) - ops.log_rising(phi.value, n)
        for count, log, below in zip((y, n - y), *floored(p), strict=True):
            total = total + count * (log - phi.log) + ops.log_rising(ops.exp(log), count)
            total = total + ops.where(count > 0.5, below, 0.0)
        return total

    def score(self, y: Value, p: Params) -> Value:
        n = p["trials"].value
        return score_from_shapes(lambda a, b: ops.beta_binomial_score(a, b, n, y), p)

    def variance(self, p: Params) -> Array:
        return super().variance(p) * (1 + (p["trials"].value - 1) / (1 + p["phi"].value))

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": 10.0}

    def pymc(self, p: Params) -> Distribution | None:
        if p["mu"].link.name != "identity":
            return None
        a, b = shapes(p)
        return "BetaBinomial", {"n": p["trials"].value, "alpha": a, "beta": b}
