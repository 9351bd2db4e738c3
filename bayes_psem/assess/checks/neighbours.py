"""Checks of dependence between rows that are near in time or in space.

For a symmetric matrix A that joins neighbours, Moran's (1950) I is e'A e / e'e, scaled by the
number of joins. In a series it is the correlation at lag one. With K = A M, the cumulants of
e'A e / s² are tr K, 2 tr K² and 8 tr K³. The traces are exact with few rows, and otherwise come
from seeded random vectors (Hutchinson 1989).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayes_psem.assess.checks.changes import with_correlation
from bayes_psem.assess.checks.finding import Finding, Scope, View
from bayes_psem.assess.checks.residuals import Residuals
from bayes_psem.assess.checks.study import Study
from bayes_psem.numerics import Array, Matrix
from bayes_psem.numerics.tails import skewed_tail
from bayes_psem.spec.statements import Correlation
from bayes_psem.structures.temporal import lags

_NEAREST = 6


def _joins(first: Array, second: Array, count: int) -> Matrix:
    from scipy import sparse

    found = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return found + found.T


def _test(own: Residuals, joins: Matrix, codes: Array) -> tuple[float, float, float, Array]:
    """I beyond its expected value, its z and skewness, and each row's neighbours' mean residual.

    `joins` is among places, and `codes` gives each row's place.
    """
    from scipy import sparse

    n, counts = len(codes), np.bincount(codes)
    place = sparse.csr_array((counts[codes] ** -0.5, (np.arange(n), codes)))
    size = int(np.clip(2e6 // n, 10, 60))
    probes = (
        np.eye(n)
        if n <= 300
        else np.random.default_rng(0).choice([-1, 1], (n, size)) / np.sqrt(size)
    )
    traces, moved = [], probes
    for _ in range(3):
        moved = place @ (joins @ (place.T @ own.project(moved)))
        traces.append(np.vdot(probes, moved))
    first, second, third = traces
    sums, mean = place.T @ own.left, first / own.df
    excess, spread = sums @ (joins @ sums) / own.scale - first, 2 * (second - first * mean)
    skew = 8 * (third - 3 * mean * second + 2 * first * mean**2) / max(spread, 1e-300) ** 1.5
    z = excess / np.sqrt(max(spread, 1e-300) * own.df / (own.df + 2))
    near = joins @ (sums / np.sqrt(counts * own.scale)) / np.maximum(joins.sum(axis=1), 1)
    return float(excess / joins.sum()), float(z), float(skew), near[codes]


def _finding(
    own: Residuals,
    check: str,
    written: Correlation,
    value: float,
    p: float,
    advice: str,
    view: View,
) -> Finding:
    subject = str(written).partition("(")[2].removesuffix(")")
    large, offered = abs(value) > (0.1 if check == "time" else 0.05), (with_correlation(written),)
    return Finding(
        check, own.node, subject, value, min(p, 1.0), large, advice, Scope.TERMS, offered, view
    )


def check_neighbours(own: Residuals, study: Study) -> Iterator[Finding]:
    """For each series and each set of coordinates."""
    table, n = study.on(own.table), len(own.table)
    for written in (
        c for c in (*study.series, *study.places) if table.complete(c.columns) is table
    ):
        keys = np.column_stack([table.values[name] for name in written.columns])
        keys, codes = np.unique(keys, axis=0, return_inverse=True)
        if len(keys) < 10 or own.df < 8:
            continue
        if written.holds == "time":
            before, gaps = lags(keys)
            if len(later := np.flatnonzero(before != np.arange(len(keys)))) < 8:
                continue
            later = later[gaps[later] <= 1.5 * np.median(gaps[later])]
            value, z, skew, near = _test(
                own, _joins(later, before[later], len(keys)), codes.reshape(n)
            )
            p = 2 * skewed_tail(abs(z), skew * np.sign(z))
            check, words = (
                "time",
                f"in neighbouring values of '{written.variables[0]}' are correlated",
            )
        else:
            from scipy.spatial import KDTree

            nearest = KDTree(keys).query(keys, 1 + min(_NEAREST, len(keys) // 4))[1][:, 1:]
            joins = _joins(
                np.repeat(np.arange(len(keys)), nearest.shape[1]), nearest.ravel(), len(keys)
            )
            value, z, skew, near = _test(own, joins, codes.reshape(n))
            check, p, words = "space", skewed_tail(z, skew), "at nearby places are correlated"
        advice = (
            f"The residuals of '{own.node}' {words} ({value:.2f}), so its rows do not count as "
            "independent, and its p-values are off."
        )
        view = View(near, own.studentised, f"mean residual of neighbours in {check}")
        yield _finding(own, check, written, value, p, advice, view)
