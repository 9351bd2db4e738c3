"""Checks along each of an equation's causes: the path's shape, the spread, and collinearity.

Shape is the F test of a line that may bend at the cause's quartiles. Spread is the likelihood
ratio for a log variance that is linear in the cause's ranks, or free at each of its levels. The
variance inflation factor is 1 / (1 - R²), for one cause on the main effects of the others.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayes_psem.assess.checks import changes
from bayes_psem.assess.checks.finding import Change, Finding, Scope, View
from bayes_psem.assess.checks.residuals import Residuals
from bayes_psem.data.arithmetic import evaluate, freeze
from bayes_psem.data.design import by_level, is_factor
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import FUNCTIONS, LAGS, MEANS, SMOOTHS, Expr, variable

_MOST_VIF = 10.0


def causes(own: Residuals) -> dict[str, Expr]:
    """Each variable of the mean's terms, as its first plain main effect writes it."""
    found: dict[str, Expr] = {}
    for formula in (equation.formula for equation in own.equations):
        for expr in (x for term in formula.terms for x in term if len(x.names) == 1):
            if expr.kind == "name" or expr.calls(*FUNCTIONS, *MEANS, *LAGS, "C"):
                found.setdefault(expr.names[0], expr)
        added = {name for expr in formula.added for name in expr.names}
        rest = (n for n in formula.predictors if n not in found and n not in added)
        found |= {n: variable(n) for n in rest if n in own.equations[0].needs}
    return {name: expr for name, expr in found.items() if not by_level(expr, own.table)}


def values_of(own: Residuals, expr: Expr) -> Array:
    """A term's value in each row, or a factor's codes."""
    if is_factor(expr, own.table):
        return own.table.values[expr.names[0]]
    return np.asarray(evaluate(freeze(expr, own.table, np.ones(len(own.table))), own.table.values))


def _view(own: Residuals, expr: Expr, x: Array, y: Array, title: str = "residual") -> View:
    if not is_factor(expr, own.table):
        return View(x, y, expr.label, title)
    codes, x = np.unique(x, return_inverse=True)
    return View(x, y, expr.names[0], title, tuple(own.table.level(expr.names[0], c) for c in codes))


def _shape(own: Residuals, name: str, expr: Expr, x: Array) -> Iterator[Finding]:
    formulas = [equation.formula for equation in own.equations]
    if len(distinct := np.unique(x)) < 3 or any(
        e.calls(*SMOOTHS) and name in e.names for f in formulas for e in f.factors()
    ):
        return
    z = (x - x.mean()) / x.std()
    knots = np.quantile(z, (0.25, 0.5, 0.75) if len(z) >= 40 else (1 / 3, 2 / 3))
    knots = np.clip(knots, *(distinct[[1, -2]] - x.mean()) / x.std())
    columns = np.column_stack([z, abs(z[:, None] - knots)]) * own.equation.root[:, None]
    explained, df = own.explained(own.equation.whiten(columns))
    if np.isnan(p := own.f_test(explained, df)[1]):
        return
    share = float(np.sqrt(explained / own.squares))
    advice = (
        f"The path from '{name}' to '{own.node}' bends more than its equation lets it. Other "
        "variables can then seem to matter by standing in for the curve."
    )
    curves = changes.curved(expr, "s"), changes.curved(expr, "poly", Expr("number", "2"))
    offered = () if own.margin.curve else (*curves[len(distinct) < 6 :], changes.squared(expr))
    view = _view(own, expr, x, own.studentised)
    yield Finding(
        "shape", own.node, name, share, p, share > 0.15, advice, Scope.TERMS, offered, view
    )


def _variance_trend(squares: Array, x: Array) -> tuple[float, int, float]:
    """The likelihood ratio per row, its df, and the ratio of sds between the outer deciles."""
    # Fitted means that differ only by rounding share a rank.
    distinct, inverse = np.unique(x, return_inverse=True)
    inverse = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 1e-10 * np.ptp(x))[inverse]
    counts = np.bincount(inverse)
    ranks, slope = ((np.cumsum(counts) - counts / 2)[inverse] / len(x) - 0.5), 0.0
    for _ in range(8):
        shares = squares * np.exp(-slope * ranks)
        first, second = (shares @ ranks**k / shares.sum() for k in (1, 2))
        slope += np.clip(first / max(second - first**2, 1e-9), -3, 3)
        if abs(first) < 1e-4:
            break
    gain = -np.log(np.mean(squares * np.exp(-slope * ranks)) / squares.mean())
    return float(gain), 1, float(np.exp(abs(slope) * min(np.ptp(ranks), 0.8) / 2))


