"""Indices of approximate fit, as lavaan defines them.

With the chi-square X² on df, that of a baseline with no paths Xb² on dfb, n rows and G groups,

    CFI   = 1 - max(X² - df, 0) / max(X² - df, Xb² - dfb, 0)
    TLI   = (Xb² / dfb - X² / df) / (Xb² / dfb - 1)
    RMSEA = sqrt(G max(X² - df, 0) / (n df))

The RMSEA's 90% interval inverts the noncentral chi-square. The SRMR is the root mean square of
(s_ij - m_ij) / sqrt(s_ii s_jj), between the saturated model's covariances s and the model's m, over
all observed variables. With groups or gaps it takes in the means too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from bayes_psem.assess.goodness.chi_square import ChiSquare
from bayes_psem.assess.goodness.saturated import is_linear_normal, saturate, without_latents
from bayes_psem.compiler.build import compile_all
from bayes_psem.compiler.constraints import Constraints
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import weights_of
from bayes_psem.data.design import expand, matrix
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import dimensions, draw_noise, preset
from bayes_psem.likelihood.estimate import estimate_all
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array
from bayes_psem.spec import Equation, Formula, Spec
from bayes_psem.spec.statements import Role


def _without_paths(_: str | None, spec: Spec) -> Spec:
    """With any measurement model kept, and the random effects' intercepts."""

    def bare(e: Equation) -> Equation:
        random = tuple(replace(r, terms=()) for r in e.formula.random if r.intercept)
        own = Formula(offsets=e.formula.offsets, random=random, correlation=e.formula.correlation)
        return e if e.node in spec.outside_paths else replace(e, formula=own, parts=())

    equations = [bare(e) for e in spec.equations if e.role is not Role.COMPOSITE]
    read = {name for equation in equations for name in equation.predictors}
    equations += [e for e in spec.equations if e.role is Role.COMPOSITE and e.node in read]
    ties = tuple(tie for tie in spec.ties if tie.pair & spec.outside_paths)
    return replace(spec, equations=tuple(equations), ties=ties, promoted=())


def _moments(problem: Problem, optima: Sequence[Optimum], group: str | None) -> tuple[Array, Array]:
    """The means and covariances of the observed variables, in a linear Gaussian model."""
    spec, table = problem.specs[group], problem.table
    table = table.take(problem.inside(group, table.values, len(table)))
    points = [Draws(o.district, o.theta[None], []) for o in optima]
    seen = sorted(node for node in spec.equation_of if node not in spec.hidden)

    def generated(values: dict[str, Array], scores: Array) -> Array:
        noise = draw_noise(problem, points, values, preset(scores), "new", True)
        system = EquationSystem(problem, points, group, values, noise)
        found = system.forward(values, system.order)
        return np.vstack([system.margin(n).response.apply(found[n]) for n in seen])

    size, weights = dimensions(points), weights_of(spec.equations[0], table)
    means = generated(dict(table.values), np.zeros((size, len(table))))
    first = {name: np.full(size, x[0]) for name, x in table.values.items()}
    errors = generated(first, np.eye(size)) - means[:, :1]
    given = sorted(n for n in (*spec.nodes, *spec.covariates) if n not in spec.equation_of)
    columns = expand([(spec.as_predictor(name),) for name in given], True, table, weights)[1:]
    both = np.vstack([means, *(matrix([column], table).T for column in columns)])
    covariance = np.atleast_2d(np.cov(both, aweights=weights, ddof=0))
    covariance[: len(seen), : len(seen)] += errors @ errors.T
    return np.average(both, axis=1, weights=weights), covariance


def _srmr(problem: Problem, optima: Sequence[Optimum], observed: Problem) -> float:
    full = saturate(observed, True)
    saturated, found, sizes = estimate_all(compile_all(full), "ml", {}, False), [], []
    for group in problem.specs:
        (m, s), (mu, sigma) = _moments(full, saturated, group), _moments(problem, optima, group)
        sd = np.sqrt(s.diagonal())
        left = ((s - sigma) / np.outer(sd, sd))[np.tril_indices(len(sd))]
        if problem.group or problem.integrated:
            left = np.append(left, (m - mu) / sd)
        found.append(np.sqrt(np.mean(left**2)))
        sizes.append(max(o.district.rows.total(o.district.rows.inside(group)) for o in optima))
    return float(np.average(found, weights=sizes))


def _noncentrality(statistic: float, df: float, share: float) -> float:
    """That under which the statistic has this share of the distribution below it."""
    from scipy import optimize

    if special.chdtr(df, statistic) <= share:
        return 0.0
    top = statistic + 10 * np.sqrt(statistic) + 50
    return float(optimize.brentq(lambda x: special.chndtr(statistic, df, x) - share, 0, top))


def fit_indices(problem: Problem, optima: Sequence[Optimum], test: ChiSquare) -> dict[str, float]:
    """The SRMR is missing unless the model is linear and Gaussian."""
    linear = is_linear_normal(problem)
    observed = without_latents(problem) if linear else problem
    baseline = replace(observed.changing(_without_paths), constraints=Constraints())
    bare = estimate_all(compile_all(baseline), "ml", {}, False)
    x, df = test.statistic, test.df
    xb = x + 2 * (sum(o.loglik for o in optima) - sum(o.loglik for o in bare))
    dfb = df + sum(o.n_params for o in optima) - sum(o.n_params for o in bare)
    n, excess = max(o.district.rows.count for o in optima), max(x - df, 0.0)
    worst = max(excess, xb - dfb)
    found = {"cfi": 1 - excess / worst if worst > 0 else 1.0}
    found["tli"] = (xb / dfb - x / df) / (xb / dfb - 1) if df and dfb else 1.0
    ends = [_noncentrality(x, df, share) for share in (0.95, 0.05)] if df else [0.0, 0.0]
    each = np.sqrt(len(problem.specs) * np.array([excess, *ends]) / (n * (df or 1)))
    found |= dict(zip(("rmsea", "rmsea_lower", "rmsea_upper"), each, strict=True))
    found["srmr"] = _srmr(problem, optima, observed) if linear else np.nan
    return found | {"chi_square": x, "df": df, "baseline_chi_square": xb, "baseline_df": dfb}
