"""Helpers for tests that need PyMC."""

import numpy as np
import pymc as pm
import pytest

from bayes_psem.bayes.density import Density
from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.bayes.submodels.plan import plan_all
from bayes_psem.likelihood.marginal.row_density import log_density


def random_draw(plan, rng):
    """Parameters near the starting values, and any random effects."""
    district = plan.district
    step = rng.normal(0, 0.05, district.n_free)
    effects = [rng.normal(0, 0.2, (len(t.levels), len(t.effects))) for t in district.random]
    return plan.start.theta + district.selection @ step, effects


def at_values(plan, theta, effects):
    """The submodel's variables by name."""
    values = plan.values(theta)
    for names, term, drawn in zip(plan.centred_effects, plan.district.random, effects, strict=True):
        values |= dict(zip(names, term.centre(drawn).T, strict=True))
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


def check_compiled(model, start):
    """Hold the compiled density to the graph's value, and its gradient to differences."""
    density, rng = Density(model, start), np.random.default_rng(1)
    step, direction = rng.normal(0, 0.03, (2, density.size))
    parts = density.space.split(density.space.start + step).values()
    point = dict(zip(model.value_vars, parts, strict=True))
    value, gradient = density(step)
    assert value == pytest.approx(compute([model.logp()], point)[0], abs=1e-8, rel=1e-11)
    rise = density(step + 1e-4 * direction)[0] - density(step - 1e-4 * direction)[0]
    assert gradient @ direction == pytest.approx(rise / 2e-4, abs=1e-6, rel=1e-5)
    return np.isfinite(value)


def sample(model, **options):
    return model.sample(**{"random_seed": 1, "progressbar": False, **options})


def check_submodel(model):
    """Hold each submodel's likelihood to the optimiser's, at random values."""
    submodels, rng = model.to_pymc(), np.random.default_rng(0)
    for plan in plan_all(model._prepared.districts, {}):
        district = plan.district
        for _ in range(2):
            theta, effects = random_draw(plan, rng)
            rows = log_density(district, district.etas(theta, effects), district.observed)
            expected = district.rows.total(rows + district.log_jacobian)
            found = pymc_loglik(submodels[district.name], at_values(plan, theta, effects))
            assert np.isfinite(expected) and found == pytest.approx(expected, abs=1e-8, rel=0)
        assert check_compiled(submodels[district.name], plan.values(theta))
    return bool(submodels)
