"""A Poisson number of gamma amounts, added up: Tweedie's family, for a power k between 1 and 2.

    rate = mu^(2 - k) / (phi (2 - k)),  shape = (2 - k) / (k - 1),  scale = phi (k - 1) mu^(k - 1)
    P(0) = exp(-rate),  f(y) = Σ over j ≥ 1 of Poisson(j; rate) Gamma(y; j shape, scale)

The sums run outwards from their largest term (Dunn & Smyth 2005).
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from bayes_psem.families.base import Extra, Family, Params, around
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.numerics.kernel_calls import apply_kernel
from bayes_psem.numerics.tape import differentiate
from bayes_psem.priors import Prior


def _parts(p: Params) -> tuple[Value, Value, Value]:
    """The log rate, the shape and the log scale."""
    below, above, mu, phi = 2 - p["power"].value, p["power"].value - 1, p["mu"].log, p["phi"].log
    return below * mu - phi - ops.log(below), below / above, phi + ops.log(above) + above * mu


def _zero_score(log_rate: Value) -> Value:
    return ops.ndtri_loglog(log_rate)


class Tweedie(Family):
    """Exact zeros and positive amounts, with mean mu and variance phi mu^power."""

    name = "tweedie"
    aliases = ("tw",)
    alternatives: ClassVar[tuple[str, ...]] = ("hurdle_gamma",)
    links = ("log",)
    extras = (
        Extra("phi", prior=Prior("LogNormal", mu=0, sigma=3), precision=-1),
        Extra(
            "power",
            "power",
            Prior("TruncatedNormal", mu=1.5, sigma=0.3, lower=1.01, upper=1.99),
            at_limit="near 2 a gamma fits as well, and near 1 the values are counts",
        ),
    )
    support = "numbers from 0 up"
    mean_range = (0, np.inf)
    atom = 0.0

    def logpdf(self, y: Value, p: Params) -> Value:
        (log_rate, shape, log_scale), log_y = _parts(p), ops.log(ops.where(y > 0, y, p["mu"].value))
        log_x = log_y - log_scale
        terms = apply_kernel("log_wright", log_rate + shape * log_x, shape)
        return ops.where(y > 0, terms - ops.exp(log_x) - log_y, 0.0) - ops.exp(log_rate)

    def score(self, y: Value, p: Params) -> Value:
        (log_rate, shape, log_scale), log_y = _parts(p), ops.log(ops.where(y > 0, y, p["mu"].value))
        above = apply_kernel("compound_score", log_rate, shape, log_y - log_scale)
        return ops.where(y > 0, above, _zero_score(log_rate))

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        z = self.score(y, p)
        lower, upper = around(z)
        return ops.where(y > 0, lower, -ops.FAR), ops.where(y > 0, upper, z)

    def quantile(self, z: Array, p: Params) -> Array:
        """Newton's method in log y, from the quantile of a gamma like the positive part."""
        z, log_rate, shape, log_scale = np.broadcast_arrays(z, *_parts(p))
        found, rows = 0 * (z + log_rate + log_scale), z > _zero_score(log_rate) + 1e-9
        z, log_rate, shape = z[rows], log_rate[rows], shape[rows]
        rate, some = np.exp(log_rate), -np.expm1(-np.exp(log_rate))
        mean = rate * shape / some
        spread = np.maximum(1 + shape + rate * shape - mean, 1.0)
        tail = np.clip(special.ndtr(-z) / some, 1e-300, 1 - 1e-12)
        x = np.log(np.maximum(special.gammainccinv(mean / spread, tail) * spread, 1e-300))
        low, high, going = np.full(len(x), -700.0), np.full(len(x), 700.0), np.arange(len(x))
        for _ in range(80):
            own = log_rate[going], shape[going]
            at, (slope,) = differentiate(
                lambda v, own=own: apply_kernel("compound_score", *own, v[0]),  # type: ignore[misc]
                [x[going]],
            )
            short, here = z[going] - at, x[going]
            low[going[short > 0]], high[going[short < 0]] = here[short > 0], here[short < 0]
            ahead = here + np.clip(short / (slope + 1e-300), -3 - abs(here), 1 + abs(here) / 2)
            inside = (low[going] <= ahead) & (ahead <= high[going])
            x[going] = np.where(inside, ahead, (low[going] + high[going]) / 2)
            if not len(going := going[abs(x[going] - here) > np.where(inside, 1e-5, 1e-9)]):
                break
        found[rows] = np.exp(x + log_scale[rows])
        return found

    def draw(self, p: Params, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        log_rate, each, log_scale = _parts(p)
        count = rng.poisson(np.exp(np.fmin(log_rate, 40)), shape)
        return rng.standard_gamma(count * each) * np.exp(log_scale)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return y >= 0

    def variance(self, p: Params) -> Array:
        return p["phi"].value * p["mu"].value ** p["power"].value

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return y + 0.2 * np.median(y[y > 0])

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return {"mu": -1.0 * (y == 0)}

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        return {"phi": float(np.sum((y - mu) ** 2) / np.sum((mu + y) ** 1.5 / 2)), "power": 1.5}
