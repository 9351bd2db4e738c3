"""Quantiles of small counts by adding up probabilities, which is far quicker than a search.

In the families below P(k) / P(k - 1) = a + b / k for all k from 2 on: the (a, b, 1) class of Sundt
& Jewell (1981). The first four probabilities therefore give all the others.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from bayes_psem.families.base import Family, Params
from bayes_psem.families.binomial import Binomial
from bayes_psem.families.links import Linked
from bayes_psem.families.negative_binomial import NegativeBinomial
from bayes_psem.families.poisson import Poisson
from bayes_psem.families.zeros import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
from bayes_psem.numerics import Array

_RECURRENT = Poisson, NegativeBinomial, Binomial, ZeroInflatedPoisson, ZeroInflatedNegativeBinomial
_MOST_MEAN = 400


def suits(family: Family) -> bool:
    """Whether it is one of those families."""
    return type(family) in _RECURRENT


def quantile(family: Family, z: Array, p: Params) -> Array:
    """What `family.quantile` gives. Large counts and far tails are left to that."""
    if not suits(family):
        return family.quantile(z, p)
    from bayes_psem.numerics.kernels import counts_reached

    shape = np.broadcast_shapes(z.shape, *(np.shape(v.eta) for v in p.values()))

    def flat(x: Array) -> Array:
        return np.broadcast_to(x, shape).ravel()

    with np.errstate(all="ignore"):
        logs = [flat(family.logpdf(np.full(1, float(k)), p)) for k in range(4)]
        second, third = np.exp(logs[2] - logs[1]), np.exp(logs[3] - logs[2])
        b = 6 * (second - third)
        left = flat(special.ndtr(z)) - np.exp(logs[0])
        suited = flat((np.abs(z) < 5) & (family.mean(p) < _MOST_MEAN)) & (np.abs(b) < 1e4)
        suited &= logs[1] > -600
        found = np.where(suited, 0.0, np.nan)
        rows = np.flatnonzero(suited & (left > 0))
        found[rows] = counts_reached(*(x[rows] for x in (left, np.exp(logs[1]), second - b / 2, b)))
    if (rest := np.flatnonzero(np.isnan(found))).size:
        own = {name: Linked(v.link, flat(v.eta)[rest]) for name, v in p.items()}
        found[rest] = family.quantile(flat(z)[rest], own)
    return found.reshape(shape)
