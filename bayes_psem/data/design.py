"""Terms to design columns, each of which can be evaluated again on other data."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from bayes_psem import limits
from bayes_psem.data.arithmetic import Values, evaluate, finite, freeze
from bayes_psem.data.splines import Spline, spline_basis
from bayes_psem.data.table import Table
from bayes_psem.numerics import Array, Value, ops, triangle
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.statements import Term


@dataclass(frozen=True)
class Piece:
    """One factor of a column: a number, a polynomial or spline of it, or a level's indicator."""

    label: str
    expr: Expr
    level: float | None = None
    recurrence: tuple[tuple[float, float, float], ...] = ()
    spline: Spline | None = None

    @property
    def curved(self) -> bool:
        """Whether it is a column of a smooth that is penalised."""
        return bool(self.spline and self.spline.knots)

    @property
    def plain(self) -> bool:
        """Whether it is a variable as it stands, or one of its levels."""
        return self.expr.kind == "name" and not (self.recurrence or self.spline)

    @property
    def term(self) -> str:
        """Its label without the level or the degree."""
        if self.level is None:
            return self.label.rpartition("[")[0] if self.recurrence or self.spline else self.label
        wrapped = f"C({self.expr.head})"
        return wrapped if self.label.startswith(f"{wrapped}[") else self.expr.head

    def evaluate(self, values: Values) -> Value:
        """Its value in each row."""
        x = evaluate(self.expr, values)
        if self.level is not None:
            found = ops.equals(x, self.level)
            # A missing level is not the reference level.
            return found if ops.is_symbolic(x) else np.where(np.isnan(x), np.nan, found)
        if self.spline:
            return self.spline(x)
        if not self.recurrence:
            return x
        before, current = 0.0, 1.0
        for centre, overlap, norm in self.recurrence:
            before, current = current, ((x - centre) * current - overlap * before) / norm
        return current


@dataclass(frozen=True)
class Column:
    """A product of pieces, less `shift`. With no pieces it is the intercept.

    `within` limits it to one group's rows, and `added_for` names the variable that a test added.
    """

    pieces: tuple[Piece, ...] = ()
    shift: float = 0.0
    within: Piece | None = None
    added_for: str | None = None

    @property
    def label(self) -> str:
        """Its name in a coefficient's label."""
        return ":".join(piece.label for piece in self.pieces) or "1"

    @property
    def term(self) -> str:
        """The term that it belongs to: its label without levels or degrees."""
        return ":".join(piece.term for piece in self.pieces) or "1"

    @property
    def group(self) -> str | None:
        """The level of the group that it is limited to."""
        return self.within.label if self.within else None

    @property
    def penalised(self) -> bool:
        """Whether it is a curved column of one of the model's own smooths."""
        return self.added_for is None and any(piece.curved for piece in self.pieces)

    @property
    def numeric(self) -> bool:
        """Whether it is a slope on numbers alone."""
        return bool(self.pieces) and all(piece.level is None for piece in self.pieces)

    def evaluate(self, values: Values) -> Value:
        """Its value in each row, or the number 1."""
        result = self.pieces[0].evaluate(values) if self.pieces else 1.0
        for piece in self.pieces[1:]:
            result = result * piece.evaluate(values)
        if self.shift:
            result = result - self.shift
        return result * self.within.evaluate(values) if self.within else result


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
    return expr.calls("C") or (expr.kind == "name" and expr.head in table.levels)


def _indicators(expr: Expr, table: Table) -> list[Piece]:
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


def _polynomials(expr: Expr, table: Table, w: Array) -> list[Piece]:
    """R's `poly`: orthonormal over the rows with weights `w`, by the three-term recurrence."""
    inner, degree = freeze(expr.args[0], table, w), int(expr.args[1].number or 1)
    x = finite(inner, table)
    if len(np.unique(x)) <= degree:
        raise expr.at.data_error(f"{expr.label} needs more than {degree} distinct values.")
    before, current, steps, pieces = np.zeros(len(x)), np.ones(len(x)), [], []
    for k in range(degree):
        centre = float(w @ (x * current**2) / (w @ current**2))
        overlap = float(w @ ((x - centre) * current * before) / (w @ before**2)) if k else 0.0
        raw = (x - centre) * current - overlap * before
        steps.append((centre, overlap, float(np.sqrt(w @ raw**2))))
        before, current = current, raw / steps[-1][2]
        pieces.append(Piece(f"{expr.label}[{k + 1}]", inner, recurrence=tuple(steps)))
    return pieces


def _splines(expr: Expr, table: Table, weights: Array) -> list[Piece]:
    inner = freeze(expr.args[0], table, weights)
    x = finite(inner, table)
    distinct = len(np.unique(x))
    size = int(expr.args[1].args[0].number or 0) if len(expr.args) > 1 else 10
    if size > distinct:
        fewer = f"Write s({expr.args[0]}, k={distinct})."
        cure = fewer if distinct > 2 else "Make it an ordinary term."
        raise expr.at.data_error(
            f"{expr.label} has {size} spline terms, but '{expr.args[0].label}' has only "
            f"{distinct} distinct values. {cure}"
        )
    basis = enumerate(spline_basis(x, size, weights))
    return [Piece(f"{expr.label}[{k or 'linear'}]", inner, spline=spline) for k, spline in basis]


def _numbers(expr: Expr, table: Table, weights: Array) -> list[Piece]:
    if expr.calls("poly"):
        return _polynomials(expr, table, weights)
    if expr.calls("s"):
        return _splines(expr, table, weights)
    frozen = freeze(expr, table, weights)
    finite(frozen, table)
    return [Piece(expr.label, frozen)]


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
    for term in terms:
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
