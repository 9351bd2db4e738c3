"""The generalised covariance measure of Shah & Peters (2020), as a test of a claim.

    T = n m' S⁻¹ m

Each variable is regressed on the conditioning set, which leaves the residuals `first` and `second`.
m and S are the `mean` and `covariance` of their `products` over the n rows. Under the claim T is
chi-square, with one degree of freedom for each column of the tested variable. With levels, the
rows are the coarser variable's units, and hold the finer one's mean residuals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_psem.assess.independence.claim_correlation import standardised, thinned
from bayes_psem.assess.independence.claims import ClaimTest
from bayes_psem.assess.independence.regressions import (
    Conditioning,
    determined,
    lacking,
    trivial,
    widened,
)
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import Rows
from bayes_psem.data.design import expand, matrix
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader, unit_codes
from bayes_psem.errors import FitError, PsemError
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import log_p_chi_square
from bayes_psem.spec.derived import Factor
from bayes_psem.spec.expressions import Expr

SMALL = 100
"""Below this many rows, the p-value comes from permutations."""

PERMUTATIONS = 9_999


def _given_all(problem: Problem, node: str, given: Conditioning, inherit: bool) -> Problem:
    held = lacking(problem, node, given)
    return widened(problem, node, held, inherit=held if inherit else None)


def _own_residuals(
    problem: Problem, node: str, given: Conditioning, inherit: bool
) -> tuple[Rows, Array]:
    """A modelled variable less its own equation's prediction, widened by the conditioning set."""
    if problem.first.equation_of[node].places:
        raise FitError(
            f"The gcm test needs independent rows, and those of '{node}' are correlated."
        )
    if family_of(problem.first.equation_of[node])[0].nominal:
        raise FitError(f"test='gcm' needs residuals, which the levels of '{node}' do not have.")
    wide = _given_all(problem, node, given, inherit)
    optimum = estimate(compile_district(wide, list(wide.first.equation_of)), with_errors=False)
    if not optimum.converged:
        raise FitError(str(optimum.failure))
    district = optimum.district
    margin, (y, *inputs) = district.margins[0], district.observed[0]
    p = margin.params(district.etas(optimum.theta, optimum.effects), *inputs)
    if margin.least_squares:
        return district.rows, margin.family.observed_mean(y, None) - p["mu"].eta
    return district.rows, y - margin.family.mean(p)


def _linear_residuals(term: Expr, given: Mapping[str, Expr], table: Table, w: Array) -> Array:
    """A given variable's columns, less their linear regression on the conditioning set."""
    varying = [
        (x,) for name, x in given.items() if np.ptp(table.values[name]) or x.calls("between")
    ]
    others = matrix(expand(varying, True, table, w), table)
    own = matrix(expand([(term,)], True, table, w)[1:], table)
    own = own - np.average(own, axis=0, weights=w)
    others = others[:, 1:] - np.average(others[:, 1:], axis=0, weights=w) if varying else own[:, :0]
    others, root = others / np.maximum(np.linalg.norm(others, axis=0), 1e-300), np.sqrt(w)[:, None]
    left = own - others @ np.linalg.lstsq(others * root, own * root, rcond=1e-10)[0]
    if np.linalg.norm(left) <= 1e-8 * np.linalg.norm(own):
        return left.T[:0]
    return left.T


def _statistic(first: Array, second: Array, weights: Array) -> Array:
    """The squared, studentised mean of the products. `first` may hold many permutations."""
    products = first[..., None, :] * second
    mean = products @ weights / weights.sum()
    centred = products - mean[..., None]
    covariance = (centred * weights) @ np.swapaxes(centred, -1, -2) / weights.sum()
    return weights.sum() * np.einsum("...i,...ij,...j", mean, np.linalg.pinv(covariance), mean)


