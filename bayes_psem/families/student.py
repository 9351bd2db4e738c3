"""Student's t, for a continuous response with outliers.

    f(y) = Gamma((nu + 1) / 2) / (Gamma(nu / 2) sqrt(nu pi) sigma) (1 + t² / nu)^(-(nu + 1) / 2)

Here t = (y - mu) / sigma. The variance is sigma² nu / (nu - 2), so sigma is only a scale.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayes_psem.families.base import Distribution, Extra, Family, Params
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

DEGREES_OF_FREEDOM = Extra(
    "nu",
    "df",
    Prior("TruncatedNormal", mu=2, sigma=20, lower=2, upper=200),
    at_limit="at 200 the errors are as good as Gaussian, and at 2 they have no variance",
)


class StudentT(Family):
    """mu plus sigma times a t variable with nu degrees of freedom, between 2 and 200."""

    name = "student_t"
    aliases = ("student", "t", "t_family")
    links = ("identity", "log")
    extras = (Extra("sigma", precision=-0.5), DEGREES_OF_FREEDOM)
    shifts = True
    power_tails = True

    def logpdf(self, y: Value, p: Params) -> Value:
        t = (y - p["mu"].value) / p["sigma"].value
        return ops.log_student(p["nu"].value, t) - p["sigma"].log

    def score(self, y: Value, p: Params) -> Value:
        return ops.student_score(p["nu"].value, (y - p["mu"].value) / p["sigma"].value)

    def quantile(self, z: Array, p: Params) -> Array:
        t = -np.sign(z) * special.stdtrit(p["nu"].value, special.ndtr(-np.abs(z)))
        return p["mu"].value + p["sigma"].value * t

    def variance(self, p: Params) -> Array:
        return p["sigma"].value ** 2 * p["nu"].value / np.maximum(p["nu"].value - 2, 1e-3)

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"sigma": float(np.mean(np.abs(y - mu))), "nu": 8.0}

    def pymc(self, p: Params) -> Distribution:
        return "StudentT", {name: p[name].value for name in ("nu", "mu", "sigma")}
