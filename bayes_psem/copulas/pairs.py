"""Copulas for two variables, one class each, written on normal scores.

For a copula C(u, v) with parameters `theta`, at the scores x and y of u = Phi(x) and v = Phi(y):

    log_density = log(d²C / du dv),  conditional = inv(Phi)(dC / du)

The families are as in Nelsen (2006) and Joe (2014), and each class gives its own C.

Past a score of 38 a probability is no longer a float. So u and v appear only as log u or
log(-log u), and Student's quantiles only as angles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.families.student import DEGREES_OF_FREEDOM
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_CERTAIN = 20.0
"""Past this score a probability is 1, for a formula that needs nothing of its complement."""
_TINY = 1e-300


class PairFamily(ABC):
    """An exchangeable copula. Its first parameter sets the strength of the dependence."""

    parameters: ClassVar[tuple[Extra, ...]]
    independence: ClassVar[float] = 0.0
    """The first parameter's value when there is no dependence."""
    one_sided: ClassVar[bool] = False

    @abstractmethod
    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        """The copula's log density at two scores."""

    @abstractmethod
    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        """The score of y's distribution given x."""

    def conditional_interval(
        self, lower: Value, upper: Value, x: Value, *theta: Value
    ) -> tuple[Value, Value, Value]:
        """An interval of y's scores given x, and the log of the share of it that counts.

        The share is 1, unless the interval became too narrow to compute with and was widened.
        """
        return self.conditional(lower, x, *theta), self.conditional(upper, x, *theta), 0.0

    @abstractmethod
    def tau(self, theta: Array) -> Array:
        """Kendall's tau."""

    @abstractmethod
    def start(self, tau: float) -> tuple[float, ...]:
        """Rough parameters for a Kendall's tau."""


class Normal(PairFamily):
    """No tail dependence: the scores x and y are bivariate normal, with the correlation rho."""

    parameters: ClassVar[tuple[Extra, ...]] = (Extra("rho", "atanh", Prior("LKJ", eta=2)),)

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        given = self.conditional(y, x, *theta)
        return 0.5 * (y * y - given * given - ops.log1p(-theta[0] * theta[0]))

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        return (y - theta[0] * x) / ops.sqrt(1 - theta[0] * theta[0])

    def tau(self, theta: Array) -> Array:
        return 2 / np.pi * np.arcsin(theta)

    def start(self, tau: float) -> tuple[float, ...]:
        return (float(np.sin(np.pi / 2 * tau)),)


class Student(Normal):
    """Dependence in both tails, the stronger the smaller nu is.

    With quantiles sqrt(nu) sinh(p) for x and sqrt(nu) sinh(q) for y, y given x is Student's on
    nu + 1 degrees at the angle r: sinh(r) = (sinh(q) - rho sinh(p)) / (cosh(p) sqrt(1 - rho^2)).
    """

    _limit = "the data do not settle the tails' weight; at 200 the copula is Gaussian"
    parameters = (*Normal.parameters, replace(DEGREES_OF_FREEDOM, at_limit=_limit))

    def _given(self, q: Value, p: Value, rho: Value) -> Value:
        """The angle r. Where sinh(r) would overflow, r rises one for one with its log."""
        log_ratio = ops.log_cosh(q) - ops.log_cosh(p)
        held, side = ops.at_most(log_ratio, 100.0), ops.tanh(q)
        sinh = (side * ops.exp(held) - rho * ops.tanh(p)) / ops.sqrt(1 - rho * rho)
        return ops.arcsinh(sinh) + side * (log_ratio - held)

    def _score(self, r: Value, nu: Value) -> Value:
        return ops.beta_score((nu + 1) / 2, (nu + 1) / 2, 2 * r)

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        rho, nu = theta
        p, q = ops.student_angle(nu, x), ops.student_angle(nu, y)
        constant = -2 * ops.log_rising(nu / 2, 0.5) - 0.5 * ops.log1p(-rho * rho)
        given = (nu + 2) * ops.log_cosh(self._given(q, p, rho))
        return constant + (nu + 1) * ops.log_cosh(q) - ops.log_cosh(p) - given

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        rho, nu = theta
        return self._score(self._given(ops.student_angle(nu, y), ops.student_angle(nu, x), rho), nu)

    def conditional_interval(
        self, lower: Value, upper: Value, x: Value, *theta: Value
    ) -> tuple[Value, Value, Value]:
        # Given a far x, y is so widely spread that all ordinary values share one angle.
        rho, nu = theta
        p, *ends = (ops.student_angle(nu, z) for z in (x, lower, upper))
        low, high = (self._given(q, p, rho) for q in ends)
        log_share: Value = 0.0
        if not ops.never(narrow := high - low < ops.SLIVER):
            logs = [ops.log_cosh(q) for q in ends]
            top = ops.where(logs[0] > logs[1], *logs)
            sinh = [ops.tanh(q) * ops.exp(log - top) for q, log in zip(ends, logs, strict=True)]
            log_rise = top + ops.log(ops.at_least(sinh[1] - sinh[0], 1e-100))
            log_run = ops.log_cosh(p) + ops.log_cosh((low + high) / 2) + 0.5 * ops.log1p(-rho * rho)
            log_share = ops.where(narrow, log_rise - log_run - float(np.log(ops.SLIVER)), 0.0)
            low, high = ops.widened(low, high)
        return self._score(low, nu), self._score(high, nu), log_share

    def start(self, tau: float) -> tuple[float, ...]:
        return (*super().start(tau), 8.0)


