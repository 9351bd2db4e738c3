"""Families with an extra probability `zi` of a zero. `mu` is the mean of the other part.

    f(y) = zi [y = 0] + (1 - zi) g(y),  P(Y > y) = (1 - zi) P(other part > y)

g is the other part, `rest`. A count can be 0 in either part (Lambert 1992). A gamma cannot, so
there `zi` is the whole probability of a zero, which makes a hurdle.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from bayes_psem.families.base import Extra, Family, Params
from bayes_psem.families.gamma import Gamma
from bayes_psem.families.negative_binomial import NegativeBinomial
from bayes_psem.families.poisson import Poisson
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_ZI = Extra("zi", "logit", Prior("Beta", alpha=1, beta=1), "the data show no extra zeros")
_NARROW = 3e-4


class _WithZeros(Family):
    rest: ClassVar[Family]
    mean_range = (0, np.inf)

    def score(self, y: Value, p: Params) -> Value:
        # The upper tail is (1 - zi) times the other part's, so their minus logs add.
        own, rest = ops.log_softplus(p["zi"].log_odds), ops.loglog_ndtr(-self.rest.score(y, p))
        return -ops.ndtri_loglog(ops.logaddexp(own, rest))

    def quantile(self, z: Array, p: Params) -> Array:
        tail = special.log_ndtr(-z) - p["zi"].log_rest
        inner = -special.ndtri_exp(np.minimum(tail, -1e-9))
        return np.where(tail < 0, self.rest.quantile(inner, p), 0.0)

    def mean(self, p: Params) -> Array:
        return (1 - p["zi"].value) * p["mu"].value

    def variance(self, p: Params) -> Array:
        return (1 - p["zi"].value) * (self.rest.variance(p) + p["zi"].value * p["mu"].value ** 2)

    def observed_mean(self, y: Array, trials: Array | None) -> Array:
        return np.where(y > 0, y, np.median(y[y > 0]))

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return super().pulls(y, trials) | {"zi": np.where(y > 0, -1.0, 1.0)}

    def start(self, y: Array, mu: Array, trials: Array | None) -> dict[str, float]:
        rest = self.rest.start(y[y > 0], np.broadcast_to(mu, y.shape)[y > 0], None)
        return rest | {"zi": float(np.clip(0.8 * np.mean(y == 0), 0.02, 0.9))}


class ZeroInflatedPoisson(_WithZeros):
    """A zero with probability zi, and otherwise Poisson."""

    name = "zero_inflated_poisson"
    alternatives: ClassVar[tuple[str, ...]] = ("zero_inflated_negative_binomial",)
    aliases: ClassVar[tuple[str, ...]] = ("zip", "zi_poisson")
    rest: ClassVar[Family] = Poisson()
    links, support, discrete = Poisson.links, Poisson.support, True
    slivers = True
    extras: tuple[Extra, ...] = (_ZI,)

    def logpdf(self, y: Value, p: Params) -> Value:
        counted = p["zi"].log_rest + self.rest.logpdf(y, p)
        return ops.where(y > 0.5, counted, ops.logaddexp(p["zi"].log, counted))

    def supports(self, y: Array, trials: Array | None) -> Array:
        return self.rest.supports(y, trials)


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """A zero with probability zi, and otherwise negative binomial."""

    name = "zero_inflated_negative_binomial"
    alternatives: ClassVar[tuple[str, ...]] = ()
    aliases = ("zinb", "zero_inflated_negbinomial")
    rest = NegativeBinomial()
    extras = (*NegativeBinomial.extras, _ZI)


class HurdleGamma(_WithZeros):
    """A zero with probability zi, and otherwise gamma."""

    name = "hurdle_gamma"
    aliases = ("zi_gamma",)
    rest = Gamma()
    links, extras, support, atom = Gamma.links, (*Gamma.extras, _ZI), "numbers from 0 up", 0.0

    def logpdf(self, y: Value, p: Params) -> Value:
        positive = p["zi"].log_rest + self.rest.logpdf(ops.where(y > 0, y, 1.0), p)
        return ops.where(y > 0, positive, p["zi"].log)

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        """A positive value gets a sliver around its score, so that all rows are of one form."""
        z = self.score(ops.where(y > 0, y, p["mu"].value), p)
        lower = ops.where(y > 0, z - _NARROW, -ops.FAR)
        return lower, ops.where(y > 0, z + _NARROW, p["zi"].score)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return y >= 0

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        silent = np.where(y > 0, 0.0, np.nan)
        names = ["mu", *(extra.name for extra in self.rest.extras)]
        return super().pulls(y, trials) | dict.fromkeys(names, silent)
