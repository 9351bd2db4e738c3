"""The priors in force, draws from them, and how much the posterior leans on them.

Raising the prior to a power changes any posterior mean at the rate of its covariance with the log
prior (power-scaling; Kallioinen et al. 2024). For a parameter z, standardised over the draws,

    shift = cov(z, log prior),   prior_share = -cov(z², log prior)
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayes_psem import limits
from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.draws import Draws
from bayes_psem.errors import SpecError, listed
from bayes_psem.numerics import Array

NOTABLE = 0.2
"""A shift, in posterior standard deviations, or a share of the information that is flagged."""


def prior_rows(plans: Sequence[Plan]) -> list[dict[str, object]]:
    """Each free parameter's prior and its central 95%."""
    rows: list[dict[str, object]] = []
    for priors in (plan.priors for plan in plans):
        for k, (p, prior) in enumerate(zip(priors.parameters, priors.priors, strict=True)):
            if p.kind == "smooth":
                continue
            on = "its value at the columns' means" if priors.centred[k] else ""
            on = "the term's size at the geometric mean" if priors.sizing[k].any() else on
            on = "its partial correlation" if p.partial else on
            if priors.recoded[k]:
                on = f"{on or 'its value'} at the columns' means"
            lower, upper = prior.quantile(np.array([0.025, 0.975]))
            row = {"label": p.label, "group": p.group, "owner": p.owner, "prior": prior}
            ends = {"lower": lower, "upper": upper}
            rows.append({**row, **ends, "default": not priors.chosen[k], "on": on})
    return rows


def _valid(plan: Plan, theta: Array) -> Array:
    """Which draws give every Gaussian copula a positive definite matrix."""
    district, valid = plan.district, np.ones(len(theta), dtype=bool)
    for joint in district.joints:
        if not isinstance(joint.copula, GaussianCopula):
            continue
        own = [district.channels[channels[0]] for channels in joint.channels]
        designs = [np.broadcast_to(c.design, (len(district.table), len(c.index))) for c in own]
        kinds = np.unique(np.hstack(designs), axis=0, return_index=True)[1]
        values = [
            np.tanh(theta[:, c.index] @ d[kinds].T) for c, d in zip(own, designs, strict=True)
        ]
        with np.errstate(all="ignore"):
            for row in joint.copula.root(values)[1:]:
                valid &= np.isfinite(row[-1] * np.ones((len(theta), 1))).all(axis=1)
    return valid


def prior_draws(plan: Plan, count: int, rng: np.random.Generator) -> Draws:
    """Draws of the parameters and effects, from the priors cut off where a copula is invalid."""
    priors, district, kept = plan.priors, plan.district, []
    size = len(district.parameters) + sum(len(t.levels) * len(t.effects) for t in district.random)
    limits.check_memory(4 * count * size, f"{count:,} draws of the priors", "Ask for fewer.")
    for _ in range(200):
        centred = np.zeros((count, district.n_free))
        for k, (p, prior) in enumerate(zip(priors.parameters, priors.priors, strict=True)):
            centred[:, k] = p.link.apply(prior.quantile(rng.uniform(1e-12, 1 - 1e-12, count)))
        own, sds = district.penalised
        centred[:, own] *= priors.theta(centred)[:, sds]
        theta = priors.theta(centred)
        kept.append(theta[_valid(plan, theta)])
        if sum(map(len, kept)) >= count:
            break
    else:
        raise SpecError(
            f"The priors of the '~~' among {listed(district.nodes)} almost never make a valid "
            "correlation matrix. Narrow them, as in priors={'dependence': bp.Prior('LKJ', eta=10)}."
        )
    theta, effects = np.concatenate(kept)[:count], []
    for term in district.random:
        u = rng.standard_normal((count, len(term.levels), len(term.effects)))
        if term.structure:
            u = term.structure.colour(term.structure.values(theta), u[..., 0])[..., None]
        effects.append(np.einsum("dlij,dlj->dli", term.root(theta)[:, term.stratum], u))
    return Draws(district, theta, effects)


def sensitivity_rows(plan: Plan, theta: Array) -> list[dict[str, object]]:
    """Each parameter's `shift` and `prior_share`, and what they say."""
    priors, district = plan.priors, plan.district
    each = zip(priors.parameters, priors.priors, priors.centre(theta).T, strict=True)
    log_prior = sum(
        (prior.logpdf(p.link.inverse(x)) for p, prior, x in each if p.kind != "smooth"),
        np.zeros(len(theta)),
    )
    log_prior, rows = log_prior - log_prior.mean(), []
    for p, values in zip(district.parameters, district.natural(theta).T, strict=True):
        if not np.ptp(values) or p.kind == "smooth":
            continue
        z = (values - values.mean()) / values.std()
        shift, share = np.mean(z * log_prior), -np.mean(z * z * log_prior)
        finding = "the prior pulls it away from the data" if abs(shift) > NOTABLE else ""
        finding = "the prior supplies much of its precision" if share > NOTABLE else finding
        row = {"label": p.label, "group": p.group, "owner": p.owner}
        rows.append(row | {"shift": shift, "prior_share": share, "finding": finding})
    return rows
