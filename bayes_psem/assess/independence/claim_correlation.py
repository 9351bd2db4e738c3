"""How strongly claims' tests are correlated, and the variance of Fisher's C that follows.

A claim's score is the sum over rows of e x, the response's `residual` times the `tested`
variable's. By Isserlis' theorem the scores of claims i and j have the correlation

    r = cor(e_i, e_j) cor(x_i, x_j) + cor(e_i, x_j) cor(x_i, e_j)

on shared rows. With k claims, r² as `overlap` and a as `_FIRST_TERM`,

    var(C) = 4 k + sum over i != j of (a r² + (4 - a) r⁴)

On few df, unrelated columns are correlated by chance, and tests on one set of residuals compete for
them. So each squared correlation c² enters as c² - (1 - c²) / df, which is exact for two t tests of
one response. A claim that is tested in two directions takes the mean of their terms.

Between those two directions, e is the residual of the null hypothesis. Each direction's x is the
other's response, so taking x out of e would make them look less alike the more the claim fails.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.assess.working.covariance import RowCovariance
from bayes_psem.assess.working.linearised import linearise
from bayes_psem.data.table import Table
from bayes_psem.data.units import leaders, unit_codes
from bayes_psem.draws import Draws
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.spec.derived import Factor

_MOST_ROWS = 20_000

_FIRST_TERM = 3.9081
"""Cov(-2 log p, -2 log q) per squared correlation of two two-sided z tests, near independence.

It is the squared second Hermite coefficient of -2 log p. The higher terms add up to the rest of 4.
"""


@dataclass(frozen=True)
class ClaimResiduals:
    """The two residuals in each of `rows`. `tested` has one line for each tested column.

    `null` is `residual` with the part that the tested columns explain left in.
    """

    rows: Array
    weights: Array
    residual: Array
    tested: Array
    null: Array


def standardised(
    rows: Array, weights: Array, residual: Array, tested: Array, null: Array | None = None
) -> ClaimResiduals:
    """Scale the residuals to unit mean square, and make the tested ones uncorrelated."""
    shares = weights / weights.sum()
    values, axes = np.linalg.eigh((tested * shares) @ tested.T)
    tested = (axes / np.sqrt(np.maximum(values, 1e-300))).T @ tested
    residual, null = (
        e / np.sqrt(shares @ e**2 + 1e-300) for e in (residual, residual if null is None else null)
    )
    return ClaimResiduals(rows, weights, residual, tested, null)


def by_unit(scores: ClaimResiduals, table: Table, level: Factor) -> ClaimResiduals:
    """A test that sites inform, with a row for each site, under the number of its first plot.

    It can then be set beside the tests of site-level responses.
    """
    if not level:
        return scores
    firsts = table.rows[leaders(unit_codes(table.values, level))]
    rows, codes = np.unique(firsts[np.searchsorted(table.rows, scores.rows)], return_inverse=True)
    sizes = np.bincount(codes, scores.weights)
    residual, null, *tested = (
        np.bincount(codes, x * scores.weights) / np.sqrt(sizes)
        for x in (scores.residual, scores.null, *scores.tested)
    )
    return standardised(rows, np.ones(len(rows)), residual, np.array(tested), null)


def thinned(scores: ClaimResiduals) -> ClaimResiduals:
    """On a share of the rows that is enough for correlations."""
    kept = scores.rows % (scores.rows[-1] // _MOST_ROWS + 1) == 0
    return ClaimResiduals(
        scores.rows[kept],
        scores.weights[kept],
        scores.residual[kept],
        scores.tested[:, kept],
        scores.null[kept],
    )


def claim_residuals(optimum: Optimum, index: Array, group: str | None) -> ClaimResiduals:
    """Pearson residuals, and the tested columns less all that the rest of the model explains."""
    weights, residual, tested, _, slopes = _linearised(optimum, index)
    null = residual + np.where(np.isfinite(slopes), slopes, 0.0) @ tested
    rows, own = optimum.district.table.rows, optimum.district.rows.inside(group)
    return standardised(rows[own], weights[own], residual[own], tested[:, own], null[own])


def explained_share(optimum: Optimum, index: Array) -> tuple[float, float]:
    """The tested columns' partial R² for the Pearson residuals, and the residual df."""
    weights, residual, tested, basis, _ = _linearised(optimum, index)
    residual = residual * np.sqrt(weights)
    residual = residual - basis @ (residual @ basis)
    along = residual @ np.linalg.qr((tested * np.sqrt(weights)).T)[0]
    return float(along @ along / (residual @ residual)), weights.sum() - basis.shape[1] - len(index)


