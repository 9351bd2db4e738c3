"""The saturated model: every equation kept, every constraint freed and every missing edge added."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.margins import family_of
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import weights_of
from bayes_psem.data.arithmetic import finite, freeze, log_jacobian
from bayes_psem.data.design import aliased_columns, expand, matrix
from bayes_psem.errors import FitError, listed
from bayes_psem.graph.dag import causal_order
from bayes_psem.numerics import ops, triangle
from bayes_psem.spec import Formula, Spec, Tie


def _by_depth(spec: Spec) -> list[str]:
    """Causes first; otherwise by name, so that the order of the text does not matter."""
    depth: dict[str, int] = {}
    for node in causal_order({node: spec.parents(node) for node in spec.nodes}):
        depth[node] = max((depth[p] + 1 for p in spec.parents(node)), default=0)
    return sorted(depth, key=lambda node: (node in spec.equation_of, depth[node], node))


def saturate(problem: Problem, directed: bool) -> Problem:
    """Join each pair with no edge: by `~~` if both are modelled, unless `directed`."""

    def change(_: str | None, spec: Spec) -> Spec:
        tied, ties = {tie.pair for tie in spec.ties}, []
        parents = {node: set(spec.parents(node)) for node in spec.equation_of}
        added: dict[str, list[str]] = {node: [] for node in spec.equation_of}
        for a, b in combinations(_by_depth(spec), 2):
            if b not in parents or a in parents[b] or frozenset((a, b)) in tied:
                continue
            if a in parents and not directed:
                ties.append(Tie(a, b, added=True))
            else:
                added[b].append(a)
        equations = (e.adding(map(spec.as_predictor, added[e.node])) for e in spec.equations)
        return replace(spec.replacing(equations), ties=(*spec.ties, *ties))

    return replace(problem.changing(change), constraints=Constraints())


def _is_plain(spec: Spec) -> bool:
    """Whether the variables are jointly normal and linear, given the given ones."""
    covariates = {frozenset(e.predictors) & set(spec.covariates) for e in spec.equations}
    for equation in spec.equations:
        family, link = family_of(equation)
        terms = {(spec.as_predictor(name),) for name in equation.predictors}
        if (
            not (family.normal and family.shifts and link.name == "identity")
            or equation.parts
            or equation.node in spec.factors
            or equation.formula != Formula(terms=equation.formula.terms)
            or set(equation.formula.terms) != terms
            or equation.weights != spec.equations[0].weights
        ):
            return False
    return len(covariates) == 1 and all(tie.copula == "gaussian" for tie in spec.ties)


def closed_form(problem: Problem) -> tuple[float, int] | None:
    """The saturated log-likelihood and parameter count, if it is one multivariate regression."""
    if not all(map(_is_plain, problem.specs.values())):
        return None
    loglik, count = 0.0, 0
    for group, spec in problem.specs.items():
        table, member = problem.table, problem.members[group]
        weights = weights_of(spec.equations[0], table)
        responses = [freeze(e.response, table, weights) for e in spec.equations]
        own = weights * (member.evaluate(table.values) if member else 1) > 0
        table, weights = table.take(own), weights[own]
        names = [n for n in (*spec.nodes, *spec.covariates) if n not in spec.equation_of]
        terms = [(spec.as_predictor(n),) for n in names if np.ptp(table.values[n])]
        root = np.sqrt(weights)[:, None]
        design = matrix(expand(terms, True, table, weights), table) * root
        design = np.delete(design, list(aliased_columns(design)), axis=1)
        both = np.hstack([design, np.column_stack([finite(r, table) for r in responses]) * root])
        size, n = len(responses), weights.sum()
        if aliased_columns(both):
            cause = "too few rows" if n < both.shape[1] else "an exact identity among them"
            raise FitError(
                f"The saturated model of {listed(spec.equation_of)} has no optimum: there is "
                f"{cause}."
            )
        spreads = np.abs(triangle(both).diagonal()[-size:]) / np.sqrt(n)
        loglik -= n * (np.log(spreads).sum() + size * (0.5 + ops.LOG_ROOT_2PI))
        for response in (response for response in responses if response.kind != "name"):
            loglik += weights @ log_jacobian(response, table.values[response.names[0]])
        count += size * design.shape[1] + size * (size + 1) // 2
    return float(loglik), count
