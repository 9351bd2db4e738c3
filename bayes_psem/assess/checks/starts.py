"""The bias of a response's own lag beside a random intercept, in short series.

A series' first value already holds its unit's effect, which the model takes as independent of the
lag. The lag's coefficient then comes out too high and the units' variance too low, by an amount
that falls as 1 / the series' length. Taking the first value as a covariate mends most of that
(Wooldridge 2005). No test is needed, since the design alone decides.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_psem.assess.checks.finding import Finding, Scope
from bayes_psem.assess.checks.residuals import Residuals
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.units import unit_codes
from bayes_psem.spec import Equation
from bayes_psem.spec.derived import Lag
from bayes_psem.spec.expressions import FUNCTIONS, Expr

SHORT = 20
"""The rows per series below which the bias is worth mending."""


def _as_first(expr: Expr) -> Expr:
    if isinstance(expr.head, Lag):
        return replace(expr, head=Lag(expr.head.variable, 0))
    if expr.calls("lag"):
        return replace(expr, head="first", args=(_as_first(expr.args[0]),))
    return replace(expr, args=tuple(map(_as_first, expr.args)))


def check_start(own: Residuals, problem: Problem) -> Iterator[Finding]:
    """For an equation with its response's lag, and an intercept that is constant over a series."""
    equation, node, lags = own.equations[0], own.node, problem.derived.delayed([own.node])
    terms = [x for x in equation.formula.factors() if len(x.names) == 1 and x.names[0] in lags]
    if not terms or Lag(node, 0) in equation.predictors:
        return
    lag = terms[0].names[0]
    series = lags[lag].series(own.table.values)
    for random in (r for r in equation.formula.random if r.intercept):
        levels = unit_codes(own.table.values, random.factor)
        if len(np.unique(series * (levels.max() + 1) + levels)) > series.max() + 1:
            continue
        length, name = len(series) / (series.max() + 1), ":".join(random.factor)
        advice = (
            f"The series have only {length:.3g} rows on average, and the first value of '{node}' "
            f"already holds the effect of its '{name}'. That inflates the path from {lag}, and "
            "shrinks the random effect. Adjusting for each series' first value mends it."
        )
        plain = terms[0].kind == "name" or terms[0].calls("lag", "C", *FUNCTIONS)
        term = _as_first(terms[0] if plain else Expr("name", lag))

        def change(equation: Equation, term: Expr = term) -> Equation:
            terms = (*equation.formula.terms, (term,))
            return replace(equation, formula=replace(equation.formula, terms=terms))

        yield Finding(
            "first value", node, lag, length, np.nan, length < SHORT, advice, Scope.TERMS, (change,)
        )
        return
