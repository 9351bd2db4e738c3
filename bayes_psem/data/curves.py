"""The pieces of the terms that bend: `poly`, `ns`, `s` and `te`.

`te(x, z)` has every product of the two variables' spline bases. The products that bend in x alone,
in z alone and in both have a smoothness each (Wood, Scheipl & Faraway 2013).
"""

from __future__ import annotations

from itertools import product

import numpy as np

from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.pieces import Piece
from bayes_psem.data.splines import natural_basis, spline_basis
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import Expr


def polynomials(expr: Expr, table: Table, w: Array) -> list[Piece]:
    """R's `poly`: orthonormal over the rows with weights `w`, by the three-term recurrence."""
    inner, degree = freeze(expr.args[0], table, w), int(expr.args[1].number or 1)
    x = finite(inner, table)
    if len(np.unique(x)) <= degree:
        raise expr.at.data_error(f"{expr.label} needs more than {degree} distinct values.")
    before, current, steps = np.zeros(len(x)), np.ones(len(x)), []
    for k in range(degree):
        centre = float(w @ (x * current**2) / (w @ current**2))
        overlap = float(w @ ((x - centre) * current * before) / (w @ before**2)) if k else 0.0
        raw = (x - centre) * current - overlap * before
        steps.append((centre, overlap, float(np.sqrt(w @ raw**2))))
        before, current = current, raw / steps[-1][2]
    steps = [(0.0, 0.0, 1.0)] * degree if expr.setting("raw") else steps
    labelled = ((f"{expr.label}[{k}]", tuple(steps[:k])) for k in range(1, degree + 1))
    return [Piece(label, inner, recurrence=own) for label, own in labelled]


def natural_splines(expr: Expr, table: Table, weights: Array) -> list[Piece]:
    """R's `ns`, with its inner knots at quantiles of the rows."""
    inner, df = freeze(expr.args[0], table, weights), int(expr.args[1].args[0].number or 1)
    x = finite(inner, table)
    rows = x if np.any(weights % 1) else np.repeat(x, weights.astype(int))
    knots = np.quantile(rows, np.linspace(0, 1, df + 1))
    if len(np.unique(x)) <= df or np.any(np.diff(knots) <= 0):
        raise expr.at.data_error(
            f"'{expr.args[0].label}' has too few distinct values for {expr.label}, or so many "
            "ties that two knots meet. Lower df."
        )
    basis = enumerate(natural_basis(knots), start=1)
    return [Piece(f"{expr.label}[{k}]", inner, spline=spline) for k, spline in basis]


def _basis(expr: Expr, along: Expr, size: int, table: Table, weights: Array) -> list[Piece]:
    """The straight line first. A surface's pieces are labelled with their variable."""
    inner = freeze(along, table, weights)
    x = finite(inner, table)
    if size > (distinct := len(np.unique(x))):
        others = [str(arg) for arg in expr.args if (arg.kind, arg.head) != ("keyword", "k")]
        fewer = f"Write {expr.head}({', '.join(others)}, k={distinct})."
        raise expr.at.data_error(
            f"{expr.label} has {size} spline terms, but '{along.label}' has only {distinct} "
            f"distinct values. {fewer if distinct > 2 else 'Make it an ordinary term.'}"
        )
    names = ["linear", *map(str, range(1, size))]
    if expr.calls("te"):
        names = [along.label, *(f"{along.label} {k}" for k in names[1:])]
    pairs = zip(names, spline_basis(x, size, weights), strict=False)
    return [Piece(f"{expr.label}[{name}]", inner, spline=spline) for name, spline in pairs]


def smooth(expr: Expr, table: Table, weights: Array) -> list[Piece]:
    """The pieces of `s(x)`, without any `by`."""
    k = expr.setting("k")
    return _basis(expr, expr.args[0], int(k.number or 0) if k else 10, table, weights)


def surface(expr: Expr, table: Table, weights: Array) -> list[tuple[Piece, ...]]:
    """The products of `te(x, z)`, with the three straight ones first."""
    k = expr.setting("k")
    sizes = [5.0] * 2 if k is None else [own.number or 0 for own in k.args or (k, k)]
    first, second = (
        [(), *((piece,) for piece in _basis(expr, along, int(size), table, weights))]
        for along, size in zip(expr.args, sizes, strict=False)
    )
    products = [a + b for b, a in product(second, first) if a + b]
    return sorted(products, key=lambda own: [p.expr.label for p in own if p.curved])
