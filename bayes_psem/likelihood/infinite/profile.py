"""Tests and bounds from the likelihood itself, for coefficients that have no standard error.

The `deviance` of a value b is D(b) = 2 (log L̂ - log L(b)), where L(b) is maximised over the other
parameters. It is about chi-square on 1 df, so a profile interval ends where D(b) = z².
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.errors import FitError
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array


def _loglik(optimum: Optimum, smaller: District) -> float:
    """The highest log-likelihood of a special case of the optimum's district."""
    method = "ifm" if optimum.method == "ifm" else "ml"
    found = estimate(smaller, method, known=optimum.by_key, with_errors=False)
    if not found.converged:
        raise FitError(str(found.failure))
    return found.loglik


def _holding(district: District, index: Array, value: float) -> District:
    held = np.isin(district.source, district.source[index]) & (district.source >= 0)
    return district.holding(np.where(held, value, district.fixed), ~held)


def _meeting(district: District, index: Array, contrasts: Array) -> District:
    """The district in which `contrasts @ theta[index]` is zero.

    One coefficient for each contrast is solved for and held, and its column is shared out among
    those of the others.
    """
    from scipy.linalg import qr

    order, count = qr(contrasts, mode="r", pivoting=True)[1], len(contrasts)
    solved, rest = index[order[:count]], index[order[count:]]
    shares = np.zeros((len(district.parameters),) * 2)
    shares[np.ix_(solved, rest)] = -np.linalg.solve(
        contrasts[:, order[:count]], contrasts[:, order[count:]]
    )
    shares = district.selection @ shares[district.representative]
    channels = tuple(
        replace(c, design=c.design + c.design @ shares[np.ix_(c.index, c.index)])
        for c in district.channels
    )
    return _holding(replace(district, channels=channels), solved, 0.0)


def deviance(optimum: Optimum, i: int, value: float = 0.0) -> float:
    """Twice the fall in the log-likelihood when one entry of `theta` is held at `value`."""
    smaller = _holding(optimum.district, np.array([i]), value)
    return max(2 * (optimum.loglik - _loglik(optimum, smaller)), 0.0)


def likelihood_ratio(optimum: Optimum, index: Array, tested: Array, assumed: Array) -> float:
    """The statistic for `tested @ theta[index] = 0`, given that `assumed @ theta[index]` is."""
    district, larger = optimum.district, optimum.loglik
    if len(assumed):
        larger = _loglik(optimum, _meeting(district, index, assumed))
    smaller = _loglik(optimum, _meeting(district, index, np.vstack([tested, assumed])))
    return max(2 * (larger - smaller), 0.0)


def finite_bound(optimum: Optimum, i: int, start: float, step: float, z: float) -> float:
    """Where the deviance of an infinite coefficient reaches z squared, as `confint` finds it.

    The search begins at `start`, and `step` points away from the estimate. The bound is infinite
    too if no value is ruled out.
    """
    from scipy.optimize import brentq

    @cache
    def excess(steps: float) -> float:
        return float(np.sqrt(deviance(optimum, i, start + steps * step)) - z)

    inside, way = 1.0, 1.0 if excess(1.0) < 0 else -1.0
    for length in 2.0 ** np.arange(6):
        if way * excess(outside := inside + way * length) > 0:
            return float(start + step * brentq(excess, inside, outside, xtol=1e-6))
        inside = outside
    return float(way * step * np.inf)
