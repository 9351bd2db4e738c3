"""Helpers for tests that need PyMC."""

import numpy as np
import pymc as pm

from bayes_psem.bayes.lift import compute


def random_draw(plan, rng):
    """Parameters near the starting values, and any random effects."""
    district = plan.district
    step = rng.normal(0, 0.05, district.n_free)
    effects = [rng.normal(0, 0.2, (len(t.levels), len(t.effects))) for t in district.random]
    return plan.start.theta + district.selection @ step, effects


def at_values(plan, theta, effects):
    """The submodel's variables by name."""
    values = plan.values(theta)
    for names, drawn in zip(plan.effects, effects, strict=True):
        values |= dict(zip(names, drawn.T, strict=True))
    return values


def pymc_terms(model, values, variables):
    """Each variable's log density. The graph is interpreted, which saves compiling it."""
    terms = [pm.logp(v, model.rvs_to_values[v], warn_rvs=False) for v in variables]
    return compute(terms, {v: np.asarray(values[v.name], dtype=float) for v in model.free_RVs})


def pymc_loglik(model, values):
    """The observed variables' and potentials' log density."""
    given = {v: np.asarray(values[v.name], dtype=float) for v in model.free_RVs}
    terms = [*pymc_terms(model, values, model.observed_RVs), *compute(model.potentials, given)]
    return float(sum(term.sum() for term in terms))
