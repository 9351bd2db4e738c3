"""Families with an extra probability `zi` of a zero. `mu` is the mean of the other part.

    f(y) = zi [y = 0] + (1 - zi) g(y),  P(Y > y) = (1 - zi) P(other part > y)

g is the other part, `rest`. A count can be 0 in either part (Lambert 1992). A gamma or a beta
cannot, so there `zi` is the whole probability of a zero, which makes a hurdle. A hurdle count's
other part is g(y) / (1 - g(0)), and `mu` is the mean of g before its zeros are cut (Mullahy 1986).
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import special

from bayes_psem.families.base import Extra, Family, Params, around
from bayes_psem.families.beta import Beta
from bayes_psem.families.compound import Compound, Quantile
from bayes_psem.families.gamma import Gamma
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.families.negative_binomial import NegativeBinomial
from bayes_psem.families.poisson import Poisson
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_ZI = Extra("zi", "logit", Prior("Beta", alpha=1, beta=1), "the data show no extra zeros")


class _WithZeros(Compound):
    mean_range = (0, np.inf)

    def score(self, y: Value, p: Params) -> Value:
        # The upper tail is (1 - zi) times the other part's, so their minus logs add.
        own, rest = ops.log_softplus(p["zi"].log_odds), ops.loglog_ndtr(-self.rest.score(y, p))
        return -ops.ndtri_loglog(ops.logaddexp(own, rest))

    def quantile_by(self, of_rest: Quantile, z: Array, p: Params) -> Array:
        tail = special.log_ndtr(-z) - p["zi"].log_rest
        inner = -special.ndtri_exp(np.minimum(tail, -1e-9)) * (tail < 0)
        return np.where(tail < 0, of_rest(self.rest, inner, p), 0.0)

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
    aliases: ClassVar[tuple[str, ...]] = ("zi_gamma",)
    rest: ClassVar[Family] = Gamma()
    links: ClassVar[tuple[str, ...]] = Gamma.links
    extras: tuple[Extra, ...] = (*Gamma.extras, _ZI)
    support, atom = "numbers from 0 up", 0.0

    def logpdf(self, y: Value, p: Params) -> Value:
        positive = p["zi"].log_rest + self.rest.logpdf(ops.where(y > 0, y, 0.5), p)
        return ops.where(y > 0, positive, p["zi"].log)

    def score(self, y: Value, p: Params) -> Value:
        return ops.where(
            y > 0, super().score(ops.where(y > 0, y, self._typical(p)), p), p["zi"].score
        )

    def _typical(self, p: Params) -> Value:
        return p["mu"].value

    def interval(self, y: Value, p: Params) -> tuple[Value, Value]:
        lower, upper = around(z := self.score(y, p))
        return ops.where(y > 0, lower, -ops.FAR), ops.where(y > 0, upper, z)

    def supports(self, y: Array, trials: Array | None) -> Array:
        return (y == 0) | self.rest.supports(y, trials)

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        return super().pulls(y, trials) | _silent_zeros(self.rest, y)


def _silent_zeros(rest: Family, y: Array) -> dict[str, Array]:
    """At a hurdle, a zero says nothing of the other part."""
    names = ["mu", *(extra.name for extra in rest.extras)]
    return dict.fromkeys(names, np.where(y > 0, 0.0, np.nan))


class ZeroInflatedBeta(HurdleGamma):
    """A zero with probability zi, and otherwise beta."""

    name = "zero_inflated_beta"
    aliases = ("zi_beta", "hurdle_beta")
    rest = Beta()
    links, extras, mean_range = Beta.links, (*Beta.extras, _ZI), (0, 1)
    support = "proportions from 0 up to, but not including, 1"

    def _typical(self, p: Params) -> Value:
        return 0.5


class HurdlePoisson(ZeroInflatedPoisson):
    """A zero with probability zi, and otherwise a Poisson count that cannot be zero."""

    name = "hurdle_poisson"
    aliases: ClassVar[tuple[str, ...]] = ()
    alternatives: ClassVar[tuple[str, ...]] = ("hurdle_negative_binomial",)

    def _log_some(self, p: Params) -> Value:
        """The log probability that the other part, were it not cut, would be above zero."""
        if ops.never(low := p["mu"].log < -40):
            return ops.log1mexp(self.rest.logpdf(0.0, p))
        safe = Linked(LINKS["log"], ops.where(low, 0.0, p["mu"].log))
        return ops.where(low, p["mu"].log, ops.log1mexp(self.rest.logpdf(0.0, {**p, "mu": safe})))

    def logpdf(self, y: Value, p: Params) -> Value:
        positive = p["zi"].log_rest + self.rest.logpdf(y, p) - self._log_some(p)
        return ops.where(y > 0.5, positive, p["zi"].log)

    def score(self, y: Value, p: Params) -> Value:
        further = ops.at_most(ops.log_ndtr(-self.rest.score(y, p)) - self._log_some(p), 0.0)
        above = -ops.ndtri_exp(p["zi"].log_rest + further)
        return ops.where(y > 0.5, above, p["zi"].score)

    def quantile_by(self, of_rest: Quantile, z: Array, p: Params) -> Array:
        tail = special.log_ndtr(-z) - p["zi"].log_rest
        inner = -special.ndtri_exp(np.minimum(tail, -1e-9) + self._log_some(p))
        return np.where(tail < 0, np.maximum(of_rest(self.rest, inner, p), 1), 0.0)

    def mean(self, p: Params) -> Array:
        return np.exp(p["zi"].log_rest + p["mu"].log - self._log_some(p))

    def variance(self, p: Params) -> Array:
        mean, mu = self.mean(p), np.maximum(p["mu"].value, 1e-300)
        return np.maximum(mean * (np.maximum(self.rest.variance(p) / mu, 1) + mu - mean), 0.0)

    def pulls(self, y: Array, trials: Array | None) -> dict[str, Array]:
        silent = _silent_zeros(self.rest, y)
        return super().pulls(y, trials) | silent | {"mu": silent["mu"] - (y == 1)}


class HurdleNegativeBinomial(HurdlePoisson):
    """The same with a negative binomial count."""

    name = "hurdle_negative_binomial"
    aliases = ("hurdle_negbinomial", "hurdle_nbinom2")
    alternatives: ClassVar[tuple[str, ...]] = ()
    rest = NegativeBinomial()
    extras = (*NegativeBinomial.extras, _ZI)