def _linearised(optimum: Optimum, index: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Weights, residuals, the tested columns less the others, those others, and tested slopes."""
    district = optimum.district
    point = Draws(district, optimum.theta[None], [effects[None] for effects in optimum.effects])
    equation, weights = linearise(point, district.margins[0]), district.rows.weights
    design = equation.whiten(equation.design * equation.root[:, None])
    design = RowCovariance(equation, equation.blocks).solve(design)
    is_tested = np.isin(district.source[equation.index], district.source[index])
    basis = np.linalg.qr(design[:, ~is_tested])[0]
    tested = design[:, is_tested].T
    tested = (tested - tested @ basis @ basis.T) / np.sqrt(weights)
    return (
        weights,
        equation.whiten(equation.residual[:, None])[:, 0] / np.sqrt(weights),
        tested,
        basis,
        optimum.theta[equation.index[is_tested]],
    )


def _beyond_chance(correlation: Array, chance: Array) -> Array:
    """A squared correlation less what unrelated columns have, on 1 / `chance` df."""
    return np.asarray(correlation**2 * (1 + chance) - chance)


def variance_of_c(claims: Sequence[Sequence[tuple[ClaimResiduals, float]]]) -> float:
    """The variance of Fisher's C. Each claim comes as the residuals and df of its directions."""
    total = _variance(claims)
    for directions in (own for own in claims if len(own) > 1):
        null = [(replace(scores, residual=scores.null), df) for scores, df in directions]
        total += _variance([null]) - _variance([directions])
    return max(total, 2.0 * len(claims))


def _variance(claims: Sequence[Sequence[tuple[ClaimResiduals, float]]]) -> float:
    tests = [(k, *one) for k, directions in enumerate(claims) for one in directions]
    if len(tests) < 2:
        return 4.0 * len(claims)
    rows = np.unique(np.concatenate([scores.rows for _, scores, _ in tests]))
    owner = np.repeat(np.arange(len(tests)), [len(scores.tested) for _, scores, _ in tests])
    used, residual, tested = np.zeros((3, len(owner), len(rows)), dtype=np.float32)
    for t, (_, scores, _) in enumerate(tests):
        at, root = np.ix_(owner == t, np.searchsorted(rows, scores.rows)), np.sqrt(scores.weights)
        used[at], residual[at], tested[at] = root, root * scores.residual, root * scores.tested
    counts, width = np.sum(used**2, axis=1), np.bincount(owner)
    claim, df = (np.array([test[k] for test in tests]) for k in (0, 2))
    df, share = (
        np.where(np.isnan(df), np.inf, np.maximum(df, 1))[owner],
        1 / np.bincount(claim)[claim],
    )
    starts, total = np.flatnonzero(np.diff(owner, prepend=-1)), 4.0 * sum(not own for own in claims)
    for first in range(0, len(tests), 500):
        block = slice(first, first + 500)
        own = (owner >= first) & (owner < first + 500)
        e, x, shared = residual[own], tested[own], np.maximum(used[own] @ used.T, 1e-30)
        ee, xx, ex, xe = (
            a @ b.T / shared for a, b in ((e, residual), (x, tested), (e, tested), (x, residual))
        )
        in_rows, in_units = 1 / np.maximum(shared - 2, 1), 1 / np.maximum.outer(df[own], df)
        squares = _beyond_chance(ee, in_rows) * _beyond_chance(xx, in_units) + 2 * ee * xx * ex * xe
        squares += _beyond_chance(ex, in_rows) * _beyond_chance(xe, in_rows)
        squares = np.add.reduceat(
            squares * shared**2 / np.outer(counts[own], counts), starts, axis=1
        )
        squares = np.add.reduceat(squares, starts[block] - starts[first], axis=0)
        overlap = np.minimum(squares / np.sqrt(np.outer(width[block], width)), 1.0)
        overlap[np.arange(len(overlap)), first + np.arange(len(overlap))] = 1.0
        total += float(
            share[block] @ (_FIRST_TERM * overlap + (4 - _FIRST_TERM) * overlap**2) @ share
        )
    return total