def _minus_log(z: Value) -> Value:
    return -ops.log_ndtr(ops.at_most(z, _CERTAIN))


_NO_DEPENDENCE = "the pair shows no dependence of this copula's sign; try another rotation"


class Clayton(PairFamily):
    """Dependence in the lower tail: C = (u^-theta + v^-theta - 1)^(-1 / theta)."""

    parameters = (Extra("theta", "log", Prior("Exponential", lam=0.4), _NO_DEPENDENCE),)
    one_sided = True

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        a, b, t = _minus_log(x), _minus_log(y), theta[0]
        rise = ops.softplus(t * (b - a) + ops.log1mexp(-t * b))  # log(1 + u^t (v^-t - 1))
        return ops.log1p(t) + (1 + t) * b - t * a - (2 + 1 / t) * rise

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        a, log_b, t = _minus_log(x), ops.loglog_ndtr(y), theta[0]
        log_rise = ops.log_softplus(t * (ops.exp(log_b) - a) + ops.log_cloglog(ops.log(t) + log_b))
        return ops.ndtri_loglog(ops.log1p(1 / t) + log_rise)

    def tau(self, theta: Array) -> Array:
        return theta / (theta + 2)

    def start(self, tau: float) -> tuple[float, ...]:
        return (2 * max(tau, 0.05) / (1 - max(tau, 0.05)),)


class Gumbel(PairFamily):
    """Dependence in the upper tail: -log C = (a^theta + b^theta)^(1 / theta).

    Here a = -log u and b = -log v, and `rise` is log(-log C / a).
    """

    _prior = Prior("TruncatedNormal", mu=1, sigma=2, lower=1)
    parameters = (Extra("theta", "log_above_1", _prior, _NO_DEPENDENCE),)
    independence = 1.0
    one_sided = True

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        log_a, log_b, t = ops.loglog_ndtr(x), ops.loglog_ndtr(y), theta[0]
        log_total = log_a + ops.softplus(t * (log_b - log_a)) / t
        total = ops.exp(log_total)
        powers = (t - 1) * (log_a + log_b) + (1 - 2 * t) * log_total
        margins = ops.exp(log_a) + ops.exp(log_b)
        return margins - total + powers + ops.log(total + ops.at_least(t - 1, _TINY))

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        # Minus the log of the probability is a (exp(rise) - 1) + (theta - 1) rise.
        log_a, t = ops.loglog_ndtr(x), theta[0]
        log_rise = ops.log_softplus(t * (ops.loglog_ndtr(y) - log_a)) - ops.log(t)
        first = log_a + ops.exp(log_rise) + ops.log_cloglog(log_rise)
        second = ops.log(ops.at_least(t - 1, _TINY)) + log_rise
        return ops.ndtri_loglog(ops.logaddexp(first, second))

    def tau(self, theta: Array) -> Array:
        return 1 - 1 / theta

    def start(self, tau: float) -> tuple[float, ...]:
        return (1 / (1 - max(tau, 0.05)),)


