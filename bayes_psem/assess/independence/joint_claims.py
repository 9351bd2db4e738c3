"""Claims that involve hidden values, each tested by freeing its path in the joint fit.

The likelihood ratio X² on q coefficients has the classical p-value. In a regression on n units that
leaves df of them, it is a function of the exact F statistic,

    F = (exp(X² / n) - 1) df / q,

and that gives the adjusted one.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bayes_psem.assess.independence.claim_correlation import ClaimResiduals, standardised, thinned
from bayes_psem.assess.independence.claims import ClaimTest, Direction
from bayes_psem.assess.independence.regressions import trivial
from bayes_psem.assess.working.counting import counted
from bayes_psem.assess.working.linearised import linearise
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.draws import Draws
from bayes_psem.errors import FitError, PsemError
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.hidden.values import completed
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import log_p_chi_square, log_p_f


def own_estimates(problem: Problem) -> dict[Key, float]:
    """Those of the districts with hidden values, from which each claim's fits start."""
    known: dict[Key, float] = {}
    for nodes in (nodes for nodes in problem.blocks if set(nodes) & set(problem.hidden)):
        with suppress(PsemError):
            known |= estimate(compile_district(problem, nodes), with_errors=False).by_key
    return known


def _converged(optimum: Optimum) -> Optimum:
    if not optimum.converged:
        raise FitError(str(optimum.failure))
    return optimum


def _scores(null: Optimum, margin: Margin, tested: Array, group: str | None) -> ClaimResiduals:
    """Each row's expected residual, and its expected tested columns less the others' part."""
    point = completed(Draws(null.district, null.theta[None], [e[None] for e in null.effects]))
    district, inside = point.district, point.district.rows.inside(group)
    channel, weights = district.channels[margin.channels["mu"]], district.rows.weights[inside]
    rows, owner = np.unique(district.table.rows[inside], return_inverse=True)
    counts, equation = np.bincount(owner, weights), linearise(point, margin)
    residual, *columns = (
        np.bincount(owner, weights * x[inside]) / counts
        for x in (equation.residual, *(channel.design.T * equation.root))
    )
    own, design = np.isin(channel.index, tested), np.array(columns).T
    left = design[:, own] - design[:, ~own] @ np.linalg.lstsq(design[:, ~own], design[:, own])[0]
    return thinned(standardised(rows, counts, residual, left.T))


def _outcome(outcome: ClaimTest, free: Optimum, group: str | None) -> ClaimTest:
    district = free.district
    margin, inside = (
        district.margins[district.nodes.index(outcome.response)],
        district.rows.inside(group),
    )
    tested = np.array([
        i
        for c in (district.channels[k] for k in margin.channels.values())
        for column, i in zip(c.columns, c.index, strict=True)
        if (column.added_for, column.group) == (outcome.tested, group) and district.source[i] >= 0
    ])  # fmt: skip
    outcome = replace(outcome, n=district.rows.total(inside), df_test=len(tested))
    if not len(tested):
        return trivial(outcome, "the model would not be identified with that path")
    held = district.holding_only(district.fixed, tested)
    known = {k: v for i, (k, v) in enumerate(free.by_key.items()) if i not in tested}
    null = _converged(estimate(held, known=known, with_errors=False))
    statistic, size = max(2 * (free.loglik - null.loglik), 0.0), len(tested)
    count, df = counted(district, district.channels[margin.channels["mu"]], tested, group)
    small = log_p_f(np.expm1(min(statistic / count, 700)) * df / size, size, df)
    log_p, sure = log_p_chi_square(statistic, size), size == 1 and not free.failure
    return replace(
        outcome,
        test="LRT (joint fit)",
        estimate=float(free.theta[tested[0]]) if sure else np.nan,
        se=float(np.linalg.norm(free.root[tested[0]])) if sure else np.nan,
        statistic=statistic,
        df=np.inf,
        log_p=log_p,
        log_p_adjusted=max(small, log_p),
        df_adjusted=df,
        df_left=df,
        scores=_scores(null, margin, tested, group),
    )


def test_jointly(
    problem: Problem,
    way: Direction,
    groups: Collection[str | None],
    known: Mapping[Key, float],
    test: str,
) -> dict[str | None, ClaimTest]:
    """Add the tested variable to the response's equation, in each of the groups."""
    response, tested = way
    wide = problem.changing(
        lambda g, spec: spec.replacing(
            [spec.equation_of[response].adding([problem.term(spec, tested, response)])]
            * (g in groups)
        )
    )
    note = f"test='{test}' needs observed values, so the joint fit was used." * (
        test in ("smooth", "gcm")
    )
    found = {
        g: ClaimTest(response, tested, wide.specs[g].equation_of[response].main_line, note=note)
        for g in groups
    }
    try:
        if response in problem.first.ancestors([tested]):
            raise FitError(f"An arrow from '{tested}' to '{response}' would close a loop.")
        district = compile_district(wide, next(nodes for nodes in wide.blocks if response in nodes))
        free = _converged(estimate(district, known=known))
        return {group: _outcome(outcome, free, group) for group, outcome in found.items()}
    except PsemError as error:
        return {g: replace(o, note=str(error).splitlines()[-1]) for g, o in found.items()}
