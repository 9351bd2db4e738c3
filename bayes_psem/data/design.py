"""Terms to design columns, each of which can be evaluated again on other data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from bayes_psem import limits
from bayes_psem.data import curves
from bayes_psem.data.arithmetic import finite, freeze, level_code
from bayes_psem.data.pieces import Column, Piece
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array, triangle
from bayes_psem.spec.expressions import MEANS, SMOOTHS, Expr, variable
from bayes_psem.spec.statements import Term


def matrix(columns: Sequence[Column], table: Table) -> Array:
    """Rows by columns; just one row if all rows are the same intercept."""
    varying = any(column.pieces or column.within for column in columns)
    limits.check_memory(
        3 * len(table) * len(columns),
        f"A design of {len(table):,} rows and {len(columns):,} columns",
        "Make a factor with many levels a random effect.",
    )
    design = np.empty((len(table) if varying else 1, len(columns)), order="F")
    for j, column in enumerate(columns):
        design[:, j] = column.evaluate(table.values)
    return design


def is_factor(expr: Expr, table: Table) -> bool:
    """Whether an expression is coded by levels."""
    return expr.calls("C", "relevel") or (expr.kind == "name" and expr.head in table.levels)


def piece_terms(expr: Expr) -> set[str]:
    """What `Piece.term` can be in the columns that an expression makes."""
    by = expr.setting("by") if expr.calls("s") else None
    return {own.label for own in (expr.args[0] if expr.calls("relevel") else expr, by) if own}


def _relevelled(expr: Expr, table: Table) -> list[Piece]:
    inner = expr.args[0]
    if not is_factor(inner, table):
        raise inner.at.data_error(f"'{inner.label}' holds numbers. Write relevel(C({inner}), ...).")
    code = level_code(table, inner.names[0], expr.args[1].args[0])
    return sorted(_indicators(inner, table), key=lambda piece: piece.level != code)


def _indicators(expr: Expr, table: Table) -> list[Piece]:
    if expr.calls("relevel"):
        return _relevelled(expr, table)
    name = expr.args[0] if expr.calls("C") else expr
    codes = table.codes(name.head)
    if len(codes) == 1:
        message = f"The factor '{name.head}' is '{table.level(name.head, codes[0])}' in every row"
        raise expr.at.data_error(f"{message} used, so it is constant. Remove it.")
    if len(codes) > limits.LEVELS or len(codes) == len(table):
        most = f"the limit is {limits.LEVELS:,}" if len(codes) > limits.LEVELS else "one a row"
        raise expr.at.data_error(
            f"The factor '{name.head}' has {len(codes):,} levels ({most}). If it holds "
            "numbers, store them as numbers; if it names groups, make it a random effect."
        )
    return [Piece(f"{expr.label}[{table.level(name.head, c)}]", name, float(c)) for c in codes]


def by_level(mean: Expr, table: Table) -> dict[str, Expr]:
    """The mean of a factor as that of each level's indicator, which is the level's share."""
    if not (mean.calls(*MEANS) and is_factor(mean.args[0], table)):
        return {}
    name, found = mean.names[0], {}
    if len(codes := table.codes(name)) > limits.LEVELS:
        raise mean.at.data_error(f"'{name}' has {len(codes):,} levels, too many to take shares of.")
    for level in (table.level(name, code) for code in codes):
        indicator = Expr("operator", "==", (variable(name), Expr("text", f'"{level}"')))
        found[level] = replace(mean, args=(indicator, mean.args[1]))
    return found


def _numbers(expr: Expr, table: Table, weights: Array) -> list[Piece]:
    if shares := by_level(expr, table):
        others = list(shares.items())[1:]
        return [Piece(f"{expr.label}[{k}]", freeze(own, table, weights)) for k, own in others]
    if expr.calls("poly"):
        return curves.polynomials(expr, table, weights)
    if expr.calls("ns"):
        return curves.natural_splines(expr, table, weights)
    frozen = freeze(expr, table, weights)
    finite(frozen, table)
    return [Piece(expr.label, frozen)]


def _smooth_columns(expr: Expr, table: Table, weights: Array, known: list[Column]) -> list[Column]:
    """A smooth that varies by a number needs that number's own slope too."""
    if expr.calls("te"):
        return [*map(Column, curves.surface(expr, table, weights))]
    pieces = curves.smooth(expr, table, weights)
    if (by := expr.setting("by")) is None:
        return [Column((piece,)) for piece in pieces]
    if is_factor(by, table):
        return [Column((piece, level)) for level in _indicators(by, table) for piece in pieces]
    (number,) = _numbers(by, table, weights)
    own = [Column((number,)), *(Column((piece, number)) for piece in pieces)]
    return own[own[0] in known :]


