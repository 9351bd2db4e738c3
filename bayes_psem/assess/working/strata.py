"""The mean and variance of a test statistic for adding columns to a linearised equation.

As in an analysis of variance, the rows fall into strata: among the levels of each block in turn,
and within them all. A stratum has n dimensions, of which the equation's columns use p and the added
ones q. These are shares of leverage, and need not be whole. If S is its residual sum of squares,

    the added columns leave S B,    B ~ Beta((n - p - q) / 2, q / 2),

whatever the true variances. The likelihood ratio is f(S) - f(S B), where

    f(S) = n log v + S / v,    v = max(S / n, floor).

The `floor` is the stratum's variance when its own component is zero. Without one, the mean is
n (ψ((n - p) / 2) - ψ((n - p - q) / 2)), which is Bartlett's (1937) correction and exact for a
regression. The score statistic is S (1 - B) over the fitted variance.

Levels of unequal weight w have the evenness e = (Σ w)² / (n Σ w²). Their residual df then count as
e times as many. The error in the weights also widens the statistic by 4 (1 - e) / n, as in Kenward
& Roger (1997), or by half that at the floor, where the variance can err in only one direction.

Where the mean sets the rows' variance, the last stratum has Cordeiro's (1983) correction.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_psem.assess.working.components import Components
from bayes_psem.assess.working.linearised import Linearised
from bayes_psem.effects.residuals import fitted
from bayes_psem.families.links import Linked
from bayes_psem.numerics import Array

_FIXED = 1e7
"""A variance so large that its effects are as good as fixed."""


class Moments(NamedTuple):
    """Of a statistic on `df` degrees of freedom."""

    df: float
    mean: float
    variance: float


def in_stratum(n: float, p: float, q: float, squares: float, floor: float, score: bool) -> Moments:
    """One stratum's share of the likelihood ratio, or of the `score` statistic."""
    a, b = max(n - p - q, 0.1) / 2, q / 2
    if score:
        return Moments(q, squares * b / (a + b), squares**2 * a * b / (a + b) ** 2 / (a + b + 1))
    if not floor:
        mean, variance = (
            special.psi(a + b) - special.psi(a),
            special.zeta(2, a) - special.zeta(2, a + b),
        )
        return Moments(q, n * mean, n**2 * variance)
    # The trapezium rule in logit B. Its upper tail is long if q is small, but adds nothing.
    steps = np.linspace(-5.5, 5.5, 301)
    width = min(np.sqrt(1 / a + 1 / (b + 1)), 1.0)
    logit = np.log(a / (b + 1)) + width * np.sinh(steps)
    logs = a * special.log_expit(logit) + b * special.log_expit(-logit) - special.betaln(a, b)
    weights = np.exp(logs) * width * np.cosh(steps) * (steps[1] - steps[0])
    left = squares * np.append(special.expit(logit), 1.0)
    variances = np.maximum(left / n, floor)
    heights = n * np.log(variances) + left / variances
    mean, square = (weights @ (heights[-1] - heights[:-1]) ** k for k in (1, 2))
    return Moments(q, mean, square - mean**2)


def _weighting(among: Array, variance: float, n: float) -> tuple[float, float]:
    """The evenness of a stratum's weights, which are the eigenvalues of `among`, and its floor."""
    total, squares = among.trace(), np.sum(among**2)
    return min(total**2 / squares / n, 1.0), max(1 - variance * squares / total, 0.0)


def _among_levels(
    n: float, p: float, q: float, squares: float, floor: float, evenness: float, score: bool
) -> Moments:
    """As `in_stratum`, for levels that may weigh unequally."""
    fewer = n - max(n - p - q, 0) * (1 - evenness)
    _, mean, variance = in_stratum(fewer, p, q, squares * fewer / n, floor, score)
    wider = 1 + 4 * (1 - evenness) / n * (1 - floor / 2)
    return Moments(q, mean * wider, variance * wider**2)


