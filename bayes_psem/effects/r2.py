"""The share of each response's variation that its equation explains.

    ordinary      1 - mean((y - mu)²) / var(y)
    Nagelkerke    (1 - exp(2 (l0 - l))) / (1 - exp(2 l0))
    marginal      v_f / (v_f + v_r + v_e)
    conditional   (v_f + v_r) / (v_f + v_r + v_e)
    Bayesian      var(mu) / (var(mu) + mean(var(y | mu))), in each draw

In Nagelkerke's (1991), l (`own`) and l0 (`base`) are the mean log densities of the fit and of its
null model, and only a discrete response has the denominator (`ceiling`). The next two are for mixed
equations (Nakagawa et al. 2017): v_f (`fixed`), v_r (`random`) and v_e (`link_noise`) are the
variances on the link's scale of the fixed part, the random effects and the family's own noise. The
last is that of Gelman et al. (2019). Means and variances run over the rows `within` one group.

The ordinary and Nagelkerke's R² compare a fit with its null model, so they lie between 0 and 1 only
if the fit is the best of a set that holds the null model. With correlated rows, `~~`, constraints,
priors or no intercept it is not. There the fitted predictor eta is recalibrated first: R² is that
of the regression on a + b eta, with b >= 0. That changes nothing in a plain fit. For a Gaussian
response it is the squared correlation of the response with its fitted values.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from bayes_psem.compiler.build import compile_district
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.table import Table
from bayes_psem.draws import Draws, row_covariance, row_mean
from bayes_psem.effects.standardise import LATENT_VARIANCE
from bayes_psem.families.base import Params
from bayes_psem.families.links import Linked
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import differentiate
from bayes_psem.spec import Formula, Spec
from bayes_psem.spec.expressions import variable
from bayes_psem.spec.statements import Equation

_ROUNDING = 1e-7
"""How far apart two optimisers may leave one mean log density."""


def is_mixed(district: District, margin: Margin) -> bool:
    """Whether a response's mean has random effects."""
    return any(e.channel in margin.mean_channels for t in district.random for e in t.effects)


def _spread(district: District, x: Value, within: Value) -> Array:
    return row_mean(district, (x - row_mean(district, x, within)[..., None]) ** 2, within)


def point_r2(
    point: Draws, margin: Margin, within: Array, problem: Problem, group: str | None
) -> tuple[float, float, str]:
    """Marginal and conditional R² at one parameter value, and the method's name."""
    district, hidden = point.district, not {*problem.hidden}.isdisjoint(point.district.nodes)
    _, trials, variables = point.observed(margin)
    p = margin.params(district.etas(point.theta[0]), trials, variables)
    if is_mixed(district, margin) and not margin.family.nominal:
        return (*_nakagawa(point, margin, p, within), "Nakagawa")
    if hidden and len(district.margins) > 1 and not margin.family.normal:
        own = np.nan if margin.family.nominal else _nakagawa(point, margin, p, within)[0]
        return own, np.nan, "link scale"
    if margin.family.normal:
        value, method = _gaussian(point, margin, p, within)
    else:
        value, method = _nagelkerke(point, margin, within, problem.specs[group])
    return value, np.nan, method


def _is_plain(district: District, margin: Margin, within: Array) -> bool:
    """Whether an equation is fitted to these rows alone, and is free to take any level."""
    if district.correlated or len(district.margins) > 1:
        return False
    channel = district.channels[margin.channels["mu"]]
    # A coefficient that is fixed at 0 is only a term that is left out.
    present = (district.source >= 0) | (district.fixed != 0)
    index = np.concatenate([district.channels[c].index for c in margin.mean_channels])
    sources, kept = district.source[index[present[index]]], present[channel.index]
    if np.any(sources < 0) or len(set(sources)) < len(sources):
        return False
    if margin.curve or any(k and not c.pieces for c, k in zip(channel.columns, kept, strict=True)):
        return True
    design = np.broadcast_to(channel.design, (len(within), len(kept)))[within > 0][:, kept]
    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    ones = np.ones(len(design))
    return bool(np.allclose(design @ np.linalg.lstsq(design, ones)[0], ones, rtol=0, atol=1e-8))


def _gaussian(point: Draws, margin: Margin, p: Params, within: Array) -> tuple[float, str]:
    district, y = point.district, margin.family.observed_mean(point.observed(margin).y, None)
    mu = p["mu"].value * np.ones(len(y))
    if margin.least_squares:
        offset = district.channels[margin.channels["mu"]].offset
        y, mu = y - offset, mu - offset
    total, explained = (float(_spread(district, x, within)) for x in (y, mu))
    if not total > 0:
        return np.nan, "ordinary"
    if explained < _ROUNDING**2 * total:
        return 0.0, "ordinary"
    value = 1 - float(row_mean(district, (y - mu) ** 2, within)) / total
    evenly = np.ptp((p["sigma"].eta * np.ones(len(y)))[within > 0]) == 0
    if evenly and value >= 0 and _is_plain(district, margin, within):
        return value, "ordinary"
    y, mu = (x - row_mean(district, x, within) for x in (y, mu))
    slope = max(float(row_mean(district, y * mu, within)) / explained, 0.0)
    share = slope**2 * explained
    left = float(row_mean(district, (y - slope * mu) ** 2, within))
    return share / (share + left), "squared correlation"


def _refit(equation: Equation, table: Table) -> tuple[float, Optimum]:
    """One equation's optimum, and there the mean log density of the response as it is written."""
    rows = Problem({None: Spec((equation,))}, table)
    found = estimate(compile_district(rows, [equation.node]), with_errors=False)
    loglik = found.loglik - found.district.rows.total(found.district.log_jacobian)
    return loglik / found.district.rows.count if found.converged else np.nan, found