def _codings(factors: Sequence[Expr], spanned: set[frozenset[Expr]]) -> list[dict[Expr, bool]]:
    """Which factors to cross, and for each whether with all levels, to add what is not spanned.

    A term spans the contrasts of every subset of its factors. Two missing subsets that differ by
    one factor merge into a block in which that factor keeps all its levels.
    """
    blocks: list[dict[Expr, bool]] = []
    for size in range(len(factors) + 1):
        for subset in combinations(factors, size):
            if frozenset(subset) not in spanned:
                spanned.add(frozenset(subset))
                blocks.append(dict.fromkeys(subset, False))
    for factor in factors:
        for block in [block for block in blocks if factor in block]:
            rest = {other: full for other, full in block.items() if other != factor}
            if rest in blocks:
                blocks.remove(rest)
                block[factor] = True
    return blocks


def expand(terms: Iterable[Term], intercept: bool, table: Table, weights: Array) -> list[Column]:
    """The columns of some terms, with treatment contrasts for factors."""
    columns = [Column()] if intercept else []
    spanned: dict[frozenset[Expr], set[frozenset[Expr]]] = {}
    if intercept:
        spanned[frozenset()] = {frozenset()}
    terms = list(terms)
    for term in terms:
        if term[0].calls(*SMOOTHS):
            by = term[0].setting("by")
            own = by and (by,) in terms and not is_factor(by, table)
            known = [Column(tuple(_numbers(by, table, weights)))] if by and own else []
            columns += _smooth_columns(term[0], table, weights, columns + known)
            continue
        factors = [expr for expr in term if is_factor(expr, table)]
        pieces = {
            expr: _indicators(expr, table) if expr in factors else _numbers(expr, table, weights)
            for expr in term
        }
        if len(columns) + math.prod(map(len, pieces.values())) > limits.TERMS:
            message = f"This makes more than the limit of {limits.TERMS:,} coefficients."
            raise term[0].at.to(term[-1].at).data_error(message)
        for block in _codings(factors, spanned.setdefault(frozenset(term) - set(factors), set())):
            used = [expr for expr in term if expr in block or expr not in factors]
            choices = [pieces[expr][0 if block.get(expr, True) else 1 :] for expr in used]
            columns += [Column(chosen[::-1]) for chosen in product(*choices[::-1])]
    return columns


def anchored(columns: Sequence[Column], design: Array) -> Array:
    """The design with a further row for each penalised product, which its penalty determines.

    Curves by two factors share their sum, and a surface has corners with no rows.
    """
    own = [j for j, column in enumerate(columns) if column.penalised and len(column.pieces) > 1]
    if not own:
        return design
    sizes = np.sqrt(len(design)) * np.array(
        [math.prod(p.spline.size for p in columns[j].pieces if p.spline) for j in own]
    )
    sizes = np.where(design[:, own].any(axis=0), np.linalg.norm(design[:, own], axis=0), sizes)
    return np.vstack([design, 0.1 * sizes[:, None] * np.eye(len(columns))[own]])


def aliased_columns(design: Array) -> dict[int, Array]:
    """Each column that earlier ones determine, with a step `d` for which `design @ d` is zero.

    The step is 1 at that column, and 0 at the later ones and at the other aliased ones.
    """
    rows, count = design.shape
    if not count or (rows == count == 1 and design[0, 0]):
        return {}
    raw = np.sqrt(np.einsum("ij,ij->j", design, design))
    filled = np.flatnonzero(raw > 0)
    found = {int(j): 1.0 * (np.arange(count) == j) for j in np.flatnonzero(raw == 0)}
    if not len(filled):
        return found
    # A column far from zero is judged by its spread, as long as rounding allows.
    floor = np.maximum(1e-8 * np.sqrt(rows) * design.std(axis=0), 1e-12 * raw)[filled]
    root = triangle(design[:, filled] if found else design)
    if len(filled) <= rows and np.all(np.abs(root.diagonal()) > floor):
        return found
    # Gram-Schmidt, twice over for accuracy. `inverse` is that of the kept columns' triangle.
    axes, inverse, kept = np.zeros((len(root),) * 2), np.zeros((len(root),) * 2), list[int]()
    for j, column, least in zip(filled, root.T, floor, strict=True):
        size, along = len(kept), np.zeros(len(kept))
        for _ in range(2):
            more = axes[:size] @ column
            column, along = column - more @ axes[:size], along + more
        shares, length = inverse[:size, :size] @ along, np.linalg.norm(column)
        if length > least and size < len(root):
            axes[size], inverse[: size + 1, size] = column / length, np.append(-shares, 1) / length
            kept.append(int(j))
        else:
            found[int(j)] = 1.0 * (np.arange(count) == j)
            found[int(j)][kept] = -shares * (np.abs(shares) * raw[kept] > 1e-9 * raw[j])
    return dict(sorted(found.items()))
