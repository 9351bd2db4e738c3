"""Quantiles of a continuous family in many rows at once, by Chebyshev interpolation.

In one draw of the parameters the rows differ only in their score z and their predictor eta. The
quantile's log, or logit, is smooth in both, so a small grid of exact values gives all the others.
The last coefficients measure the error (Trefethen 2013). A draw that they fail is worked exactly.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from bayes_psem.families.base import Family, Params
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.numerics import Array

_REACH, _ERROR = 4.0, 1e-5
_Z, _ETA = chebyshev.chebpts1(24), chebyshev.chebpts1(12)
_FROM_Z, _FROM_ETA = (np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)) for x in (_Z, _ETA))
_SCALES: dict[tuple[float, float], str] = {(0, 1): "logit", (0, np.inf): "log"}


def suits(family: Family, p: Params) -> bool:
    """Whether the family's quantiles are smooth and costly, and only its mean varies by row."""
    smooth = not (family.censored or family.normal) and family.mean_range in _SCALES
    return smooth and all(np.shape(p[extra.name].eta)[-1] == 1 for extra in family.extras)


def quantile(family: Family, z: Array, p: Params) -> Array:
    """`family.quantile` as draws by rows, to about five figures."""
    scale, link = LINKS[_SCALES[family.mean_range]], p["mu"].link
    eta = np.broadcast_to(p["mu"].eta, np.broadcast_shapes(z.shape, p["mu"].eta.shape))
    low, high = eta.min(axis=1, keepdims=True), eta.max(axis=1, keepdims=True)
    middle, half = (high + low) / 2, np.maximum((high - low) / 2, 1e-3 * np.abs(high) + 1e-300)
    grid = {name: Linked(v.link, v.eta[..., None]) for name, v in p.items()}
    grid["mu"] = Linked(link, (middle + half * _ETA)[..., None])
    coefficients = _FROM_ETA @ scale.apply(family.quantile(_REACH * _Z, grid)) @ _FROM_Z.T
    error = np.abs(coefficients[:, -1]).sum(axis=1) + np.abs(coefficients[..., -1]).sum(axis=1)
    by_eta = coefficients @ np.swapaxes(chebyshev.chebvander(z / _REACH, len(_Z) - 1), -1, -2)
    found = scale.inverse(
        chebyshev.chebval((eta - middle) / half, np.moveaxis(by_eta, 1, 0), tensor=False)
    )
    if (rest := ~(error < _ERROR)[:, None] | ~(np.abs(z) <= _REACH)).any():
        own = {n: Linked(v.link, np.broadcast_to(v.eta, eta.shape)[rest]) for n, v in p.items()}
        found[rest] = family.quantile(np.broadcast_to(z, eta.shape)[rest], own)
    return found