def _recalibrated(null: Equation, table: Table, predictors: Mapping[str, Array]) -> float:
    """The mean log density when each of the family's parameters is refitted on its predictor.

    A predictor whose slope comes out negative runs against the data, and explains nothing.
    """
    varying = {n: x for n, x in predictors.items() if np.ptp(x) > 1e-12 * np.abs(x).max()}
    # No column of the user's has a backtick in its name.
    columns = {f"`{name}": (x - x.mean()) / x.std() for name, x in varying.items()}
    terms = {name: ((variable(f"`{name}"),),) for name in varying}
    equation = replace(
        null,
        formula=replace(null.formula, terms=terms.pop("mu", ())),
        parts=tuple((name, Formula(terms=own)) for name, own in terms.items()),
    )
    loglik, found = _refit(equation, replace(table, values={**table.values, **columns}))
    channels = (c for c in found.district.channels if c.name in varying)
    if wrong := {c.name for c in channels if found.theta[c.index[-1]] < 0}:
        return _recalibrated(null, table, {n: x for n, x in varying.items() if n not in wrong})
    return loglik


def _nagelkerke(point: Draws, margin: Margin, within: Array, spec: Spec) -> tuple[float, str]:
    """1 - exp(2 (l0 - l)), over its largest possible value, for mean log densities l and l0."""
    district, equation = point.district, spec.equation_of[margin.node]
    y, trials, variables = point.observed(margin)
    # A categorical response has no one variance on the link's scale, so its fixed part is scored.
    effects = [] if margin.family.nominal else [e[0] for e in point.effects]
    etas = district.etas(point.theta[0], effects)
    p, table = margin.params(etas, trials, variables), district.table.take(within > 0)
    bare = replace(equation, formula=Formula(offsets=equation.formula.offsets), parts=())
    if margin.family.discrete and np.ptp(y[within > 0]) == 0 and trials is None:
        return np.nan, "Nagelkerke"
    base = _refit(bare, table)[0]
    own, method = float(row_mean(district, margin.family.logpdf(y, p), within)), "Nagelkerke"
    if own < base - _ROUNDING or not _is_plain(district, margin, within):
        offset = district.channels[margin.channels["mu"]].offset
        predictors = {e.name: p[e.name].eta for e in margin.family.extras}
        predictors["mu"] = p["mu"].eta - offset
        predictors = {n: (x * np.ones(len(y)))[within > 0] for n, x in predictors.items()}
        # The refit has no optimum after a perfect split, where the fit is at the limit already.
        if not np.isnan(refitted := _recalibrated(bare, table, predictors)) or own < base:
            own, method = refitted, "Nagelkerke, recalibrated"
    # A density has no ceiling, so only a discrete response's value is rescaled to reach 1.
    ceiling = -np.expm1(2 * base) if margin.family.discrete else 1.0
    gain = 0.0 if abs(own - base) < _ROUNDING else own - base
    return float(-np.expm1(-2 * gain) / ceiling), method


def _nakagawa(point: Draws, margin: Margin, p: Params, within: Array) -> tuple[float, float]:
    """Nakagawa et al. (2017), with Johnson's (2014) mean variance for random slopes."""
    district, theta = point.district, point.theta[0]
    variables = point.observed(margin).variables
    etas = district.etas(theta)
    slopes = differentiate(lambda x: margin.predictor(x, variables), etas)[1]
    random: Value = 0.0
    for term in district.random:
        z = np.array([slopes[e.channel] * z for e, z in zip(term.effects, term.z, strict=True)])
        loadings = np.einsum("in,nij->jn", z, term.root(theta)[term.stratum[term.codes]])
        random += row_mean(district, np.sum(loadings**2, axis=0), within)
    eta = p["mu"].eta - district.channels[margin.channels["mu"]].offset
    fixed = row_covariance(district, eta, eta, within)
    total = fixed + random + link_noise(point, margin, p, within)
    return float(fixed / total), float((fixed + random) / total)


def link_noise(point: Draws, margin: Margin, p: Params, within: Array) -> Array:
    """The variance that the family adds on the link's scale."""
    district, family, link = point.district, margin.family, margin.link
    y, trials, _ = point.observed(margin)
    if margin.least_squares:
        return row_mean(district, p["sigma"].value ** 2, within)
    size = 1.0 if trials is None else row_mean(district, trials, within)
    if family.discrete and family.mean_range == (0, 1) and link.name in LATENT_VARIANCE:
        correlation = row_mean(district, 1 / (1 + p["phi"].value), within) if "phi" in p else 0
        spread = 1 + (size - 1) * correlation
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
    district, variables = draws.district, draws.observed(margin).variables
    mixed, marginal, conditional = is_mixed(district, margin), [], []
    for chunk in draws.chunks():
        p = chunk.params(margin)
        if margin.least_squares:
            means, noise = [p["mu"].eta], p["sigma"].value ** 2
        else:
            each = [margin.focused(k) for k in range(len(margin.levels) or 1)]
            means, noise = [own.mean(p) for own in each], sum(own.variance(p) for own in each)
        explained = sum(_spread(district, mean, within) for mean in means)
        conditional.append(explained / (explained + row_mean(district, noise, within)))
        share = 1.0
        if mixed:
            eta = margin.predictor(chunk.etas(conditional=False), variables)
            fixed = _spread(district, eta, within)
            share = fixed / (fixed + _spread(district, p["mu"].eta - eta, within))
        marginal.append(conditional[-1] * share)
    return np.concatenate(marginal), np.concatenate(conditional) * (1 if mixed else np.nan)