def _test(outcome: ClaimTest, first: Array, second: Array, weights: Array) -> ClaimTest:
    statistic, n = float(_statistic(first, second, weights)), float(weights.sum())
    outcome = replace(outcome, statistic=statistic, n=n, df_test=len(second))
    if n >= SMALL or np.any(weights % 1):
        return replace(outcome, test="GCM", log_p=log_p_chi_square(statistic, len(second)))
    # Sorted first, so that the same permutations are drawn whatever the order of the rows.
    order = np.lexsort(np.round([*second, first / first.std()], 9))
    order = np.repeat(order, weights[order].astype(int))
    shuffled = np.random.default_rng(0).permuted(np.tile(first[order], (PERMUTATIONS, 1)), axis=1)
    beyond = _statistic(shuffled, second[:, order], np.ones(len(order))) >= statistic * (1 - 1e-9)
    log_p = float(np.log((beyond.sum() + 1) / (PERMUTATIONS + 1)))
    return replace(outcome, test="GCM (permutation)", log_p=log_p)


def _by_unit(table: Table, level: Factor, rows: Rows, values: Array) -> Array:
    """The means of some rows' values, for each unit in the order of its first row in `table`."""
    codes = unit_codes(table.values, level)
    own, size = codes[np.searchsorted(table.rows, rows.table.rows)], codes.max() + 1
    with np.errstate(invalid="ignore"):
        return np.bincount(own, values * rows.weights, size) / np.bincount(own, rows.weights, size)


def _paired(
    problem: Problem, response: str, tested: str, given: Conditioning, inherit: bool
) -> tuple[Rows, Array, Array | None]:
    """The units of the coarser variable, and there the residuals of each that is modelled."""
    nesting, table = problem.nesting, problem.table
    fine, level = nesting.home(response), nesting.home(tested)
    if not nesting.within(fine, level):
        fine, level = level, fine
    if not nesting.within(fine, level):
        raise FitError(f"test='gcm' needs nested levels, and '{response}' and '{tested}' cross.")
    rows, first = _own_residuals(problem, response, given, inherit)
    modelled = tested in problem.first.equation_of
    if not level:
        if not modelled:
            return rows, first, None
        other, second = _own_residuals(replace(problem, table=rows.table), tested, given, inherit)
        kept = np.isin(rows.table.rows, other.table.rows)
        return rows.take(kept), first[kept], second
    parts = [
        (rows, first),
        *([_own_residuals(problem, tested, given, inherit)] if modelled else []),
    ]
    means = np.array([_by_unit(table, level, *part) for part in parts])
    kept = ~np.isnan(means).any(axis=0)
    means, units = means[:, kept], table.take(is_leader(table.values, level)).take(kept)
    return (
        Rows(units, np.ones(len(units)), rows.groups, level),
        means[0],
        means[1] if modelled else None,
    )


def test_covariance(
    problem: Problem, response: str, tested: str, given: Conditioning, inherit: bool
) -> dict[str | None, ClaimTest]:
    """Test, in each group, whether the two variables' residuals covary.

    With `inherit`, each regression takes the terms of the conditioning variables too.
    """
    nodes = [node for node in (response, tested) if node in problem.first.equation_of]
    names = [tested, *problem.columns(nodes), *(name for held in given.values() for name in held)]
    names += [*problem.nesting.home(response), *problem.nesting.home(tested)]
    problem = replace(problem, table=problem.table.complete(names))
    lines = [_given_all(problem, n, given, inherit).specs for n in nodes]
    outcomes = {
        g: ClaimTest(
            response, tested, "; ".join(specs[g].equations[0].main_line for specs in lines)
        )
        for g in given
    }
    try:
        rows, first, residuals = _paired(problem, response, tested, given, inherit)
        table, weights = rows.table, rows.weights
        for group, held in given.items():
            own, spec = rows.inside(group), problem.specs[group]
            if residuals is not None:
                second = residuals[None, own]
            else:
                terms = {
                    n: problem.nesting.at(rows.level, spec.as_predictor(n))
                    for n in (tested, *sorted(held))
                }
                second = _linear_residuals(terms.pop(tested), terms, table.take(own), weights[own])
            if not len(second):
                outcomes[group] = trivial(outcomes[group], determined(tested))
                continue
            scores = thinned(standardised(table.rows[own], weights[own], first[own], second))
            outcome = _test(outcomes[group], first[own], second, weights[own])
            left = max(outcome.n - len(held) - len(second) - 1, 1.0)
            outcomes[group] = replace(
                outcome, scores=scores, df_left=left, log_p_adjusted=outcome.log_p
            )
    except PsemError as error:
        return {g: replace(o, note=str(error).splitlines()[-1]) for g, o in outcomes.items()}
    return outcomes
