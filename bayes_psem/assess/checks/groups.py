"""Checks over the levels of a grouping, and of single rows.

With G a column for each level, or that times a cause, the levels explain S = e'G (G'M G)⁺ G'e of
the residuals. That has an F test against the rest. One level or row stands out if its studentised
residual t is too large for the others' (Grubbs 1950), with the level shared among them all. It is
influential if that moves the coefficients by over a standard error (DFFITS: Belsley, Kuh & Welsch
1980).
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from bayes_psem.assess.checks import changes
from bayes_psem.assess.checks.finding import Change, Finding, Scope, View
from bayes_psem.assess.checks.residuals import Residuals
from bayes_psem.assess.checks.study import Study
from bayes_psem.assess.checks.terms import causes, values_of
from bayes_psem.assess.working.linearised import Block
from bayes_psem.compiler.levels import at_level
from bayes_psem.compiler.random_terms import grouping, is_repeated
from bayes_psem.data.design import is_factor
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import Expr

_FEW_LEVELS = 4
"""These say too little of a variance, so a coefficient for each is offered first."""
_MOST_LEVELS = 300
"""Beyond these the levels are taken as unrelated, and no one of them can be influential."""


def _most_influential(
    squares: Array, total: float, df: float, leverage: Array
) -> tuple[int, float, float]:
    """Which it is, its DFFITS and its p-value. Those with more leverage get more of the level."""
    t = np.sqrt(squares * (df - 1) / np.maximum(total - squares, 1e-12 * total))
    shares = leverage + leverage.mean() + 1e-300
    p = 2 * special.stdtr(df - 1, -t) * shares.sum() / shares
    k = int(np.lexsort([-t, p])[0])
    return k, float(t[k] * np.sqrt(leverage[k])), min(float(p[k]), 1.0)


def check_rows(own: Residuals) -> Iterator[Finding]:
    """The row that most deserves a second look."""
    if own.df < 4 or not own.fixed.size:
        return
    leverage = np.sum(own.fixed**2, axis=1) / np.where(own.usable, own.kept, np.inf)
    k, shift, p = _most_influential(own.studentised**2, own.df, own.df, leverage)
    advice = (
        f"Row {own.table.rows[k] + 1:,} lies far from the rest of '{own.node}', and alone moves "
        f"its coefficients by up to {shift:.2g} standard errors. Check it against your records."
    )
    view, offered = (
        View(leverage / (1 + leverage), own.studentised, "leverage"),
        changes.other_families(own.family),
    )
    yield Finding(
        "influential row",
        own.node,
        "",
        shift,
        p,
        shift > 1,
        advice,
        Scope.DISTRIBUTION,
        offered,
        view,
    )


class _Levels:
    """The residuals summed over a grouping's levels, each row times `along`."""

    def __init__(self, own: Residuals, codes: Array, along: Array) -> None:
        columns = own.equation.loadings(Block(codes, along, codes.max() + 1, 1.0, True))
        self.sums, sizes = columns.T @ own.left, (columns * columns).sum(axis=0)
        if len(sizes) <= _MOST_LEVELS:
            self.explained, self.df = own.explained(columns)
            self.variances = own.inner(columns).diagonal()
        else:
            self.explained, self.variances = self.sums**2 @ (1 / np.maximum(sizes, 1e-300)), sizes
            self.df = int(np.count_nonzero(sizes))
        self.variances = np.where(self.variances > 1e-7 * sizes.max(), self.variances, np.inf)
        self.leverage = np.sum((columns.T @ own.fixed) ** 2, axis=1) / self.variances


def _dependence(
    own: Residuals,
    levels: _Levels,
    subject: str,
    advice: str,
    offered: tuple[Change, ...],
    view: View,
) -> Iterator[Finding]:
    statistic, p = own.f_test(levels.explained, levels.df)
    if not np.isnan(p):
        size = levels.variances[np.isfinite(levels.variances)].sum() / levels.df
        size /= np.mean(own.equation.root**2)
        share = max(statistic - 1, 0) / (max(statistic - 1, 0) + size)
        yield Finding(
            "groups",
            own.node,
            subject,
            share,
            p,
            share > 0.02,
            advice,
            Scope.TERMS,
            offered,
            view,
        )


