"""Quantiles of small counts by adding up probabilities, which is far quicker than a search.

In the families below P(k) / P(k - 1) = a + b / k for all k from 1 on, apart from any extra zeros
(Sundt & Jewell 1981). So P(0) gives all the others, with

    a = 1 - mean / variance,    a + b = mean² / variance.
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
        plain, below = family, special.ndtr(z)
        if isinstance(family, ZeroInflatedPoisson):
            plain, below = family.rest, 1 - special.ndtr(-z) / (1 - p["zi"].value)
        none, mean = flat(np.exp(plain.logpdf(np.zeros(1), p))), flat(plain.mean(p))
        ratio, left = mean / flat(plain.variance(p)), flat(below) - none
        suited = flat(np.abs(z) < 5) & (mean < _MOST_MEAN) & (ratio < 1e3) & (none > 1e-260)
        found = np.where(suited, 0.0, np.nan)
        rows = np.flatnonzero(suited & (left > 0))
        a, first = 1 - ratio[rows], mean[rows] * ratio[rows]
        found[rows] = counts_reached(left[rows], none[rows] * first, a, first - a)
    if (rest := np.flatnonzero(np.isnan(found))).size:
        own = {name: Linked(v.link, flat(v.eta)[rest]) for name, v in p.items()}
        found[rest] = family.quantile(flat(z)[rest], own)
    return found.reshape(shape)
