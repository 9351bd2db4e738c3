"""`Prior`: a distribution under PyMC's names, usable without PyMC."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Real
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from bayes_psem.errors import SpecError, listed, suggest

INF = math.inf
ROOT_2PI = math.sqrt(2 * math.pi)


class _Kind(NamedTuple):
    defaults: dict[str, float | None]  # None marks an argument that must be given
    support: Callable[..., tuple[float, float]]
    scipy: Callable[..., Any]


def _folded(stats: ModuleType, nu: float, sigma: float) -> SimpleNamespace:
    return SimpleNamespace(ppf=lambda q: sigma * stats.t.ppf((1 + q) / 2, nu))


def _real(**_: float) -> tuple[float, float]:
    return -INF, INF


def _positive(**_: float) -> tuple[float, float]:
    return 0, INF


def _bounded(lower: float, upper: float, **_: float) -> tuple[float, float]:
    return lower, upper


_KINDS = {
    "Normal": _Kind({"mu": 0, "sigma": 1}, _real, lambda s, mu, sigma: s.norm(mu, sigma)),
    "StudentT": _Kind(
        {"nu": None, "mu": 0, "sigma": 1}, _real, lambda s, nu, mu, sigma: s.t(nu, mu, sigma)
    ),
    "Cauchy": _Kind(
        {"alpha": None, "beta": None}, _real, lambda s, alpha, beta: s.cauchy(alpha, beta)
    ),
    "Laplace": _Kind({"mu": None, "b": None}, _real, lambda s, mu, b: s.laplace(mu, b)),
    "Logistic": _Kind({"mu": 0, "s": 1}, _real, lambda stats, mu, s: stats.logistic(mu, s)),
    "HalfNormal": _Kind({"sigma": 1}, _positive, lambda s, sigma: s.halfnorm(0, sigma)),
    "HalfStudentT": _Kind({"nu": None, "sigma": 1}, _positive, _folded),
    "HalfCauchy": _Kind({"beta": None}, _positive, lambda s, beta: s.halfcauchy(0, beta)),
    "Exponential": _Kind({"lam": 1}, _positive, lambda s, lam: s.expon(0, 1 / lam)),
    "Gamma": _Kind(
        {"alpha": None, "beta": None}, _positive, lambda s, alpha, beta: s.gamma(alpha, 0, 1 / beta)
    ),
    "InverseGamma": _Kind(
        {"alpha": None, "beta": None}, _positive, lambda s, alpha, beta: s.invgamma(alpha, 0, beta)
    ),
    "LogNormal": _Kind(
        {"mu": 0, "sigma": 1}, _positive, lambda s, mu, sigma: s.lognorm(sigma, 0, math.exp(mu))
    ),
    "Beta": _Kind(
        {"alpha": None, "beta": None},
        lambda **_: (0, 1),
        lambda s, alpha, beta: s.beta(alpha, beta),
    ),
    "Uniform": _Kind(
        {"lower": 0, "upper": 1}, _bounded, lambda s, lower, upper: s.uniform(lower, upper - lower)
    ),
    "TruncatedNormal": _Kind(
        {"mu": 0, "sigma": 1, "lower": -INF, "upper": INF},
        _bounded,
        lambda s, mu, sigma, lower, upper: s.truncnorm(
            (lower - mu) / sigma, (upper - mu) / sigma, mu, sigma
        ),
    ),
    "LKJ": _Kind({"eta": 2}, lambda **_: (-1, 1), lambda s, eta: s.beta(eta, eta, -1, 2)),
}


class Prior:
    """A prior distribution, with PyMC's name and arguments, on the parameter's own scale.

    Parameters
    ----------
    name : str
        One of the distributions below.
    **arguments : float
        Its arguments, by name. Those with no default below must be given.

        - Any number: ``Normal(mu=0, sigma=1)``, ``StudentT(nu, mu=0, sigma=1)``,
          ``Cauchy(alpha, beta)``, ``Laplace(mu, b)``, ``Logistic(mu=0, s=1)``.
        - Above 0: ``HalfNormal(sigma=1)``, ``HalfStudentT(nu, sigma=1)``, ``HalfCauchy(beta)``,
          ``Exponential(lam=1)``, ``Gamma(alpha, beta)``, ``InverseGamma(alpha, beta)``,
          ``LogNormal(mu=0, sigma=1)``. The gamma's ``beta`` is a rate.
        - Between bounds: ``Beta(alpha, beta)``, ``Uniform(lower=0, upper=1)``,
          ``TruncatedNormal(mu=0, sigma=1, lower=-inf, upper=inf)``.
        - A correlation r: ``LKJ(eta=2)``, with a density in proportion to (1 - r²)^(eta - 1).

    Attributes
    ----------
    name : str
        The distribution.
    arguments : dict of str to float
        All its arguments, with the defaults filled in.
    support : (float, float)
        The lowest and the highest value that it allows.

    Raises
    ------
    SpecError
        If the name or an argument is unknown, or an argument is missing or out of range.

    Examples
    --------
    >>> import bayes_psem as bp
    >>> prior = bp.Prior("Normal", sigma=0.5)
    >>> prior
    Normal(mu=0, sigma=0.5)
    >>> round(float(prior.quantile(0.975)), 2)
    0.98
    """

    def __init__(self, name: str, **arguments: float) -> None:
        if not isinstance(name, str) or name not in _KINDS:
            raise SpecError(f"No prior {name!r}. {suggest(str(name), _KINDS)}")
        self.name = name
        given = _KINDS[name].defaults | arguments
        self.arguments: dict[str, float] = {}
        for key, value in given.items():
            if key not in _KINDS[name].defaults:
                raise SpecError(f"{name} takes {listed(_KINDS[name].defaults)}, not '{key}'.")
            open_end = name == "TruncatedNormal" and key in ("lower", "upper")
            if not isinstance(value, Real) or not (math.isfinite(value) or open_end):
                raise SpecError(f"{name} needs a finite number for '{key}'.")
            location = key in ("mu", "lower", "upper") or (name, key) == ("Cauchy", "alpha")
            if not location and value <= 0:
                raise SpecError(f"'{key}' of {name} must be above 0, not {value}.")
            self.arguments[key] = float(value)
        self.support = _KINDS[name].support(**self.arguments)
        if not self.support[0] < self.support[1]:
            raise SpecError(f"'lower' of {name} must be below 'upper'.")

    @cached_property
    def _scipy(self) -> Any:
        from scipy import stats

        return _KINDS[self.name].scipy(stats, **self.arguments)

    def logpdf(self, x: float | np.ndarray) -> Any:
        """Compute the log density.

        Parameters
        ----------
        x : float or numpy.ndarray
            Values of the parameter.

        Returns
        -------
        float or numpy.ndarray
            The log density at each, which is ``-inf`` outside `support`.
        """
        # The defaults are written out, because SciPy takes a millisecond to set each one up.
        a = self.arguments
        if self.name == "Normal":
            return -0.5 * ((x - a["mu"]) / a["sigma"]) ** 2 - math.log(a["sigma"] * ROOT_2PI)
        if self.name == "HalfStudentT":
            nu, sigma = a["nu"], a["sigma"]
            top = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)
            constant = top + math.log(2 / (sigma * math.sqrt(nu * math.pi)))
            return np.where(x < 0, -INF, constant - (nu + 1) / 2 * np.log1p((x / sigma) ** 2 / nu))
        return self._scipy.logpdf(x)

    @property
    def spread(self) -> float:
        """A rough width: sigma for a Normal or HalfStudentT, and else the interquartile range."""
        if self.name in ("Normal", "HalfStudentT"):
            return self.arguments["sigma"]
        return float(self.quantile(0.75) - self.quantile(0.25))

    def quantile(self, q: float | np.ndarray) -> Any:
        """Find the value below which a share of the prior lies.

        Parameters
        ----------
        q : float or numpy.ndarray
            Shares between 0 and 1.

        Returns
        -------
        float or numpy.ndarray
            The quantile at each.
        """
        return self._scipy.ppf(q)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_scipy"}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.__getstate__() == other.__getstate__()

    def __hash__(self) -> int:
        return hash((self.name, *self.arguments.values()))

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v:.4g}' for k, v in self.arguments.items())})"
