"""One equation's quantile residuals, with what fitting has done to them.

At the true parameters they would be independent and standard normal. Fitting takes out whatever
lies along the equation's columns X and its random effects Z. So the fitted effects are put back,
to give r, and both are taken out again in a known way:

    e = M r,    M = V⁻¹ - V⁻¹X (X'V⁻¹X)⁻¹ X'V⁻¹,    V = I + Z Z'.

In any family e is then close to N(0, s² M), as in a linear mixed model, and r'M r is s² times a
chi-square on `df`. The checks take their null distributions from that. s² is 1 if the family is
right, but is estimated, so that a wrong dispersion trips no check of the mean.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from bayes_psem.assess.working.covariance import RowCovariance
from bayes_psem.assess.working.linearised import linearise
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.design import aliased_columns
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.effects.residuals import fitted, normal_scores
from bayes_psem.numerics import Array, Matrix

_MOST_COPIES = 200_000


def in_unit_rows(problem: Problem, point: Draws) -> Draws:
    """On rows of weight 1, in an order that the order of the data has no part in."""
    district = point.district.complete
    order = np.argsort(row_keys(problem, district.table), kind="stable")
    if district.rows.weighted and district.rows.whole and district.rows.count <= _MOST_COPIES:
        order = np.repeat(order, district.rows.weights[order].astype(int))
    district = district.take(order)
    rows = replace(district.rows, weights=np.ones(len(order)))
    return Draws(replace(district, rows=rows), point.theta, point.effects)


class Residuals:
    """For one of the `views` of a point `in_unit_rows`.

    Attributes
    ----------
    left, studentised : ndarray
        e, and each entry over its own standard deviation.
    kept : ndarray
        The diagonal of M: the share of each row's variance that fitting leaves.
    fixed : ndarray
        B, where M = V⁻¹ - B B'. The square of its row is how far that row moves the coefficients.
    """

    def __init__(self, problem: Problem, point: Draws, margin: Margin) -> None:
        self.point, self.margin, self.table = point, margin, point.district.table
        self.node, self.family = self.margin.node, self.margin.family
        self.equations = [spec.equation_of[self.node] for spec in problem.specs.values()]
        self.y, self.params = fitted(point, self.margin)
        self.pearson = equation = linearise(point, self.margin)
        if not self.margin.least_squares:
            # A discrete response's residual is partly noise, which no coefficient can move.
            variance = (
                np.ravel(self.family.variance(self.params)) if self.family.discrete else 1e300
            )
            root = equation.root * np.sqrt(variance / (variance + 1 / 7))
            equation = replace(equation, root=root, residual=self._scores(margin))
        self.equation, self.covariance = equation, RowCovariance(equation, equation.blocks)
        self.fixed, used = self._projection(problem)
        response = equation.whiten(equation.response[:, None])
        self.left = self.project(response)[:, 0]
        self.squares, self.df = float(response[:, 0] @ self.left), len(self.left) - used
        self.scale = self.squares / max(self.df, 1e-9)
        self.kept = np.maximum(1 - self.covariance.leverage() - np.sum(self.fixed**2, axis=1), 0.0)
        self.usable = self.kept > 1e-6
        self.studentised = self.left / np.sqrt(
            np.where(self.usable, self.kept * self.scale, np.inf)
        )

    def _scores(self, margin: Margin) -> Array:
        rng = np.random.default_rng([0, len(np.unique(self.point.observed(margin).y))])
        scores = normal_scores(margin.family, *fitted(self.point, margin), rng)
        return np.clip(np.nan_to_num(scores.ravel()), -40, 40)

    def _projection(self, problem: Problem) -> tuple[Array, float]:
        """B, and the df that the columns use.

        If a cause's error is tied to the response's, the response depends on that error too.
        """
        equation, district = self.equation, self.point.district
        causes = {n for spec in problem.specs.values() for n in spec.ancestors([self.node])}
        mates = [self._scores(m) for m in district.margins if m.node in causes - {self.node}]
        design = equation.whiten(
            np.column_stack([equation.design * equation.root[:, None], *mates])
        )
        ridge = np.pad(equation.ridge, (0, len(mates)))
        design = np.vstack([design, np.diag(np.sqrt(ridge))[ridge > 0]])
        design = np.delete(design, list(aliased_columns(design)), axis=1)
        axes, penalty = np.split(np.linalg.qr(design)[0], [len(equation.root)])
        solved = self.covariance.solve(axes)
        root = np.linalg.inv(np.linalg.cholesky(axes.T @ solved + penalty.T @ penalty)).T
        return solved @ root, len(root) - float(np.sum((penalty @ root) ** 2))

    def project(self, columns: Array) -> Array:
        """M times rows by columns."""
        return np.asarray(self.covariance.solve(columns) - self.fixed @ (self.fixed.T @ columns))

    def inner(self, columns: Matrix) -> Array:
        """A'M A, for dense or sparse columns A."""
        along = columns.T @ self.fixed
        return np.asarray(self.covariance.inner(columns) - along @ along.T)

    def explained(self, columns: Matrix) -> tuple[float, int]:
        """The sum of squares that some more columns of the working model take, and their df."""
        values, axes = np.linalg.eigh(self.inner(columns))
        kept = values > 1e-7 * max((columns * columns).sum(axis=0).max(), 1e-300)
        return float(np.sum((columns.T @ self.left @ axes[:, kept]) ** 2 / values[kept])), int(
            kept.sum()
        )

    def f_test(self, explained: float, df: float) -> tuple[float, float]:
        """The F statistic and p-value of a sum of squares, or NaN if there is no room for one."""
        if not 0 < df < self.df - 2:
            return np.nan, np.nan
        statistic = explained / df / max(self.squares - explained, 1e-300) * (self.df - df)
        return statistic, float(special.fdtrc(df, self.df - df, statistic))

    @cached_property
    def predictor(self) -> Array:
        """The fitted mean on the link's scale, without the random effects."""
        return np.asarray(np.ravel(self.params["mu"].eta) - self.equation.effects)