def _influence(
    own: Residuals,
    levels: _Levels,
    subject: str,
    what: str,
    offered: tuple[Change, ...],
    view: View,
) -> Iterator[Finding]:
    if 3 <= levels.df < _MOST_LEVELS:
        squares = levels.sums**2 / levels.variances
        k, shift, p = _most_influential(squares, levels.explained, levels.df, levels.leverage)
        advice = (
            f"In {what}, level '{view.levels[k]}' of '{view.x_title}' lies far from the others, "
            f"and alone moves the coefficients by up to {shift:.2g} standard errors."
        )
        # Among levels that are all alike, one may stand out by nothing.
        large = shift > 1 and squares[k] > 0.6 * min(levels.df, 10) * own.scale
        yield Finding(
            "influential group",
            own.node,
            subject,
            shift,
            p,
            bool(large),
            advice,
            Scope.TERMS,
            offered,
            view,
        )


def _slopes(own: Residuals, factor: tuple[str, ...], codes: Array) -> Iterator[tuple[Expr, Array]]:
    """The causes that vary within levels and have no random slope, less their levels' means."""
    random = (r for r in own.equations[0].formula.random if set(r.factor) == set(factor))
    have = {name for r in random for term in r.terms for expr in term for name in expr.names}
    for name, expr in causes(own).items():
        if name not in have and not (is_factor(expr, own.table) and len(own.table.codes(name)) > 2):
            x = values_of(own, expr)
            within = x - (np.bincount(codes, x) / np.bincount(codes))[codes]
            if within.std() > 0.1 * x.std() > 0:
                yield expr, within / within.std()


def check_groups(own: Residuals, study: Study) -> Iterator[Finding]:
    """For each grouping, the intercept if the equation lacks it, and otherwise each slope."""
    table, node, seen = study.on(own.table), own.node, list[Array]()
    mine = [r.factor for r in own.equations[0].formula.random if r.intercept]
    factors = [f for f in (*mine, *study.groupings) if table.complete(f) is table]
    # A response that is constant within sites is so within their plots too, and the site counts.
    flat = [f for f in factors if is_repeated(own.y, grouping(table, f)[1])]
    coarsest = min(flat, key=lambda f: len(grouping(table, f)[0]), default=None)
    for factor in (f for f in factors if f not in flat or f == coarsest):
        keys, codes = grouping(table, factor)
        firsts = np.unique(codes, return_index=True)[1][codes]
        if not 1 < len(keys) < len(codes) - 2 or any(np.array_equal(firsts, one) for one in seen):
            continue
        seen.append(firsts)
        name, names = (
            ":".join(factor),
            tuple(":".join(map(table.level, factor, key)) for key in keys),
        )
        if is_repeated(own.y, codes):
            advice = (
                f"'{node}' is constant within each level of '{name}', so its {len(codes):,} rows "
                f"hold only {len(keys):,} values. Fit its equation on one row for each level."
            )
            mended = (partial(at_level, table=table, factor=factor),)
            yield Finding(
                "constant", node, name, len(keys), np.nan, True, advice, Scope.TERMS, mended
            )
            continue
        levels, view = (
            _Levels(own, codes, np.ones(len(codes))),
            View(codes, own.studentised, name, levels=names),
        )
        if factor not in mine:
            advice = (
                f"Rows of '{node}' from the same '{name}' are more alike than others, so they "
                "count for less than its equation supposes, and its p-values are too small."
            )
            few = len(factor) == 1 and len(keys) <= _FEW_LEVELS
            mends = (*[changes.with_level(name)] * few, changes.with_random(factor))
            yield from _dependence(own, levels, name, advice, mends, view)
            continue
        view = View(codes, own.equation.response, name, "residual with its level's effect", names)
        offered = (changes.with_level(name),) if len(factor) == 1 else ()
        yield from _influence(own, levels, name, f"its mean of '{node}'", offered, view)
        for expr, within in _slopes(own, factor, codes):
            levels, change = _Levels(own, codes, within), changes.with_random(factor, expr)
            subject, path = f"{expr.label} | {name}", f"'{expr.names[0]}' to '{node}'"
            view = View(
                codes, own.studentised * within, name, f"residual times {expr.label}", names
            )
            advice = (
                f"The path from {path} differs among the levels of '{name}', so its average is "
                "less certain than its standard error says."
            )
            yield from _dependence(own, levels, subject, advice, (change,), view)
            yield from _influence(own, levels, subject, f"the path from {path}", (change,), view)
