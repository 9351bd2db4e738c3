"""The regression behind one direction of a claim, and its tests.

The response's own equation is `widened` by the conditioning variables that it lacks, and by the
tested variable. With b that variable's q coefficients (at `index`) and V their covariance,

    Wald               F = b' V⁻¹ b / q, which for one coefficient is t²
    likelihood ratio   2 (log L - log L without b), chi-square on q df
    score              F = (r² / q) / ((1 - r²) / df)

r² (`share`) is what the tested columns explain of the residuals of the fit without them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from bayes_psem.assess.goodness.bartlett import Correction, by_formula, is_large
from bayes_psem.assess.independence.claim_correlation import (
    by_unit,
    claim_residuals,
    explained_share,
    thinned,
)
from bayes_psem.assess.independence.claims import ClaimTest, Direction, Route
from bayes_psem.assess.independence.linear_claims import t_test
from bayes_psem.assess.working.small_sample import adjusted
from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import is_approximated, with_points
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.problem import Problem
from bayes_psem.data.design import aliased_columns, by_level, is_factor
from bayes_psem.errors import FitError, PsemError
from bayes_psem.graph.dag import components
from bayes_psem.likelihood.estimate import best_estimate, estimate
from bayes_psem.likelihood.laplace_error import is_exposed, method_of
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.own_fits import own_optimum
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.numerics.tails import log_p_f
from bayes_psem.parallel import threads_for
from bayes_psem.spec import Equation, Spec
from bayes_psem.spec.expressions import Expr
from bayes_psem.spec.statements import names_in

Conditioning = Mapping[str | None, frozenset[str]]
"""A claim's conditioning set in each group that makes it."""

SPLINE_SIZE = 5


def _as_spline(problem: Problem, term: Expr) -> Expr:
    """A tested term as a small spline. It is not penalised, so its test keeps its exact level."""
    size = min(len(problem.table.codes(term.names[0])), SPLINE_SIZE)
    if term.calls("between") and term.label in problem.table.values:
        size = min(len(problem.table.codes(term.label)), SPLINE_SIZE)
    if size < 3 or is_factor(term, problem.table) or by_level(term, problem.table):
        return term
    return Expr("call", "s", (term, Expr("keyword", "k", (Expr("number", str(size)),))))


def _inheriting(problem: Problem, spec: Spec, equation: Equation, added: Sequence[str]) -> Equation:
    """The equation with the terms and random effects of those of the `added` variables.

    It takes those that read only what it already holds constant.
    """
    known, own = {*equation.predictors, *added, *spec.covariates}, equation.formula
    causes = [spec.equation_of[name] for name in added if name in spec.equation_of]
    others = [e.formula for e in causes if problem.nesting.within(equation.level, e.level)]
    offered = [term for f in others for term in (*f.terms, *((x,) for x in f.offsets))]
    terms = [t for t in offered if known.issuperset(names_in(t)) and t not in own.terms]
    terms = [t for t in terms if t not in {(spec.as_predictor(name),) for name in added}]
    factors = {frozenset(random.factor) for random in own.random}
    random = {
        frozenset(r.factor): replace(r, shared_id=None)
        for f in others
        for r in f.random
        if frozenset(r.factor) not in factors
        and known.issuperset(n for t in r.terms for n in names_in(t))
    }
    formula = replace(
        own, terms=(*own.terms, *dict.fromkeys(terms)), random=(*own.random, *random.values())
    )
    return replace(equation, formula=formula)


def _mates(problem: Problem, response: str, tested: str) -> list[str]:
    """The members of a response's district that are among the causes of it or of `tested`."""
    causes = {n for spec in problem.specs.values() for n in spec.ancestors([response, tested])}
    links = [
        own
        for spec in problem.specs.values()
        for own in (*(t.pair for t in spec.ties), *spec.shared_effects)
    ]
    nodes = [node for node in problem.first.equation_of if node in causes]
    joined = components(nodes, [own for own in (set(link) & set(nodes) for link in links) if own])
    return list(next(own for own in joined if response in own))


def widened(
    problem: Problem,
    response: str,
    added: Mapping[str | None, list[str]],
    smooth: str | None = None,
    mates: Sequence[str] = (),
    inherit: Mapping[str | None, list[str]] | None = None,
    coarse: Sequence[str] = (),
) -> Problem:
    """One equation with variables added, beside its `mates` and any that an equality ties to it.

    It also takes the terms of the variables in `inherit`, and a random intercept for the level of
    each of `coarse` that is coarser than its own.
    """
    linked = components(problem.first.equation_of, problem.constraints.linked)
    nodes = dict.fromkeys(
        [*mates, *(n for own in linked if {response, *mates} & set(own) for n in own)]
    )

    def change(group: str | None, spec: Spec) -> Spec:
        extra = [problem.term(spec, name, response) for name in added.get(group, ())]
        extra = [_as_spline(problem, x) if x.names == (smooth,) else x for x in extra]
        own = spec.equation_of[response]
        own = _inheriting(problem, spec, own, inherit.get(group, [])) if inherit else own
        own = problem.nesting.with_intercepts(own, coarse)
        equations = [own.adding(extra), *(spec.equation_of[n] for n in nodes if n != response)]
        return Spec(tuple(equations), tuple(tie for tie in spec.ties if tie.pair <= set(mates)))

    return problem.changing(change)


