"""Proportions that reach 0 and 1: the ordered beta of Kubinec (2023), as glmmTMB's `ordbeta`.

    P(0) = expit(c - eta),  P(1) = expit(eta - c - width),  c = logit(zero)

and otherwise the value is beta, with mean expit(eta) and precision phi. So one predictor moves all
three parts. `zero` is the probability of a 0 where that predictor is 0.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayes_psem.families.base import Extra, Params, around
from bayes_psem.families.beta import Beta
from bayes_psem.families.compound import Compound, Quantile
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_BETA = Beta()


def _odds(p: Params) -> tuple[Value, Value]:
    """The log odds of a 0, and of a 1."""
    none = p["zero"].log_odds - p["mu"].eta
    return none, -none - p["width"].value


def _logs(p: Params) -> tuple[Value, Value, Value]:
    """The log probabilities of a 0, of a value between, and of a 1."""
    none, whole = _odds(p)
    between = ops.log1mexp(-p["width"].value) - ops.softplus(none) - ops.softplus(whole)
    return -ops.softplus(-none), between, -ops.softplus(-whole)


def _shares(p: Params) -> tuple[Array, Array, Array]:
    """The same probabilities themselves, for plain numbers."""
    none, whole = (np.exp(np.minimum(odds, 700.0)) for odds in _odds(p))
    some, less = 1 / (1 + none), 1 / (1 + whole)
    return none * some, -np.expm1(-p["width"].value) * some * less, whole * less


def _inside(y: Value) -> Value:
    return ops.where(y > 0, ops.where(y < 1, y, 0.5), 0.5)


class OrderedBeta(Compound):
    """0, 1 or a beta value between them."""

    name = "ordered_beta"
    rest = _BETA
    aliases = ("ordbeta",)
    links = ("logit",)
    extras = (
        *Beta.extras,
        Extra("zero", "logit", Prior("Beta", alpha=1, beta=1), "the data have no zeros"),
        Extra("width", "log", Prior("LogNormal", mu=1.2, sigma=0.8), "the data lack zeros or ones"),
    )
    support = "proportions from 0 to 1"
    mean_range = (0, 1)
    atom = 0.0

    @property
    def atoms(self) -> tuple[float, ...]:
        return 0.0, 1.0

    def logpdf(self, y: Value, p: Params) -> Value:
        none, between, whole = _logs(p)
        return ops.where(
            y > 0, ops.where(y < 1, between + _BETA.logpdf(_inside(y), p), whole), none
        )

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        (none, between, whole), z = _logs(p), _BETA.score(_inside(y), p)
        below = ops.logaddexp(none, between + ops.log_ndtr(z))
        above = ops.logaddexp(whole, between + ops.log_ndtr(-z))
        lower, upper = around(ops.logit_score(below - above))
        first, last = map(ops.logit_score, _odds(p))
        return (
            ops.where(y > 0, ops.where(y < 1, lower, -last), -ops.FAR),
            ops.where(y > 0, ops.where(y < 1, upper, ops.FAR), first),
        )

    def score(self, y: Value, p: Params) -> Value:
        lower, upper = self.interval(y, p)
        return ops.where(y > 0, ops.where(y < 1, (lower + upper) / 2, upper), upper)

    def quantile_by(self, of_rest: Quantile, z: Array, p: Params) -> Array:
        none, between, whole = _shares(p)
        share = np.clip((special.ndtr(z) - none) / between, 1e-16, 1 - 1e-16)
        low, high = special.ndtr(z) <= none, special.ndtr(-z) < whole
        inside = of_rest(_BETA, np.where(low | high, 0.0, special.ndtri(share)), p)
        return np.where(low, 0.0, np.where(high, 1.0, inside))

    def supports(self, y: Array, trials: Array | None) -> Array:
        return (y >= 0) & (y <= 1)

    def mean(self, p: Params) -> Array:
        _, between, whole = _shares(p)
        return whole + between * p["mu"].value

    def variance(self, p: Params) -> Array:
        _, between, whole = _shares(p)
        square = whole + between * (_BETA.variance(p) + p["mu"].value ** 2)
        return np.maximum(square - self.mean(p) ** 2, 0.0)

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return np.clip(y, 0.03, 0.97)

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        ends = 1.0 * (y == 1) - (y == 0)
        return {"mu": ends, "phi": np.where(ends == 0, 0.0, np.nan)}

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        none, whole = special.logit(np.clip([np.mean(y == 0), np.mean(y == 1)], 0.01, 0.49))
        zero = special.expit(none + np.mean(special.logit(mu)))
        return _BETA.start(y, mu, None) | {"zero": float(zero), "width": max(-none - whole, 0.5)}
