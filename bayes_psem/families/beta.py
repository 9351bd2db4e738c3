"""The beta family, by its mean mu and precision phi (Ferrari & Cribari-Neto 2004).

    f(y) = y^(a - 1) (1 - y)^(b - 1) / B(a, b),  a = mu phi,  b = (1 - mu) phi

`shapes` gives a and b, and B is the beta function.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from bayes_psem.families.base import Distribution, Extra, Family, Params
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_FLOOR = -100.0


def shapes(p: Params) -> tuple[Value, Value]:
    """The two shape parameters of a beta distribution with mean mu and precision phi."""
    return ops.exp(p["mu"].log + p["phi"].log), ops.exp(p["mu"].log_rest + p["phi"].log)


def floored(p: Params) -> tuple[list[Value], list[Value]]:
    """The logs of the two shapes, held above a floor, and how far each lies below that.

    Down there, the probability of anything but the mean's own end is in proportion to the shape.
    """
    logs = [p["mu"].log + p["phi"].log, p["mu"].log_rest + p["phi"].log]
    if all(ops.never(log < _FLOOR) for log in logs):
        return logs, [0.0, 0.0]
    return [ops.at_least(x, _FLOOR) for x in logs], [ops.at_most(x - _FLOOR, 0.0) for x in logs]


def score_from_shapes(score: Callable[[Value, Value], Value], p: Params) -> Value:
    """A normal score that is a function of the two shapes, however small one of them is."""
    (log_a, log_b), below = floored(p)
    return ops.scaled_tail(score(ops.exp(log_a), ops.exp(log_b)), below[0] + below[1])


class Beta(Family):
    """Beta with mean mu and variance mu (1 - mu) / (1 + phi)."""

    name = "beta"
    aliases = ("beta_family",)
    links = ("logit", "probit", "cloglog", "identity", "log")
    extras = (Extra("phi", prior=Prior("LogNormal", mu=2.5, sigma=2.5)),)
    support = "proportions strictly between 0 and 1"
    mean_range = (0, 1)

    def logpdf(self, y: Value, p: Params) -> Value:
        logs, below = floored(p)
        a, b = map(ops.exp, logs)
        constant = ops.gammaln(p["phi"].value) - ops.gammaln(a) - ops.gammaln(b) + sum(below)
        return constant + (a - 1) * ops.log(y) + (b - 1) * ops.log1p(-y)

    def score(self, y: Value, p: Params) -> Value:
        return score_from_shapes(lambda a, b: ops.beta_score(a, b, ops.logit(y)), p)

    def quantile(self, z: Array, p: Params) -> Array:
        return np.clip(special.betaincinv(*shapes(p), special.ndtr(z)), 1e-300, 1 - 2e-16)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return (y > 0) & (y < 1)

    def variance(self, p: Params) -> Array:
        return p["mu"].value * (1 - p["mu"].value) / (1 + p["phi"].value)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": max(float(np.mean(mu * (1 - mu)) / np.mean((y - mu) ** 2)) - 1, 0.5)}

    def pymc(self, p: Params) -> Distribution | None:
        if p["mu"].link.name != "identity":
            return None  # a shape can underflow: under probit, from a predictor of 38
        return "Beta", dict(zip(("alpha", "beta"), shapes(p), strict=True))
