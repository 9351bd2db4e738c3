"""A district's log posterior in NumPy, which the samplers' densities are held to.

    log p(theta, u | y) = log p(theta) + log p(u | theta) + sum_i w_i log p(y_i | theta, u) + const

for the parameters theta, the random effects u and the rows' weights w. It is made of the
optimiser's likelihood and SciPy's priors, so it shares no graph and no compiler with a submodel.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.bayes.submodels import nested
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.bayes.surprises import standard_residuals
from bayes_psem.compiler.district import District
from bayes_psem.draws import Draws
from bayes_psem.likelihood.marginal.row_density import (
    joined_log_density,
    log_density,
    total_density,
)
from bayes_psem.numerics import Array, ops


def as_draws(plan: Plan, values: Mapping[str, Array], count: int) -> Draws:
    """`count` values of the sampled variables. Effects that were integrated out are zero."""
    theta, effects = plan.theta(values, (count,)), []
    for term, names in zip(plan.district.random, plan.centred_effects, strict=True):
        absent = np.zeros((count, len(term.levels)))
        effects.append(term.uncentre(np.stack([values.get(name, absent) for name in names], -1)))
        if term.structure:
            coloured = term.structure.colour(term.structure.values(theta), effects[-1][..., 0])
            effects[-1][..., 0] = theta[:, term.sd[term.stratum, 0]] * coloured
    return Draws(plan.district.complete, theta, effects)


def _log_prior(plan: Plan, values: Mapping[str, Array], theta: Array) -> Array:
    total = np.zeros(len(theta))
    deviations = dict(zip(*plan.district.penalised, strict=True))
    for block in plan.blocks:
        columns = values[block.name].reshape(len(theta), -1).T
        for k, prior, x in zip(block.free, block.priors, columns, strict=True):
            if k in deviations:
                sd = theta[:, deviations[k]]
                total += ops.log_normal_density(x / sd) - np.log(sd)
            else:
                total += prior.logpdf(x)
    return total


def _log_effects(plan: Plan, values: Mapping[str, Array], theta: Array) -> Array:
    total, district = np.zeros(len(theta)), plan.district
    for term, names in zip(district.random, plan.centred_effects, strict=True):
        if names[0] not in values:
            continue
        if term.structure:
            total += ops.log_normal_density(values[names[0]]).sum(axis=1)
            continue
        root, noise = term.centred_root(theta), list[Array]()
        for i, (name, effect) in enumerate(zip(names, term.effects, strict=True)):
            row = root[:, term.stratum, i]
            fixed = np.any(district.source[term.sd[:, i]] < 0)
            # As in the submodel, where a variance fixed at zero stays just above.
            sd = row[..., i] + 1e-10 * fixed * plan.start.units[effect.channel]
            noise.append((values[name] - sum(row[..., j] * z for j, z in enumerate(noise))) / sd)
            total += (ops.log_normal_density(noise[-1]) - np.log(sd)).sum(axis=1)
    return total


def _filled(district: District, imputed: Mapping[str, Array]) -> District:
    """The district with values in its gaps, wherever they are read."""
    data = {node: district.table.values[node].copy() for node in imputed}
    for node, values in imputed.items():
        data[node][district.gaps[node]] = values
    gaps = {node: mask for node, mask in district.gaps.items() if node not in imputed}
    return replace(district.with_values(data), gaps=gaps)


def _log_likelihood(draw: Draws) -> float:
    """For one draw. A gap that has no value counts for nothing."""
    district, theta = draw.district, draw.theta[0]
    if structure := district.correlation:
        z, log_slope = standard_residuals(draw)
        white, log_det = structure.whiten(structure.values(theta), z[0])
        return float(ops.log_normal_density(white).sum() + log_det + log_slope.sum())
    etas, total = district.etas(theta, [effects[0] for effects in draw.effects]), 0.0
    if district.form:
        return total_density(district, etas)
    for _, part in district.parts:
        if part.correlated:
            values = {node: own.values(theta) for node, own in part.correlations.items()}
            total += joined_log_density(part, etas, part.observed, values) + np.sum(
                part.log_jacobian
            )
            continue
        weights = part.rows.weights
        for node in part.gaps.keys() & set(part.nodes):
            weights = weights * ~part.gaps[node]
        rows = log_density(part, etas, part.observed) + part.log_jacobian
        total += float(np.where(weights > 0, rows, 0.0) @ weights)
    return total


def log_posterior(
    plan: Plan, tiers: Sequence[nested.Tier], values: Mapping[str, Array], count: int
) -> Array:
    """At `count` values of the sampled variables; NaN where it cannot be evaluated."""
    district = plan.district
    total = np.full(count, np.nan)
    with np.errstate(all="ignore"):
        theta = plan.theta(values, (count,))
        priors = _log_prior(plan, values, theta) + _log_effects(plan, values, theta)
        for d in np.flatnonzero(np.isfinite(priors)):
            point = {name: x[d : d + 1] for name, x in values.items()}
            if plan.gaps:
                imputed = {node: point[name][0] for node, (name, _) in plan.gaps.items()}
                district = _filled(plan.district, imputed)
            try:
                draw = replace(as_draws(plan, point, 1), district=district)
                total[d] = priors[d] + _log_likelihood(draw)
            except np.linalg.LinAlgError:
                continue
            if tiers:
                total[d] += sum(gain.sum() for *_, gain in nested.evidence(draw, tiers))
    return total
