"""The commonest claim, a t test in an ordinary regression, from one QR decomposition.

With the tested column x and the response y last in [X x y] = Q R, and df = rows - coefficients,

    estimate = R_xy / R_xx,   se = |R_yy / R_xx| / sqrt(df)

R_xx, R_xy and R_yy are `spread`, `along` and `left`. This gives what the general route does in a
fifth of the time. It takes only what `_accepts` lists, and leaves the rest to that route.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.assess.independence.claim_correlation import ClaimResiduals, thinned
from bayes_psem.assess.independence.claims import ClaimTest
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.design import expand, is_factor, matrix
from bayes_psem.numerics.tails import log_p_f
from bayes_psem.spec import Equation, Formula
from bayes_psem.spec.expressions import FUNCTIONS

_PLAIN_CALLS = {*FUNCTIONS, "C", "poly"}
"""The functions whose columns are fitted by plain least squares."""


def _accepts(problem: Problem, equation: Equation, added: Sequence[str]) -> bool:
    """Whether it is a response on plain terms and added numbers, in one set of complete rows."""
    table, terms = problem.table, equation.formula.terms
    calls = {n.head for term in terms for x in term for n in x.walk() if n.kind == "call"}
    return (
        equation == Equation(equation.node, equation.response, Formula(terms=terms))
        and calls <= _PLAIN_CALLS
        and not (problem.group or problem.constraints)
        and not any(is_factor(problem.first.as_predictor(name), table) for name in added)
        and table.complete([*equation.columns, *added]) is table
    )


def t_test(problem: Problem, outcome: ClaimTest, added: Sequence[str]) -> ClaimTest | None:
    """`outcome` with the test of the last of `added`; None if the regression is not ordinary."""
    table, equation = problem.table, problem.first.equation_of[outcome.response]
    if not _accepts(problem, equation, added):
        return None
    extra = [problem.first.as_predictor(name) for name in added]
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
    residual, tested = axes[:, -1] * np.sqrt(n), axes[:, -2:-1].T * np.sqrt(n)
    null = (along * tested[0] + left * residual) / np.hypot(along, left)
    scores = thinned(ClaimResiduals(table.rows, np.ones(n), residual, tested, null))
    t = estimate / se
    outcome = replace(outcome, test="t", n=float(n), estimate=estimate, se=se, statistic=t)
    return replace(outcome, df_test=1, scores=scores).exactly(float(df), log_p_f(t**2, 1, df))
