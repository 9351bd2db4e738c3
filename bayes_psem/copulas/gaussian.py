"""The Gaussian copula, with zeros in its correlation matrix R = L L'.

    log c = (z'z - e'e) / 2 - sum(log L[j, j]),  where L e = z over the continuous margins

z is `scores`, L is `root` and e is `noise`. Given e, the discrete margins' scores are normal, with
the rest of L (`box`) as the root of their covariance. The log probability of their intervals is
added, from `ops.log_box`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_psem.copulas import Score
from bayes_psem.numerics import Array, Value, ops


def dot(left: Sequence[Value], right: Sequence[Value]) -> Value:
    """The sum of products over the shorter length, where None is a structural zero."""
    terms = [a * b for a, b in zip(left, right, strict=False) if a is not None and b is not None]
    return sum(terms[1:], terms[0]) if terms else None


def _less(value: Value, amount: Value) -> Value:
    return value if amount is None else -amount if value is None else value - amount


@dataclass(frozen=True)
class GaussianCopula:
    """Margins in `order`, continuous ones first; each of `pairs` has a free correlation."""

    order: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]
    rough: bool = False
    integrates_rows = False
    """Its boxes are integrated inside a kernel, so the leading axis is free for draws."""

    def root(self, parameters: Sequence[Value]) -> list[list[Value]]:
        """The Cholesky factor's rows. It holds NaN where the matrix is not positive definite."""
        correlation = dict(zip(map(frozenset, self.pairs), parameters, strict=True))
        rows: list[list[Value]] = []
        for member in self.order:
            row: list[Value] = []
            for other, earlier in zip(self.order, rows, strict=False):
                entry = _less(correlation.get(frozenset((member, other))), dot(row, earlier))
                row.append(None if entry is None else entry / earlier[-1])
            used = dot(row, row)
            rows.append([*row, 1.0 if used is None else ops.sqrt(1 - used)])
        return rows

    def log_density(self, scores: Sequence[Score], parameters: Sequence[Value]) -> Value:
        total: Value = 0.0
        noise: list[Value] = []
        lower, upper, box = [], [], []
        for member, row in zip(self.order, self.root(parameters), strict=True):
            score, mean = scores[member], dot(row, noise)
            if isinstance(score, tuple):
                lower.append(_less(score[0], mean))
                upper.append(_less(score[1], mean))
                box.append([0.0 if entry is None else entry for entry in row[len(noise) :]])
            elif mean is None:
                noise.append(score)
            else:
                noise.append((score - mean) / row[-1])
                total = total + 0.5 * (score * score - noise[-1] * noise[-1]) - ops.log(row[-1])
        return total + ops.log_box(lower, upper, box, self.rough) if box else total

    def correlate(self, noise: Sequence[Array], parameters: Sequence[Value]) -> list[Array]:
        rows = dict(zip(self.order, self.root(parameters), strict=True))
        return [dot(rows[member], noise) for member in sorted(rows)]