def _variance_by_level(squares: Array, x: Array) -> tuple[float, int, float]:
    """The same for a factor, with Bartlett's (1937) correction. Levels of few rows are left out."""
    _, inverse, counts = np.unique(x, return_inverse=True, return_counts=True)
    means, counts = (np.bincount(inverse, squares) / counts + 1e-12)[counts > 3], counts[counts > 3]
    if len(counts) < 2:
        return 0.0, 0, 1.0
    gain = counts @ np.log(np.average(means, weights=counts) / means) / len(x)
    excess = (np.sum(1 / (counts - 1)) - 1 / counts.sum()) / (3 * (len(counts) - 1))
    return float(gain / (1 + excess)), len(counts) - 1, float(np.sqrt(means.max() / means.min()))


def _spread(own: Residuals, subject: str, view: View, change: Change) -> Iterator[Finding]:
    test = _variance_by_level if view.levels else _variance_trend
    if own.usable.sum() < 10 or not np.ptp(view.x[own.usable]) > 1e-9 * np.abs(view.x).max():
        return
    gain, df, ratio = test(own.studentised[own.usable] ** 2, view.x[own.usable])
    if df:
        n, along = own.kept.sum(), f"'{subject}'" if subject else "its fitted mean"
        advice = (
            f"The spread of '{own.node}' changes {ratio:.2g}-fold with {along}, beyond what the "
            f"{own.family.name} family allows. Its errors and p-values are then off."
        )
        p, offered = (
            float(special.chdtrc(df, gain * n * n / (n + 3))),
            (change, *changes.other_families(own.family)),
        )
        yield Finding(
            "spread",
            own.node,
            subject,
            ratio,
            p,
            ratio > 1.5,
            advice,
            Scope.DISTRIBUTION,
            offered,
            view,
        )


def _collinearity(
    own: Residuals, found: dict[str, Expr], values: dict[str, Array]
) -> Iterator[Finding]:
    blocks = {
        name: 1.0 * (x[:, None] == np.unique(x)[1:])
        if is_factor(found[name], own.table)
        else x[:, None]
        for name, x in values.items()
        if np.ptp(x)
    }
    if len(blocks) < 2 or (len(own.equations) > 1 and len(set(own.equations)) > 1):
        return
    design = np.hstack(list(blocks.values()))
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    factors = np.linalg.inv(
        design.T @ design / len(design) + 1e-10 * np.eye(design.shape[1])
    ).diagonal()
    firsts = np.cumsum([0, *(block.shape[1] for block in blocks.values())])
    each = {
        n: factors[k] for (n, b), k in zip(blocks.items(), firsts, strict=False) if b.shape[1] == 1
    }
    if each:
        # Two causes that repeat each other tie, and the one less like the response can go.
        name = max(
            each,
            key=lambda n: (round(np.log(each[n]), 1), -abs(np.corrcoef(values[n], own.y)[0, 1])),
        )
        advice = (
            f"The other causes of '{own.node}' nearly determine '{name}' (variance inflation "
            f"{each[name]:.3g}), so the data can hardly tell their paths apart. The equation is "
            "not wrong, and dropping a cause changes the graph."
        )
        # An exact copy is aliased, and has its own note.
        large, change = _MOST_VIF < each[name] < 1e8, (changes.without(name),)
        yield Finding(
            "collinearity", own.node, name, each[name], np.nan, large, advice, Scope.GRAPH, change
        )


def check_terms(own: Residuals) -> Iterator[Finding]:
    """Each of the three, for each cause that it suits."""
    found, extra = causes(own), own.family.dispersion if own.equation.scaled else None
    values = {name: values_of(own, expr) for name, expr in found.items()}
    size, title = np.abs(own.studentised), "size of residual"
    for name, expr in found.items():
        if not is_factor(expr, own.table):
            yield from _shape(own, name, expr, values[name])
        if extra:
            view = _view(own, expr, values[name], size, title)
            yield from _spread(own, name, view, changes.with_spread(extra.name, [(expr,)]))
    if extra and len(found) > 1:
        change = changes.with_spread(extra.name, [(expr,) for expr in found.values()])
        yield from _spread(own, "", View(own.predictor, size, "fitted predictor", title), change)
    yield from _collinearity(own, found, values)
