"""The saturated model: every equation kept, every constraint freed and every missing edge added.

Where all is linear and normal, it is one multivariate regression of the q responses on the given
variables. Its maximum over n rows is then in `closed_form`:

    log L = -n (log det S + q (1 + log 2 pi)) / 2 + the log Jacobians of any transformations

S is the residuals' covariance, and `spreads` the diagonal of its Cholesky factor. The closed form
takes only what `_is_plain` lists. Any other model is fitted as `saturate` writes it.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.response import Response
from bayes_psem.compiler.rows import weights_of
from bayes_psem.data.arithmetic import finite, freeze
from bayes_psem.data.design import aliased_columns, expand, matrix
from bayes_psem.errors import FitError, listed
from bayes_psem.graph.dag import causal_order
from bayes_psem.numerics import ops, triangle
from bayes_psem.spec import Equation, Formula, Spec, Tie
from bayes_psem.spec.statements import Role


def depths(spec: Spec) -> dict[str, int]:
    """The length of the longest chain of causes behind each variable."""
    depth: dict[str, int] = {}
    for node in causal_order({node: spec.parents(node) for node in spec.nodes}):
        depth[node] = max((depth[p] + 1 for p in spec.parents(node)), default=0)
    return depth


def _by_depth(spec: Spec) -> list[str]:
    """Causes first; otherwise by name, so that the order of the text does not matter."""
    depth = depths(spec)
    return sorted(depth, key=lambda node: (node in spec.equation_of, depth[node], node))


def saturate(problem: Problem, directed: bool) -> Problem:
    """Join each pair with no edge: by a term, or unless `directed` by `~~` where that can be.

    It needs two ordered responses of one level. Indicators and composites stay as they are.
    """

    def change(_: str | None, spec: Spec) -> Spec:
        tied, ties = {tie.pair for tie in spec.ties}, []
        parents = {e.node: {*spec.parents(e.node), *e.predictors} for e in spec.equations}
        nominal = {e.node for e in spec.equations if family_of(e)[0].nominal}
        added: dict[str, list[str]] = {node: [] for node in spec.equation_of}
        for a, b in combinations((n for n in _by_depth(spec) if n not in spec.outside_paths), 2):
            if b not in parents or a in parents[b] or frozenset((a, b)) in tied:
                continue
            apart = not problem.nesting.same(*map(problem.nesting.home, (a, b)))
            if a in parents and not (directed or apart or {a, b} & nominal):
                ties.append(Tie(a, b, added=True))
            else:
                added[b].append(a)
        equations = (
            e.adding(problem.term(spec, a, e.node) for a in added[e.node]) for e in spec.equations
        )
        return replace(spec.replacing(equations), ties=(*spec.ties, *ties))

    return replace(problem.changing(change), constraints=Constraints())


def _is_plain(spec: Spec) -> bool:
    """Whether the variables are jointly normal and linear, given the given ones.

    The model must equal one that is rebuilt from just the parts that the closed form allows for.
    """
    equations, weights = [], spec.equations[0].weights
    for e in spec.equations:
        family, link = family_of(e)
        normal = family.normal and family.shifts and link.name == "identity"
        terms = {*e.formula.terms, *((x,) for x in e.formula.added)}
        linear = terms == {(spec.as_predictor(name),) for name in e.predictors}
        if not (normal and linear) or e.node in spec.factors:
            return False
        formula = Formula(terms=e.formula.terms, added=e.formula.added)
        equations.append(Equation(e.node, e.response, formula, weights=weights, family=e.family))
    ties = tuple(Tie(tie.a, tie.b, added=tie.added) for tie in spec.ties)
    plain = Spec(
        tuple(equations), ties, covariates=spec.covariates, isolated=spec.isolated, clock=spec.clock
    )
    covariates = {frozenset(e.predictors) & set(spec.covariates) for e in spec.equations}
    return spec == plain and len(covariates) == 1


def _as_observed(spec: Spec) -> Spec:
    """The same equations, as if their latents, composites and true values were columns."""
    own = (
        replace(
            e, role=None, indicators=(), error=None, parts=e.parts * (e.role is not Role.COMPOSITE)
        )
        for e in spec.equations
        if e.role is not Role.RECORD
    )
    return replace(spec, equations=tuple(own))


def is_linear_normal(problem: Problem) -> bool:
    """Whether all rows of a group have one normal distribution, given the given variables."""
    specs = problem.specs.values()
    errors = (e.error for spec in specs for e in spec.equations if e.error)
    transformed = (e for spec in specs for e in spec.equations if e.error and e.response.args)
    plain = all(_is_plain(_as_observed(spec)) for spec in specs)
    return plain and not any(error.names for error in errors) and not any(transformed)


def without_latents(problem: Problem) -> Problem:
    """The observed variables of a model that `is_linear_normal`, with no paths among them."""

    def change(_: str | None, spec: Spec) -> Spec:
        formula = Formula(terms=tuple((spec.as_predictor(name),) for name in spec.covariates))
        equations = tuple(
            Equation(e.node, e.response, formula, weights=e.weights, family=e.family)
            for e in spec.equations
            if e.node not in spec.hidden
        )
        given = tuple(node for node in spec.nodes if node not in spec.equation_of)
        return Spec(equations, covariates=spec.covariates, isolated=given, clock=spec.clock)

    return replace(problem.changing(change), constraints=Constraints())


class ClosedForm(NamedTuple):
    """`sizes` holds each group's rows, and the columns that its given variables make."""

    loglik: float
    n_params: int
    sizes: dict[str | None, tuple[float, int]]


def closed_form(problem: Problem) -> ClosedForm | None:
    """The saturated model's optimum, if it is one multivariate regression."""
    if problem.hidden or not all(map(_is_plain, problem.specs.values())):
        return None
    loglik, count, sizes = 0.0, 0, {}
    for group, spec in problem.specs.items():
        table, weights = problem.table, weights_of(spec.equations[0], problem.table)
        responses = [
            Response(e.node, freeze(e.response, table, weights), e.response.label)
            for e in spec.equations
        ]
        own = problem.inside(group, table.values, len(table)) & (weights > 0)
        table, weights = table.take(own), weights[own]
        names = [n for n in (*spec.nodes, *spec.covariates) if n not in spec.equation_of]
        terms = [(spec.as_predictor(n),) for n in names if np.ptp(table.values[n])]
        root = np.sqrt(weights)[:, None]
        design = matrix(expand(terms, True, table, weights), table) * root
        design = np.delete(design, list(aliased_columns(design)), axis=1)
        y = np.column_stack([finite(r.transform, table) for r in responses])
        both = np.hstack([design, y * root])
        size, n = len(responses), weights.sum()
        if aliased_columns(both):
            cause = "too few rows" if n < both.shape[1] else "an exact identity among them"
            raise FitError(
                f"The saturated model of {listed(spec.equation_of)} has no optimum: there is "
                f"{cause}."
            )
        spreads = np.abs(triangle(both).diagonal()[-size:]) / np.sqrt(n)
        loglik -= n * (np.log(spreads).sum() + size * (0.5 + ops.LOG_ROOT_2PI))
        loglik += sum(np.sum(weights * r.log_jacobian(table.values[r.node])) for r in responses)
        count += size * design.shape[1] + size * (size + 1) // 2
        sizes[group] = n, design.shape[1]
    return ClosedForm(float(loglik), count, sizes)