def lacking(problem: Problem, response: str, given: Conditioning) -> dict[str | None, list[str]]:
    """The conditioning variables that each group's equation does not have."""
    return {g: sorted(held - set(problem.specs[g].parents(response))) for g, held in given.items()}


def _compile(problem: Problem) -> District:
    return compile_district(problem, list(problem.first.equation_of))


def _tested(district: District, tested: str, group: str | None) -> Array:
    channels = [district.channels[view.channels["mu"]] for view in district.margins[0].views]
    chosen = [(c.added_for, c.group) == (tested, group) for c in channels[0].columns]
    index = np.concatenate([channel.index[chosen] for channel in channels])
    return np.asarray(index[~district.aliased[index]])


def _written(spec: Spec) -> str:
    """A claim's regression as model text. The other equations matter only if `~~` joins them."""
    equations = spec.equations if spec.ties or spec.shared_effects else spec.equations[:1]
    return "; ".join([*(e.main_line for e in equations), *map(str, spec.ties)])


_POINTS: WeakKeyDictionary[Problem, dict[str, int]] = WeakKeyDictionary()


def _points(problem: Problem, response: str) -> int:
    """The quadrature that a response's equation needs. All its claims share the answer."""
    if (response,) in problem.blocks:
        return own_optimum(problem, response).district.points
    known = _POINTS.setdefault(problem, {})
    if response not in known:
        known[response] = best_estimate(_compile(widened(problem, response, {}))).district.points
    return known[response]


