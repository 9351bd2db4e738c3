"""The regression behind one direction of a claim, and its tests.

The response's own equation is `widened` by the conditioning variables that it lacks, and by the
tested variable. With b that variable's q coefficients (at `index`) and V their covariance,

    Wald               F = b' V⁻¹ b / q, which for one coefficient is t²
    likelihood ratio   2 (log L - log L without b), chi-square on q df
    score              F = (r² / q) / ((1 - r²) / df)

r² (`share`) is what the tested columns explain of the residuals of the fit without them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_psem.assess.independence.claim_correlation import (
    claim_residuals,
    explained_share,
)
from bayes_psem.assess.independence.claims import ClaimTest
from bayes_psem.assess.independence.linear_claims import t_test
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.design import aliased_columns, is_factor
from bayes_psem.errors import FitError, PsemError
from bayes_psem.graph.dag import components
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import log_p_chi_square, log_p_f
from bayes_psem.spec import Spec
from bayes_psem.spec.expressions import Expr

Conditioning = Mapping[str | None, frozenset[str]]
"""A claim's conditioning set in each group that makes it."""

SPLINE_SIZE = 5


def _as_spline(problem: Problem, term: Expr) -> Expr:
    """A tested term as a small spline. It is not penalised, so its test keeps its exact level."""
    size = min(len(problem.table.codes(term.names[0])), SPLINE_SIZE)
    if size < 3 or is_factor(term, problem.table):
        return term
    return Expr("call", "s", (term, Expr("keyword", "k", (Expr("number", str(size)),))))


def widened(
    problem: Problem,
    response: str,
    added: Mapping[str | None, list[str]],
    smooth: str | None = None,
) -> Problem:
    """One equation with variables added, beside any that an equality ties to it."""
    linked = components(problem.first.equation_of, problem.constraints.linked)
    nodes = next((nodes for nodes in linked if response in nodes), ())

    def change(group: str | None, spec: Spec) -> Spec:
        extra = [spec.as_predictor(name) for name in added.get(group, ())]
        extra = [_as_spline(problem, x) if x.names == (smooth,) else x for x in extra]
        own = spec.equation_of[response].adding(extra)
        equations = [own, *(spec.equation_of[node] for node in nodes if node != response)]
        return Spec(tuple(equations))

    return problem.changing(change)


def lacking(problem: Problem, response: str, given: Conditioning) -> dict[str | None, list[str]]:
    """The conditioning variables that each group's equation does not have."""
    return {g: sorted(held - set(problem.specs[g].parents(response))) for g, held in given.items()}


def _compile(problem: Problem) -> District:
    return compile_district(problem, list(problem.first.equation_of))


def _tested(district: District, tested: str, group: str | None) -> Array:
    channel = district.channels[district.margins[0].channels["mu"]]
    index = channel.index[[(c.added_for, c.group) == (tested, group) for c in channel.columns]]
    return np.asarray(index[~district.aliased[index]])


def test_direction(
    problem: Problem, response: str, tested: str, given: Conditioning, test: str
) -> dict[str | None, ClaimTest]:
    """Fit the regression once, and test it in each group."""
    added = {g: [*names, tested] for g, names in lacking(problem, response, given).items()}
    wide = widened(problem, response, added, tested if test == "smooth" else None)
    outcomes = {g: ClaimTest(response, tested, wide.specs[g].equations[0].main_line) for g in given}
    try:
        if (
            test == "wald"
            and None in given
            and (quick := t_test(problem, outcomes[None], added[None]))
        ):
            return {None: quick}
        optimum = estimate(_compile(wide), "ml" if test == "lrt" else "reml")
    except PsemError as error:
        return {g: replace(o, note=str(error).splitlines()[-1]) for g, o in outcomes.items()}
    district, trouble = optimum.district, optimum.failure
    if scored := bool(trouble and district.margins[0].curve and not district.random):
        optimum = _own_equation(district)
    for group, outcome in outcomes.items():
        index, n = (
            _tested(district, tested, group),
            district.rows.total(district.rows.inside(group)),
        )
        outcome = replace(outcome, n=n, df_test=len(index))
        try:
            if not len(index):
                outcomes[group] = trivial(outcome, determined(tested))
                continue
            if not optimum.converged:
                raise FitError(str(optimum.failure))
            infinite = bool(np.any(optimum.ends[index] != 0))
            if scored:
                outcome = _score(outcome, optimum, index)
            elif test == "lrt" or optimum.failure or infinite:
                null = widened(problem, response, added | {group: added[group][:-1]})
                null = replace(null, table=district.table)
                outcome = _likelihood_ratio(outcome, optimum, null, index)
                if test != "lrt" and outcome.df_test:
                    cause = optimum.failure or _why_infinite(optimum, response)
                    note = f"The likelihood ratio replaced Wald's test. {cause}"
                    outcome = replace(outcome, note=note)
            else:
                outcome = _wald(outcome, optimum, index)
            if not outcome.df_test:
                outcomes[group] = outcome
                continue
            if len(index) == 1 and infinite:
                outcome = replace(outcome, estimate=float(optimum.ends[index[0]]))
            elif len(index) == 1 and not trouble:
                se = float(np.linalg.norm(optimum.root[index]))
                outcome = replace(outcome, estimate=float(optimum.theta[index[0]]), se=se)
            outcome = replace(outcome, scores=claim_residuals(optimum, index, group))
        except PsemError as error:
            outcome = replace(outcome, log_p=np.nan, note=str(error).splitlines()[-1])
        outcomes[group] = outcome
    return outcomes


