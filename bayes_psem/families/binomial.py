"""Successes in one trial or in several.

    P(y) = choose(n, y) mu^y (1 - mu)^(n - y),  P(Y <= y) = I(1 - mu; n - y, y + 1)

n is `trials`, which is 1 for the Bernoulli, and I is the beta distribution's CDF.
"""

from __future__ import annotations

from typing import ClassVar

from bayes_psem.families.base import Distribution, Family, Params, whole_numbers, within_reach
from bayes_psem.numerics import Array, Value, ops


class Bernoulli(Family):
    """1 with probability mu, otherwise 0."""

    name = "bernoulli"
    binary = True
    aliases = ("binary",)
    links = ("logit", "probit", "cloglog", "identity", "log")
    support = "0 and 1"
    mean_range = (0, 1)
    discrete = True

    def logpdf(self, y: Value, p: Params) -> Value:
        if p["mu"].link.name == "logit":
            return -ops.softplus((1 - 2 * y) * p["mu"].eta)
        return y * p["mu"].log + (1 - y) * p["mu"].log_rest

    def score(self, y: Value, p: Params) -> Value:
        return self.interval(y, p)[1]

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        cut = -p["mu"].score
        return within_reach(ops.where(y > 0.5, cut, -ops.FAR), ops.where(y > 0.5, ops.FAR, cut))

    def quantile(self, z: Array, p: Params) -> Array:
        return 1.0 * (ops.log_ndtr(-z) < p["mu"].log)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return (y == 0) | (y == 1)

    def variance(self, p: Params) -> Array:
        return p["mu"].value * (1 - p["mu"].value)

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return (y + 0.25) / 1.5

    def pymc(self, p: Params) -> Distribution | None:
        # PyMC forms 1 - p, even from a logit, and that is 0 once p is within 1e-16 of 1.
        return ("Bernoulli", {"p": p["mu"].value}) if p["mu"].link.name == "identity" else None


class Binomial(Family):
    """Successes in a known number of trials, each with probability mu."""

    name = "binomial"
    alternatives: ClassVar[tuple[str, ...]] = ("beta_binomial",)
    links = Bernoulli.links
    support = "whole numbers from 0 to the number of trials"
    mean_range = (0, 1)
    discrete = True
    has_trials = True

    def without_trials(self) -> Family:
        return Bernoulli() if type(self) is Binomial else self

    def logpdf(self, y: Value, p: Params) -> Value:
        n = p["trials"].value
        return log_choose(n, y) + y * p["mu"].log + (n - y) * p["mu"].log_rest

    def score(self, y: Value, p: Params) -> Value:
        return ops.beta_score(p["trials"].value - y, y + 1, -p["mu"].log_odds)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return whole_numbers(y) & (y <= (1 if trials is None else trials))

    def mean(self, p: Params) -> Array:
        return p["trials"].value * p["mu"].value

    def variance(self, p: Params) -> Array:
        return self.mean(p) * (1 - p["mu"].value)

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return (y + 0.25) / ((1 if trials is None else trials) + 0.5)

    def pymc(self, p: Params) -> Distribution | None:
        arguments = {"n": p["trials"].value, "p": p["mu"].value}
        return ("Binomial", arguments) if p["mu"].link.name == "identity" else None


def log_choose(n: Value, k: Value) -> Value:
    """The log of the binomial coefficient."""
    return ops.gammaln(n + 1) - ops.gammaln(k + 1) - ops.gammaln(n - k + 1)