class Regression:
    """One direction of a claim, in each group that makes it.

    Without `adjust` there is no small-sample correction, and Laplace's error is not measured.
    """

    def __init__(
        self,
        problem: Problem,
        way: Direction,
        given: Conditioning,
        route: Route,
        test: str,
        adjust: bool,
    ) -> None:
        (self.response, self.tested), self.test, self.adjust = way, test, adjust
        self.problem, self.given, self.route = problem, given, route
        self._held = lacking(problem, self.response, given)
        self._mates = _mates(problem, *way) if route is Route.JOINT else []
        self._added = {g: [*own * (not self._mates), self.tested] for g, own in self._held.items()}
        level = problem.first.equation_of[self.response].level
        names = (name for own in self._added.values() for name in own)
        self._coarse = [name for name in names if problem.nesting.is_coarser(name, level)]

    def _widened(self, added: Mapping[str | None, list[str]]) -> Problem:
        smooth = self.tested if self.test == "smooth" else None
        inherit = self._held if self.route is Route.INHERITED else None
        return widened(
            self.problem, self.response, added, smooth, self._mates, inherit, self._coarse
        )

    def _start(self, district: District) -> Mapping[Key, float] | None:
        """A costly search starts from the optimum of the response's own equation.

        A smooth or a curve needs a search of its own, and so does a correlation's range.
        """
        plain = not (district.smooths or district.structures or district.margins[0].curve)
        alone = len(district.margins) == 1 and district.nodes in self.problem.blocks
        if not (self.adjust and plain and alone and is_approximated(district)):
            return None
        own = own_optimum(self.problem, self.response)
        return None if own.failure or own.separation else own.by_key

    def _fit(self, district: District) -> Optimum:
        """With the likelihood that the response's own equation needs."""
        method, self._note = "ml" if self.test == "lrt" else "reml", ""
        optimum = estimate(district, method, known=self._start(district))
        if (
            self.adjust
            and is_exposed(optimum)
            and (points := _points(self.problem, self.response)) > 1
        ):
            optimum = estimate(with_points(district, points), method)
            self._note = f"Laplace's method gave way to {method_of(optimum.district)}."
        return optimum

    def outcomes(self) -> dict[str | None, ClaimTest]:
        """Fit it once, and test it in each group."""
        wide, plain = (
            self._widened(self._added),
            self.test == "wald" and self.route is Route.OWN and not self._coarse,
        )
        found = {
            g: ClaimTest(self.response, self.tested, _written(wide.specs[g])) for g in self.given
        }
        try:
            if (
                plain
                and None in found
                and (quick := t_test(self.problem, found[None], self._added[None]))
            ):
                return {None: quick}
            optimum = self._fit(_compile(wide))
        except PsemError as error:
            return {g: replace(o, note=str(error).splitlines()[-1]) for g, o in found.items()}
        district, self._trouble = optimum.district, optimum.failure
        self._scored = bool(self._trouble and district.margins[0].curve and not district.random)
        self._optimum = _own_equation(district) if self._scored else optimum
        for group, outcome in found.items():
            index, n = (
                _tested(district, self.tested, group),
                district.rows.total(district.rows.inside(group)),
            )
            found[group] = outcome = replace(outcome, n=n, df_test=len(index))
            try:
                with threads_for(district.work):
                    found[group] = self._outcome(outcome, index, group)
            except PsemError as error:
                found[group] = replace(outcome, note=str(error).splitlines()[-1])
        return found

    @cached_property
    def _adjusted(self) -> Optimum:
        return adjusted(self._optimum) if self.adjust else self._optimum

    def _outcome(self, outcome: ClaimTest, index: Array, group: str | None) -> ClaimTest:
        optimum = self._optimum
        if not len(index):
            return trivial(outcome, determined(self.tested))
        if not optimum.converged:
            raise FitError(str(optimum.failure))
        infinite = bool(np.any(optimum.ends[index] != 0))
        if self._scored:
            outcome = _score(outcome, optimum, index)
        elif self.test == "lrt" or optimum.failure or infinite:
            outcome = self._likelihood_ratio(outcome, index, group)
            if self.test != "lrt" and outcome.df_test:
                cause = optimum.failure or _why_infinite(optimum, self.response)
                note = f"The likelihood ratio replaced Wald's test. {cause}"
                outcome = replace(outcome, note=note)
        else:
            statistic, df = self._adjusted.wald(index, np.eye(len(index)))
            log_p = log_p_f(statistic, len(index), df)
            outcome = replace(_wald(outcome, optimum, index), df_adjusted=df, log_p_adjusted=log_p)
        if not outcome.df_test:
            return outcome
        if len(index) == 1 and infinite:
            outcome = replace(outcome, estimate=float(optimum.ends[index[0]]))
        elif len(index) == 1 and not self._trouble:
            se = float(np.linalg.norm(optimum.root[index]))
            outcome = replace(outcome, estimate=float(optimum.theta[index[0]]), se=se)
        own = optimum.district.channels[optimum.district.margins[0].channels["mu"]]
        left = outcome.n - sum(column.group in (None, group) for column in own.columns)
        outcome = replace(outcome, note=f"{outcome.note} {self._note}".strip())
        df = np.fmin(outcome.df_adjusted, max(left, 1.0))
        scores = claim_residuals(optimum, index, group)
        if self.problem.nesting:
            coarser = self.problem.nesting.home(self.tested) if self.tested in self._coarse else ()
            scores = by_unit(scores, self.problem.table, coarser or optimum.district.rows.level)
        return replace(outcome, df_left=df, scores=thinned(scores))

    def _likelihood_ratio(self, outcome: ClaimTest, index: Array, group: str | None) -> ClaimTest:
        optimum, district = self._optimum, self._optimum.district
        null = self._widened({**self._added, group: self._added[group][:-1]})
        null = replace(
            null, table=district.table, points=dict.fromkeys(district.nodes, district.points)
        )
        if optimum.method == "reml":
            optimum = estimate(district, with_errors=False)
        known = optimum.by_key if district.smooths else None
        smaller = estimate(_compile(null), known=known, with_errors=False)
        if not (smaller.converged and optimum.converged):
            raise FitError(str(smaller.failure or optimum.failure))
        if smaller.separation:
            outcome = replace(outcome, df_test=_df_beyond_separation(district, smaller, index))
            if not outcome.df_test:
                return trivial(outcome, f"'{self.response}' is predicted perfectly without it")
        statistic = max(2 * (optimum.loglik - smaller.loglik), 0.0)
        small = self.adjust and not is_large([smaller], len(index))
        correction = by_formula([smaller], [district], null) if small else Correction()
        log_p, corrected = (c.log_p(statistic, outcome.df_test) for c in (Correction(), correction))
        if not (optimum.failure or self._optimum.failure or np.any(optimum.ends[index] != 0)):
            outcome = replace(
                outcome, df_adjusted=self._adjusted.wald(index, np.eye(len(index)))[1]
            )
        return replace(
            outcome, test="LRT", statistic=statistic, log_p=log_p, log_p_adjusted=corrected
        )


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
    return replace(outcome, test="score F", statistic=statistic, note=note).exactly(df, log_p)


def _df_beyond_separation(district: District, smaller: Optimum, index: Array) -> int:
    """Rows that are certain without the tested variable say nothing of it."""
    assert smaller.separation
    channel = district.channels[district.margins[0].channels["mu"]]
    left = ~smaller.separation.certain(smaller.district.margins[0])
    design, tested = channel.design[left], np.isin(channel.index, index)
    lost = aliased_columns(np.hstack([design[:, ~tested], design[:, tested]]))
    return len(index) - sum(j >= len(tested) - len(index) for j in lost)


def _wald(outcome: ClaimTest, optimum: Optimum, index: Array) -> ClaimTest:
    statistic, df = optimum.wald(index, np.eye(len(index)))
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
