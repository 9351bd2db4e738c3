"""A point near the middle of a district's posterior, from which its sampler takes its bearings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.likelihood.estimate import posterior_mode
from bayes_psem.likelihood.marginal.gaussian import is_linear_gaussian
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import Penalty
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.maximum import maximise_profile, mixed_likelihood
from bayes_psem.likelihood.search.starts import Start, start_dependence

MANY = 4
"""More responses than this make a district large."""


def typical_point(plan: Plan) -> Optimum:
    """The marginal posterior's mode on the sampler's scale, where no variance is zero."""
    with np.errstate(all="ignore"):
        return _near_the_mode(plan) or posterior_mode(
            Penalty(plan.priors, unconstrained=True), plan.start, bool(plan.district.hidden)
        )


def _near_the_mode(plan: Plan) -> Optimum | None:
    """For many Gaussian responses with random intercepts, the far quicker maximum likelihood.

    Under the default priors it serves as well, once its deviations are moved off zero.
    """
    district = plan.district
    if len(district.margins) <= MANY or not district.random or not is_linear_gaussian(district):
        return None
    if district.smooths or any(plan.priors.chosen) or any(t.cor.size for t in district.random):
        return None
    found = maximise_profile(
        district,
        Start(start_dependence(district, plan.start.theta, []), plan.start.units),
        with_errors=False,
    )
    if found.failure or not found.converged:
        return None
    theta = found.theta.copy()
    for sd in (term.sd[district.source[term.sd] >= 0] for term in district.random):
        theta[sd] = np.maximum(theta[sd], 0.2 * plan.start.theta[sd])
    at = Coordinates(district, theta, plan.start.units)
    effects, sds = mixed_likelihood(at).effects(np.zeros(at.size))
    return replace(found, theta=theta, effects=effects, effect_sds=sds)
