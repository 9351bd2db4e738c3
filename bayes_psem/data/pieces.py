"""A design's columns and their factors, which can be evaluated on any data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_psem.data.arithmetic import Values, evaluate
from bayes_psem.data.splines import Spline
from bayes_psem.numerics import Value, ops
from bayes_psem.spec.expressions import Expr


@dataclass(frozen=True)
class Piece:
    """One factor of a column: a number, a polynomial or spline of it, or a level's indicator."""

    label: str
    expr: Expr
    level: float | None = None
    recurrence: tuple[tuple[float, float, float], ...] = ()
    spline: Spline | None = None

    @property
    def smooth(self) -> bool:
        """Whether it is a column of a smooth, straight or not."""
        return bool(self.spline and self.spline.size)

    @property
    def curved(self) -> bool:
        """Whether it is a column of a smooth that is penalised."""
        return bool(self.spline and self.spline.size and self.spline.knots)

    @property
    def plain(self) -> bool:
        """Whether it is a variable as it stands, or one of its levels."""
        return self.expr.kind == "name" and not (self.recurrence or self.spline)

    @property
    def mean(self) -> Expr | None:
        """The frozen mean, if it is a `between` or a `within` and nothing more."""
        expr = self.expr
        if self.recurrence or self.spline:
            return None
        if expr.applies("-") and expr.args[1].kind == "mean" and expr.args[1].args == expr.args[:1]:
            return expr.args[1]
        return expr if expr.kind == "mean" else None

    @property
    def linear(self) -> bool:
        """Whether it is `plain`, or the `between` or `within` of a variable as it stands."""
        return self.plain or bool(self.mean and self.mean.args[0].kind == "name")

    @property
    def share(self) -> bool:
        """Whether it is one level's column in a factor's `between` or `within`."""
        return self.label.endswith("]") and any(node.kind == "mean" for node in self.expr.walk())

    @property
    def term(self) -> str:
        """Its label without the level or the degree."""
        if self.level is None:
            several = self.recurrence or self.spline or self.share
            return self.label.rpartition("[")[0] if several else self.label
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
        return ":".join(dict.fromkeys(piece.term for piece in self.pieces)) or "1"

    @property
    def smooth(self) -> str | None:
        """The curve or surface that it is part of, with the level that has it."""
        if not (self.pieces and self.pieces[0].smooth):
            return None
        levels = (piece.label for piece in self.pieces if piece.level is not None)
        return ":".join([self.pieces[0].term, *levels])

    @property
    def bends(self) -> str:
        """Its smooth, and in a surface the variables that it bends in, which share a prior."""
        names = ", ".join(piece.expr.label for piece in self.pieces if piece.curved)
        return (
            f"{self.smooth}[{names}]"
            if self.pieces[0].label.startswith("te(")
            else str(self.smooth)
        )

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
