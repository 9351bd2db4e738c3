"""Successes in trials whose probability varies from row to row."""

from __future__ import annotations

from typing import Any

from bayes_psem.families.base import Extra, Params
from bayes_psem.families.beta import shapes
from bayes_psem.families.binomial import Binomial
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior


class BetaBinomial(Binomial):
    """Binomial, with a probability that is beta with mean mu and precision phi."""

    name = "beta_binomial"
    extras = (
        Extra(
            "phi",
            prior=Prior("LogNormal", mu=2.5, sigma=2),
            at_limit="the counts are not overdispersed, and binomial fits as well",
        ),
    )

    def logpdf(self, y: Value, p: Params) -> Value:
        (a, b), n = shapes(p), p["trials"].value
        spread = ops.log_rising(a, y) + ops.log_rising(b, n - y) - ops.log_rising(p["phi"].value, n)
        return super().logpdf(y, p) + spread

    def score(self, y: Value, p: Params) -> Value:
        return ops.beta_binomial_score(*shapes(p), p["trials"].value, y)

    def variance(self, p: Params) -> Array:
        return super().variance(p) * (1 + (p["trials"].value - 1) / (1 + p["phi"].value))

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": 10.0}

    def pymc(self, p: Params) -> tuple[str, dict[str, Any]]:
        a, b = shapes(p)
        return "BetaBinomial", {"n": p["trials"].value, "alpha": a, "beta": b}