def trivial(outcome: ClaimTest, why: str) -> ClaimTest:
    """The outcome of a claim that has nothing to test."""
    note = f"It holds trivially, because {why}. It has 0 df, and is left out of C."
    return replace(outcome, test="none", df_test=0, log_p=np.nan, note=note)


def determined(tested: str) -> str:
    """The usual reason why a claim is trivial."""
    return f"'{tested}' is constant, or the other terms determine it exactly"


def _why_infinite(optimum: Optimum, response: str) -> str:
    assert optimum.separation
    return f"Separation: {optimum.separation.reason(response)}."


def _own_equation(district: District) -> Optimum:
    """The optimum with every added coefficient at zero."""
    added = [
        i for c in district.channels for k, i in zip(c.columns, c.index, strict=True) if k.added_for
    ]
    free = ~np.isin(np.arange(len(district.parameters)), added)
    try:
        found = estimate(district.holding(district.fixed, free), with_errors=False)
    except PsemError as error:
        empty = np.zeros((len(free), 0))
        failure = Note(Kind.NO_CONVERGENCE, district.name, str(error))
        return Optimum(district, district.fixed, empty, -np.inf, failure=failure, converged=False)
    # The test needs only the fitted curve, which has settled even if its parameters drift.
    usable = bool(np.isfinite(found.loglik)) and not found.failed_by(Kind.OUT_OF_RANGE)
    return replace(found, district=district, converged=usable)


def _score(outcome: ClaimTest, optimum: Optimum, index: Array) -> ClaimTest:
    """Neyman's C(alpha) test, as an F test in the curve's linearisation. It needs no wide fit."""
    share, df = explained_share(optimum, index)
    statistic = share / (1 - share) * df / len(index)
    note = "A score test was used, because the curve has no optimum with these variables added."
    log_p = log_p_f(statistic, len(index), df)
    return replace(outcome, test="score F", statistic=statistic, df=df, log_p=log_p, note=note)


def _likelihood_ratio(
    outcome: ClaimTest, optimum: Optimum, null: Problem, index: Array
) -> ClaimTest:
    if optimum.method == "reml":
        optimum = estimate(optimum.district, with_errors=False)
    known = optimum.by_key if optimum.district.smooths else None
    smaller = estimate(_compile(null), known=known, with_errors=False)
    if not (smaller.converged and optimum.converged):
        raise FitError(str(smaller.failure or optimum.failure))
    if smaller.separation:
        # Rows that are certain without the tested variable say nothing of it.
        channel = optimum.district.channels[optimum.district.margins[0].channels["mu"]]
        left = ~smaller.separation.certain(smaller.district.margins[0])
        design, tested = channel.design[left], np.isin(channel.index, index)
        lost = aliased_columns(np.hstack([design[:, ~tested], design[:, tested]]))
        df = len(index) - sum(j >= len(tested) - len(index) for j in lost)
        outcome = replace(outcome, df_test=df)
        if not outcome.df_test:
            return trivial(outcome, f"'{outcome.response}' is predicted perfectly without it")
    statistic = max(2 * (optimum.loglik - smaller.loglik), 0.0)
    log_p = log_p_chi_square(statistic, outcome.df_test)
    return replace(outcome, test="LRT", statistic=statistic, log_p=log_p)


def wald(optimum: Optimum, index: Array, contrasts: Array) -> tuple[float, float]:
    """The F statistic and its residual df for `contrasts @ theta[index] = 0`.

    The df of several contrasts are combined as in Fai & Cornelius (1996), like lmerTest's. But the
    uncorrelated contrasts are those that differ most in their df, so no choice of reference level
    or unit affects them.
    """
    scale = np.linalg.norm(contrasts @ optimum.root[index], axis=1, keepdims=True)
    axes, spreads, _ = np.linalg.svd(contrasts / scale @ optimum.root[index], full_matrices=False)
    whitened = (axes / spreads).T @ (contrasts / scale)
    statistic = float(np.mean((whitened @ optimum.theta[index]) ** 2))
    each = optimum.principal_df(index, whitened)[0]
    if each.min() > each.max() - 1e-8 or np.isinf(each).all():
        return statistic, float(each[0])
    if each.min() <= 2:
        return statistic, 2.0
    expected = np.sum(1 / (1 - 2 / each))
    return statistic, float(2 * expected / (expected - len(each)))


def _wald(outcome: ClaimTest, optimum: Optimum, index: Array) -> ClaimTest:
    statistic, df = wald(optimum, index, np.eye(len(index)))
    log_p = log_p_f(statistic, len(index), df)
    if len(index) == 1:
        name = "Wald z" if np.isinf(df) else "t"
        statistic = float(np.copysign(np.sqrt(statistic), optimum.theta[index[0]]))
    elif np.isinf(df):
        name, statistic = "Wald chi2", statistic * len(index)
    else:
        name = "F"
    if optimum.district.random and np.isfinite(df):
        name += " (Satterthwaite)"
    return replace(outcome, test=name, statistic=statistic, df=df, log_p=log_p)
