"""Copulas for two variables, one class each, written on normal scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayes_psem.families.base import Extra
from bayes_psem.numerics import Array, Value, ops
from bayes_psem.priors import Prior

_EDGE = 35.0
"""Past this score a probability is no longer a float, so scores are held here."""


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

    @abstractmethod
    def tau(self, theta: Array) -> Array:
        """Kendall's tau."""

    @abstractmethod
    def start(self, tau: float) -> tuple[float, ...]:
        """Rough parameters for a Kendall's tau."""


class Normal(PairFamily):
    """No tail dependence."""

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
    """Dependence in both tails, the stronger the smaller nu is."""

    parameters = (
        *Normal.parameters,
        Extra(
            "nu",
            "df",
            Prior("TruncatedNormal", mu=2, sigma=20, lower=2, upper=200),
            at_limit="the data do not settle the tails' weight; at 200 the copula is Gaussian",
        ),
    )

    def _parts(self, y: Value, x: Value, rho: Value, nu: Value) -> tuple[Value, Value, Value]:
        s, t = (ops.student_quantile(nu, ops.clip(z, _EDGE)) for z in (x, y))
        scale = ops.sqrt((nu + s * s) * (1 - rho * rho) / (nu + 1))
        return t, (t - rho * s) / scale, scale

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        t, given, scale = self._parts(y, x, *theta)
        return ops.log_student(theta[1] + 1, given) - ops.log(scale) - ops.log_student(theta[1], t)

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        return ops.student_score(theta[1] + 1, self._parts(y, x, *theta)[1])

    def start(self, tau: float) -> tuple[float, ...]:
        return (*super().start(tau), 8.0)


def _minus_log(z: Value) -> Value:
    return -ops.log_ndtr(ops.clip(z, _EDGE))


def _score(minus_log: Value) -> Value:
    return ops.ndtri_exp(-minus_log - 1e-300)


_NO_DEPENDENCE = "the pair shows no dependence of this copula's sign; try another rotation"


class Clayton(PairFamily):
    """Dependence in the lower tail."""

    parameters = (Extra("theta", "log", Prior("Exponential", lam=0.4), _NO_DEPENDENCE),)
    one_sided = True

    def _rise(self, a: Value, b: Value, theta: Value) -> Value:
        """log(1 + u^theta (v^-theta - 1)), for a = -log u and b = -log v."""
        return ops.softplus(theta * (b - a) + ops.log1mexp(-theta * b))

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        a, b, t = _minus_log(x), _minus_log(y), theta[0]
        return ops.log1p(t) + (1 + t) * b - t * a - (2 + 1 / t) * self._rise(a, b, t)

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        return _score((1 + 1 / theta[0]) * self._rise(_minus_log(x), _minus_log(y), theta[0]))

    def tau(self, theta: Array) -> Array:
        return theta / (theta + 2)

    def start(self, tau: float) -> tuple[float, ...]:
        return (2 * max(tau, 0.05) / (1 - max(tau, 0.05)),)


class Gumbel(PairFamily):
    """Dependence in the upper tail."""

    parameters = (
        Extra(
            "theta", "log_above_1", Prior("TruncatedNormal", mu=1, sigma=2, lower=1), _NO_DEPENDENCE
        ),
    )
    independence = 1.0
    one_sided = True

    def _rise(self, a: Value, b: Value, theta: Value) -> Value:
        """log((a^theta + b^theta)^(1 / theta) / a), for a = -log u and b = -log v."""
        return ops.softplus(theta * (ops.log(b) - ops.log(a))) / theta

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        a, b, t = _minus_log(x), _minus_log(y), theta[0]
        log_total = ops.log(a) + self._rise(a, b, t)
        total = ops.exp(log_total)
        powers = (t - 1) * (ops.log(a) + ops.log(b)) + (1 - 2 * t) * log_total
        return a + b - total + powers + ops.log(total + (t - 1))

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        a = _minus_log(x)
        rise = self._rise(a, _minus_log(y), theta[0])
        return _score(a * ops.expm1(rise) + (theta[0] - 1) * rise)

    def tau(self, theta: Array) -> Array:
        return 1 - 1 / theta

    def start(self, tau: float) -> tuple[float, ...]:
        return (1 / (1 - max(tau, 0.05)),)


class Frank(PairFamily):
    """Dependence of either sign, weaker in the tails than the Gaussian copula's."""

    parameters = (Extra("theta", "identity", Prior("Normal", mu=0, sigma=8)),)

    def _parts(self, y: Value, x: Value, theta: Value) -> tuple[Value, Value, Value, Value]:
        t = theta + ops.where(ops.absolute(theta) < 1e-7, 2e-7, 0.0)
        u, v, rest = (ops.exp(-_minus_log(z)) for z in (x, y, -y))
        below, above = (ops.log(ops.absolute(ops.expm1(-t * w))) for w in (v, rest))
        return t, t * (u - v), below, ops.softplus(t * (u - v) + above - below)

    def log_density(self, x: Value, y: Value, *theta: Value) -> Value:
        t, gap, below, rise = self._parts(y, x, theta[0])
        return ops.log(-t * ops.expm1(-t)) + gap - 2 * (below + rise)

    def conditional(self, y: Value, x: Value, *theta: Value) -> Value:
        return _score(self._parts(y, x, theta[0])[3])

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

    def solve_second(self, first: Array, given: Array, theta: Sequence[Value]) -> Array:
        """The inverse of `second_given`, by Newton's method kept inside a bracket."""
        z = given + 0 * first
        low, high = np.full(z.shape, -_EDGE), np.full(z.shape, _EDGE)
        for _ in range(80):
            value = self.second_given(first, z, theta)
            if not np.any(np.abs(value - given) > 1e-9):
                break
            low, high = np.where(value < given, z, low), np.where(value < given, high, z)
            slope = np.exp(self.log_density(first, z, theta) + 0.5 * (value**2 - z**2))
            newton = z - (value - given) / slope
            z = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return z
