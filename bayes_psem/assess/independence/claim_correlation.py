"""How strongly claims' tests are correlated, and the variance of Fisher's C that follows.

A claim's score is the sum over rows of e x, the response's `residual` times the `tested`
variable's. By Isserlis' theorem the scores of claims i and j have the correlation

    r = cor(e_i, e_j) cor(x_i, x_j) + cor(e_i, x_j) cor(x_i, e_j)

on shared rows. With k claims, r² as `overlap` and a as `_FIRST_TERM`,

    var(C) = 4 k + sum over i != j of (a r² + (4 - a) r⁴)

A claim that is tested in two directions takes the mean of their terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_psem.likelihood.marginal.effect_system import RandomSystem
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import differentiate

_MOST_ROWS = 20_000

_FIRST_TERM = 3.9081
"""Cov(-2 log p, -2 log q) per squared correlation of two two-sided z tests, near independence.

It is the squared second Hermite coefficient of -2 log p. The higher terms add up to the rest of 4.
"""


@dataclass(frozen=True)
class ClaimResiduals:
    """The two residuals in each of `rows`. `tested` has one line for each tested column."""

    rows: Array
    weights: Array
    residual: Array
    tested: Array


def standardised(rows: Array, weights: Array, residual: Array, tested: Array) -> ClaimResiduals:
    """Scale the residuals to unit mean square, and make the tested ones uncorrelated."""
    shares = weights / weights.sum()
    values, axes = np.linalg.eigh((tested * shares) @ tested.T)
    tested = (axes / np.sqrt(np.maximum(values, 1e-300))).T @ tested
    residual = residual / np.sqrt(shares @ residual**2 + 1e-300)
    return thinned(ClaimResiduals(rows, weights, residual, tested))


def thinned(scores: ClaimResiduals) -> ClaimResiduals:
    """On a share of the rows that is enough for correlations."""
    kept = scores.rows % (scores.rows[-1] // _MOST_ROWS + 1) == 0
    return ClaimResiduals(
        scores.rows[kept], scores.weights[kept], scores.residual[kept], scores.tested[:, kept]
    )


def claim_residuals(optimum: Optimum, index: Array, group: str | None) -> ClaimResiduals:
    """Pearson residuals, and the tested columns less all that the rest of the model explains."""
    weights, residual, tested, _ = _linearised(optimum, index)
    rows, own = optimum.district.table.rows, optimum.district.rows.inside(group)
    return standardised(rows[own], weights[own], residual[own], tested[:, own])


def explained_share(optimum: Optimum, index: Array) -> tuple[float, float]:
    """The tested columns' partial R² for the Pearson residuals, and the residual df."""
    weights, residual, tested, basis = _linearised(optimum, index)
    residual = residual * np.sqrt(weights)
    residual = residual - basis @ (residual @ basis)
    along = residual @ np.linalg.qr((tested * np.sqrt(weights)).T)[0]
    return float(along @ along / (residual @ residual)), weights.sum() - basis.shape[1] - len(index)


def _linearised(optimum: Optimum, index: Array) -> tuple[Array, Array, Array, Array]:
    """Weights, residuals, the tested columns made orthogonal to the others, and those others."""
    district, margin = optimum.district, optimum.district.margins[0]
    (y, trials, variables), ones = district.observed[0], np.ones(len(district.table))
    etas = district.etas(optimum.theta, optimum.effects)
    weights = district.rows.weights
    with np.errstate(all="ignore"):
        p = margin.params(etas, trials, variables)
        if margin.least_squares:
            y, mean, sd = margin.family.observed_mean(y, None), p["mu"].eta, p["sigma"].value
        else:
            mean, sd = margin.family.mean(p), np.sqrt(margin.family.variance(p)) + 1e-150
        rise = 1.0 if margin.least_squares else margin.mean_slope(p)
        root = np.nan_to_num(np.abs(rise) / sd) * ones
        slopes: Sequence[Value] = [1.0] * len(etas)
        if margin.curve:
            slopes = differentiate(lambda x: margin.predictor(x, variables), etas)[1]
    channels = [district.channels[c] for c in margin.mean_channels]
    blocks = [district.channels[c].design.T * (slopes[c] * ones) for c in margin.mean_channels]
    design, positions = np.vstack(blocks), np.concatenate([c.index for c in channels])
    if district.random:
        design = _less_effects(optimum, design, root**2 * weights)
    design, is_tested = design * root, np.isin(positions, index)
    residual = np.nan_to_num((y - mean) / sd)
    if structure := district.correlation:
        whiten = structure.whitener(structure.values(optimum.theta))[0]
        design, residual = whiten(design.T).T, whiten(residual[:, None])[:, 0]
    others = design[~is_tested & (district.source[positions] >= 0)]
    basis = np.linalg.qr((others * np.sqrt(weights)).T)[0]
    tested = design[is_tested] * np.sqrt(weights)
    tested = (tested - tested @ basis @ basis.T) / np.sqrt(weights)
    return weights, residual, tested, basis


def _less_effects(optimum: Optimum, design: Array, weights: Array) -> Array:
    """Each column less its prediction by the mean's random effects."""
    district = optimum.district
    mu = district.margins[0].channels["mu"]
    channels = sorted({mu, *(e.channel for term in district.random for e in term.effects)})
    system, at = RandomSystem(district, channels), channels.index(mu)
    system.set_parameters(optimum.theta)
    curvature = np.zeros((len(channels), len(channels), len(weights)))
    curvature[at, at] = weights
    system.factorise(curvature)
    pulls = (system.gather(curvature[at] * column) for column in design)
    return design - np.array([system.spread(system.factor.solve(pull))[at] for pull in pulls])


def variance_of_c(claims: Sequence[Sequence[ClaimResiduals]]) -> float:
    """The variance of Fisher's C. Each claim comes as the residuals of its directions."""
    tests = [(k, scores) for k, directions in enumerate(claims) for scores in directions]
    if len(tests) < 2:
        return 4.0 * len(claims)
    rows = np.unique(np.concatenate([scores.rows for _, scores in tests]))
    owner = np.repeat(np.arange(len(tests)), [len(scores.tested) for _, scores in tests])
    used, residual, tested = np.zeros((3, len(owner), len(rows)), dtype=np.float32)
    for t, (_, scores) in enumerate(tests):
        at, root = np.ix_(owner == t, np.searchsorted(rows, scores.rows)), np.sqrt(scores.weights)
        used[at], residual[at], tested[at] = root, root * scores.residual, root * scores.tested
    counts, width = np.sum(used**2, axis=1), np.bincount(owner)
    claim = np.array([k for k, _ in tests])
    share = 1 / np.bincount(claim)[claim]
    starts, total = np.flatnonzero(np.diff(owner, prepend=-1)), 4.0 * len(claims)
    for first in range(0, len(tests), 500):
        block = slice(first, first + 500)
        own = (owner >= first) & (owner < first + 500)
        e, x = residual[own], tested[own]
        covariance = (e @ residual.T) * (x @ tested.T) + (e @ tested.T) * (x @ residual.T)
        scale = np.maximum(used[own] @ used.T, 1e-30) * np.sqrt(np.outer(counts[own], counts))
        squares = np.add.reduceat((covariance / scale) ** 2, starts, axis=1)
        squares = np.add.reduceat(squares, starts[block] - starts[first], axis=0)
        overlap = np.minimum(squares / np.sqrt(np.outer(width[block], width)), 1.0)
        each = _FIRST_TERM * overlap + (4 - _FIRST_TERM) * overlap**2
        total += float(share[block] @ (each * (claim[block, None] != claim)) @ share)
    return total
