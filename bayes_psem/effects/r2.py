"""The share of each response's variation that its equation explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.district import District, Margin
from bayes_psem.compiler.problem import Problem
from bayes_psem.effects.draws import Draws, row_covariance, row_mean
from bayes_psem.effects.standardise import LATENT_VARIANCE
from bayes_psem.families.base import Params
from bayes_psem.families.links import Linked
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec import Formula, Spec


def _is_mixed(district: District, margin: Margin) -> bool:
    return any(e.channel in margin.mean_channels for t in district.random for e in t.effects)


def _spread(district: District, x: Value, within: Value) -> Array:
    return row_mean(district, (x - row_mean(district, x, within)[..., None]) ** 2, within)


def point_r2(
    point: Draws, margin: Margin, within: Array, problem: Problem, group: str | None
) -> tuple[float, float, str]:
    """Marginal and conditional R² at one parameter value, and the method's name."""
    district = point.district
    y, trials, variables = district.observed[district.margins.index(margin)]
    p = margin.params(district.etas(point.theta[0]), trials, variables)
    if _is_mixed(district, margin):
        return (*_nakagawa(point, margin, p, within), "Nakagawa")
    if margin.family.normal:
        y = margin.family.observed_mean(y, None)
        left = row_mean(district, (y - p["mu"].value) ** 2, within)
        return float(1 - left / _spread(district, y, within)), np.nan, "ordinary"
    equation = problem.specs[group].equation_of[margin.node]
    bare = replace(equation, formula=Formula(offsets=equation.formula.offsets), parts=())
    rows = Problem({None: Spec((bare,))}, district.table.take(within > 0))
    null = estimate(compile_district(rows, [margin.node]), measure=False)
    fitted = margin.params(
        district.etas(point.theta[0], [e[0] for e in point.effects]), trials, variables
    )
    own = row_mean(district, margin.family.logpdf(y, fitted), within)
    base = (null.loglik - null.district.total(null.district.log_jacobian)) / null.district.n_obs
    # A density has no ceiling, so only a discrete response's value is rescaled to reach 1.
    ceiling = -np.expm1(2 * base) if margin.family.discrete else 1.0
    value = -np.expm1(2 * (base - own)) / ceiling if null.bounded else np.nan
    return float(value), np.nan, "Nagelkerke"


def _nakagawa(point: Draws, margin: Margin, p: Params, within: Array) -> tuple[float, float]:
    """Nakagawa et al. (2017), with Johnson's (2014) mean variance for random slopes."""
    district, theta = point.district, point.theta[0]
    variables = district.observed[district.margins.index(margin)].variables
    etas = district.etas(theta)
    slopes = differentiate(lambda x: margin.predictor(x, variables), etas)[1]
    random: Value = 0.0
    for term in district.random:
        z = np.array([slopes[e.channel] * z for e, z in zip(term.effects, term.z, strict=True)])
        loadings = np.einsum("in,nij->jn", z, term.root(theta)[term.stratum[term.codes]])
        random += row_mean(district, np.sum(loadings**2, axis=0), within)
    eta = p["mu"].eta - district.channels[margin.channels["mu"]].offset
    fixed = row_covariance(district, eta, eta, within)
    total = fixed + random + _link_noise(district, margin, p, within)
    return float(fixed / total), float((fixed + random) / total)


def _link_noise(district: District, margin: Margin, p: Params, within: Array) -> Array:
    """The variance that the family adds on the link's scale."""
    family, link = margin.family, margin.link
    y, trials, _ = district.observed[district.margins.index(margin)]
    if margin.least_squares:
        return row_mean(district, p["sigma"].value ** 2, within)
    size = 1.0 if trials is None else row_mean(district, trials, within)
    if family.discrete and family.mean_range == (0, 1) and link.name in LATENT_VARIANCE:
        spread = (
            1 + (size - 1) * row_mean(district, 1 / (1 + p["phi"].value), within)
            if "phi" in p
            else 1
        )
        return np.asarray(LATENT_VARIANCE[link.name] * spread / size)
    typical = Linked(link, np.atleast_1d(link.apply(row_mean(district, y, within) / size)))
    if "zi" in p:
        kept = 1 - row_mean(district, p["zi"].value, within)
        typical = Linked(link, link.apply(typical.value / kept))
        size = kept
    variance = row_mean(district, family.variance({**p, "mu": typical}), within) / size**2
    if link.name == "log":
        return special.polygamma(1, typical.value[0] ** 2 / variance)
    rise = differentiate(lambda x: link.inverse(x[0]), [typical.eta])[1][0]
    return variance / np.ravel(rise)[0] ** 2


def bayesian_r2(draws: Draws, margin: Margin, within: Array) -> tuple[Array, Array]:
    """Gelman et al.'s (2019) R² for each draw, without and with the random effects.

    The first is the second times the fixed part's share of the predictor's variance.
    """
    district = draws.district
    _, trials, variables = district.observed[district.margins.index(margin)]
    mixed, marginal, conditional = _is_mixed(district, margin), [], []
    for chunk in draws.chunks():
        p = margin.params(chunk.etas(), trials, variables)
        if margin.least_squares:
            mean, noise = p["mu"].eta, p["sigma"].value ** 2
        else:
            mean, noise = margin.family.mean(p), margin.family.variance(p)
        explained = _spread(district, mean, within)
        conditional.append(explained / (explained + row_mean(district, noise, within)))
        share = 1.0
        if mixed:
            eta = margin.predictor(chunk.etas(conditional=False), variables)
            fixed = _spread(district, eta, within)
            share = fixed / (fixed + _spread(district, p["mu"].eta - eta, within))
        marginal.append(conditional[-1] * share)
    return np.concatenate(marginal), np.concatenate(conditional) * (1 if mixed else np.nan)
