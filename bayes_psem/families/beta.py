"""The beta family."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from bayes_psem.families.base import Extra, Family, Params
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior


def shapes(p: Params) -> tuple[Value, Value]:
    """The two shape parameters of a beta distribution with mean mu and precision phi."""
    return ops.exp(p["mu"].log + p["phi"].log), ops.exp(p["mu"].log_rest + p["phi"].log)


class Beta(Family):
    """Beta with mean mu and variance mu (1 - mu) / (1 + phi)."""

    name = "beta"
    aliases = ("beta_family",)
    links = ("logit", "probit", "cloglog", "identity", "log")
    extras = (Extra("phi", prior=Prior("LogNormal", mu=2.5, sigma=2.5)),)
    support = "proportions strictly between 0 and 1"
    mean_range = (0, 1)

    def logpdf(self, y: Value, p: Params) -> Value:
        a, b = shapes(p)
        constant = ops.gammaln(p["phi"].value) - ops.gammaln(a) - ops.gammaln(b)
        return constant + (a - 1) * ops.log(y) + (b - 1) * ops.log1p(-y)

    def score(self, y: Value, p: Params) -> Value:
        return ops.beta_score(*shapes(p), ops.logit(y))

    def quantile(self, z: Array, p: Params) -> Array:
        return np.clip(special.betaincinv(*shapes(p), special.ndtr(z)), 1e-300, 1 - 2e-16)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return (y > 0) & (y < 1)

    def variance(self, p: Params) -> Array:
        return p["mu"].value * (1 - p["mu"].value) / (1 + p["phi"].value)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": max(float(np.mean(mu * (1 - mu)) / np.mean((y - mu) ** 2)) - 1, 0.5)}

    def pymc(self, p: Params) -> tuple[str, dict[str, Any]]:
        return "Beta", dict(zip(("alpha", "beta"), shapes(p), strict=True))
