"""The commonest claim, a t test in an ordinary regression, from one QR decomposition.

It gives what the general route does in a fifth of the time, and leaves every doubtful case to that.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_psem.assess.independence.claim_correlation import Scores, thinned
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.design import expand, is_factor, matrix
from bayes_psem.numerics.tails import log_p_f
from bayes_psem.spec import Formula


def t_test(problem: Problem, response: str, added: Sequence[str]) -> dict[str, Any] | None:
    """The fields of an `Outcome` for the last of `added`; None if the regression is not of
    this kind.
    """
    spec, table = problem.first, problem.table
    equation = spec.equation_of[response]
    extra = [spec.as_predictor(name) for name in added]
    if (
        problem.group
        or problem.constraints
        or equation.formula != Formula(terms=equation.formula.terms)
        or any(
            (equation.family, equation.parts, equation.weights, equation.trials, equation.failures)
        )
        or any(x.calls("s") for x in equation.formula.factors())
        or any(is_factor(x, table) for x in extra)
        or table.complete([*equation.columns, *added]) is not table
    ):
        return None
    own = matrix(expand(equation.formula.terms, True, table, np.ones(len(table))), table)
    n, count = len(table), own.shape[1] + len(extra)
    both = np.empty((n, count + 1), order="F")
    both[:, : own.shape[1]] = own
    for j, expr in enumerate([*extra, equation.response], own.shape[1]):
        both[:, j] = finite(freeze(expr, table, np.ones(len(table))), table)
    if n <= count or not np.abs(both).max() < 1e100:
        return None
    axes, upper = np.linalg.qr(both)
    if not np.all(np.abs(upper.diagonal()) > 1e-5 * np.linalg.norm(upper, axis=0) + 1e-100):
        return None
    spread, along, left, df = upper[-2, -2], upper[-2, -1], upper[-1, -1], n - count
    estimate, se = float(along / spread), float(abs(left / spread) / np.sqrt(df))
    scores = thinned(
        Scores(table.rows, np.ones(n), axes[:, -1] * np.sqrt(n), axes[:, -2:-1].T * np.sqrt(n))
    )
    found = {"test": "t", "n": float(n), "estimate": estimate, "se": se, "statistic": estimate / se}
    return found | {
        "df_test": 1,
        "df": float(df),
        "log_p": log_p_f((estimate / se) ** 2, 1, df),
        "scores": scores,
    }