class Frank(PairFamily):
    """Dependence of either sign, weaker in the tails than the Gaussian copula's.

    C = -log(1 + (exp(-theta u) - 1) (exp(-theta v) - 1) / (exp(-theta) - 1)) / theta.
    """

    parameters = (Extra("theta", "identity", Prior("Normal", mu=0, sigma=8)),)

    def _parts(self, y: Value, x: Value, theta: Value) -> tuple[Value, Value, Value, Value]:
        """theta off zero, theta (u - v), and log|exp(-theta w) - 1| for w = v and w = 1 - v."""
        t = theta + ops.where(ops.absolute(theta) < 1e-7, 2e-7, 0.0)
        sides, shares = [], []
        for log_w in (ops.log_ndtr(y), ops.log_ndtr(-y)):
            held = ops.at_least(log_w, -100.0)
            shares.append(ops.exp(held))
            side = ops.log(ops.absolute(ops.expm1(-t * shares[-1])))
            sides.append(side if held is log_w else side + (log_w - held))
        return t, t * (ops.exp(ops.log_ndtr(x)) - shares[0]), sides[0], sides[1]

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        t, gap, below, above = self._parts(y, x, theta[0])
        return ops.log(-t * ops.expm1(-t)) + gap - 2 * ops.logaddexp(below, gap + above)

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        _, gap, below, above = self._parts(y, x, theta[0])
        return ops.logit_score(below - gap - above)

    def tau(self, theta: Array) -> Array:
        size = np.maximum(np.abs(theta), 1e-3)
        nodes, weights = np.polynomial.legendre.leggauss(40)
        top = np.minimum(size, 40)
        t = np.multiply.outer(top, (nodes + 1) / 2)
        debye = (t / np.expm1(t)) @ weights * top / (2 * size)
        return theta / size * (1 - 4 * (1 - debye) / size)

    def start(self, tau: float) -> tuple[float, ...]:
        return (float(np.copysign(max(abs(tau), 0.02), tau)) * (9 + 3 * tau**2 / (1 - abs(tau))),)


PAIR_FAMILIES: dict[str, PairFamily] = {
    "gaussian": Normal(),
    "student": Student(),
    "clayton": Clayton(),
    "gumbel": Gumbel(),
    "frank": Frank(),
}


def oriented(ends: Sequence[Value], sign: int) -> tuple[Value, Value]:
    """An interval of scores, reversed if `sign` is -1."""
    return (ends[0], ends[1]) if sign > 0 else (-ends[1], -ends[0])


@dataclass(frozen=True)
class PairCopula:
    """A family, rotated: by 90 reverses the first variable, by 270 the second, by 180 both."""

    name: str = "gaussian"
    rotation: int = 0

    @property
    def family(self) -> PairFamily:
        """The unrotated copula."""
        return PAIR_FAMILIES[self.name]

    @property
    def signs(self) -> tuple[int, int]:
        """What each variable's score is multiplied by."""
        return -1 if self.rotation in (90, 180) else 1, -1 if self.rotation in (180, 270) else 1

    @property
    def sign(self) -> int:
        """-1 if the rotation reverses the dependence."""
        return self.signs[0] * self.signs[1]

    def swapped(self) -> PairCopula:
        """The same copula with its variables in the other order."""
        return PairCopula(self.name, -self.rotation % 360)

    def log_density(self, first: Value, second: Value, theta: Sequence[Value]) -> Value:
        """The log density at two scores."""
        return self.family.log_density(self.signs[0] * first, self.signs[1] * second, *theta)

    def second_given(self, first: Value, second: Value, theta: Sequence[Value]) -> Value:
        """The score of the second variable given the first."""
        a, b = self.signs
        return b * self.family.conditional(b * second, a * first, *theta)

    def interval_given(
        self, first: Value, ends: tuple[Value, Value], theta: Sequence[Value]
    ) -> tuple[tuple[Value, Value], Value]:
        """The second variable's interval given the first, and the log of the share that counts."""
        a, b = self.signs
        lower, upper = oriented(ends, b)
        *given, log_share = self.family.conditional_interval(lower, upper, a * first, *theta)
        return oriented(given, b), log_share

    def solve_second(self, first: Array, given: Array, theta: Sequence[Value]) -> Array:
        """The inverse of `second_given`, by Newton's method kept inside a bracket."""
        z = given + 0 * first
        high = 35 + np.abs(first) + np.abs(z)
        low = -high
        for _ in range(80):
            value = self.second_given(first, z, theta)
            if not np.any(np.abs(value - given) > 1e-9):
                break
            low, high = np.where(value < given, z, low), np.where(value < given, high, z)
            slope = np.exp(self.log_density(first, z, theta) + 0.5 * (value**2 - z**2))
            newton = z - (value - given) / slope
            z = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return z