def row_shapes(equation: Linearised) -> tuple[Array, Array]:
    """Each row's skewness and kurtosis, as an exponential family with its variance function has."""
    family, p = equation.margin.family, fitted(equation.point, equation.margin)[1]
    moved = [{**p, "mu": Linked(p["mu"].link, p["mu"].eta + s)} for s in (-1e-3, 0, 1e-3)]
    m, v = (
        np.array([np.ravel(f(one)) + 0 * equation.point.district.rows.weights for one in moved])[
            :, equation.rows
        ]
        for f in (family.mean, family.variance)
    )
    slopes = np.diff(v, axis=0) / np.diff(m, axis=0)
    skew = slopes.mean(axis=0) / np.sqrt(v[1])
    kurtosis = skew**2 + 2 * (slopes[1] - slopes[0]) / (m[2] - m[0])
    usable = np.isfinite(kurtosis) & (equation.root > 0)
    return np.where(usable, skew, 0.0), np.where(usable, kurtosis, 0.0)


def _cordeiro(design: Array, counts: Array, skew: Array, kurtosis: Array) -> float:
    """What the mean of twice the gain in log-likelihood from fitting `design` has beyond its df.

    With H the hat matrix and h its diagonal, it is
    Σ skew_i skew_j (H_ij³ / 6 + h_i H_ij h_j / 4) - Σ kurtosis_i h_i² / 4.
    """
    axes = np.linalg.qr(design * np.sqrt(counts)[:, None])[0] / np.sqrt(counts)[:, None]
    h, skew = np.sum(axes**2, axis=1), skew * counts
    cubes = sum(np.sum(((axes.T * (skew * column)) @ axes) ** 2) for column in axes.T)
    return float(cubes / 6 + np.sum(((skew * h) @ axes) ** 2) / 4 - (kurtosis * counts) @ h**2 / 4)


def _known_scale(equation: Linearised, design: Array, width: int) -> float:
    """The factor on the likelihood ratio, summed as 1 / (1 - excess) as the Gaussian one is."""
    shape = row_shapes(equation)
    before, after = (_cordeiro(own, equation.counts, *shape) for own in (design[:, :width], design))
    return float(1 / (1 - np.clip((after - before) / (design.shape[1] - width), 0.0, 0.4)))


def added_moments(
    equation: Linearised, added: Array, partners: Array, score: bool
) -> list[Moments]:
    """For each stratum that `added` columns touch. The equation is taken to have the `partners`.

    Both are already multiplied by `root`.
    """
    components = Components(equation, np.hstack([partners, added]))
    kept, size = components.kept, components.size
    if (width := int(np.sum(kept < len(equation.index) + partners.shape[1]))) == len(kept):
        return []
    fit, ridge = components.maximise(False, width), components.ridge
    residual = np.concatenate([-fit.coefficients, np.zeros(len(kept) - width), [1.0]])
    variances = fit.variances.copy()
    gram = components.sweep(variances)[0]
    wide = np.linalg.inv(gram[size:-1, size:-1] + ridge)

    def uses(part: Array) -> tuple[float, float, float]:
        p, both = np.sum(fit.covariance * part[:width, :width]), np.sum(wide * part[:-1, :-1])
        return p, both - p, residual @ part @ residual / fit.scale

    found, rank = [], 0.0
    for k, block in enumerate(components.blocks):
        variances[k] = _FIXED
        within, _, used = components.sweep(variances)
        n = np.sum(components.member[: k + 1] @ used) - rank
        p, q, squares = uses((gram - within)[size:, size:])
        if q > 1e-6:
            own = np.flatnonzero(components.member[k])
            evenness, floor = _weighting(gram[np.ix_(own, own)], fit.variances[k], n)
            found.append(_among_levels(n, p + block.rank, q, squares, floor, evenness, score))
        gram, rank = within, rank + n
    p, q, squares = uses(gram[size:, size:])
    if q > 1e-6 and equation.scaled:
        n = components.count - rank - components.absorbed
        found.append(in_stratum(n, p, q, n, 0.0, score))
    elif q > 1e-6:
        design = np.hstack([equation.design * equation.root[:, None], partners, added])[:, kept]
        factor = 1.0 if score else _known_scale(equation, design, width)
        found.append(Moments(q, q * factor, 2 * q * factor**2))
    return found
