"""Helpers for tests that need PyMC."""

from functools import lru_cache, partial
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor
import pytest

from bayes_psem.bayes.density import Density
from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.bayes.jit.machine import compiled
from bayes_psem.bayes.samplers.reference import log_posterior
from bayes_psem.bayes.submodels.builder import Builder
from bayes_psem.bayes.submodels.plan import plan_all
from bayes_psem.likelihood.marginal.row_density import log_density

pytensor.config.traceback__limit = 0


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


@lru_cache(maxsize=8)
def _log_density_graph(model, variable):
    return pm.logp(variable, model.rvs_to_values[variable], warn_rvs=False)


def pymc_terms(model, values, variables):
    """Each variable's log density. The graph is interpreted, which saves compiling it."""
    terms = [_log_density_graph(model, v) for v in variables]
    return compute(terms, {v: np.asarray(values[v.name], dtype=float) for v in model.free_RVs})


def pymc_loglik(model, values):
    """The observed variables' and potentials' log density."""
    given = {v: np.asarray(values[v.name], dtype=float) for v in model.free_RVs}
    terms = [*pymc_terms(model, values, model.observed_RVs), *compute(model.potentials, given)]
    return float(sum(term.sum() for term in terms))


def _check_gradient(density, step, direction):
    rise = density(step + 1e-4 * direction)[0] - density(step - 1e-4 * direction)[0]
    assert density(step)[1] @ direction == pytest.approx(rise / 2e-4, abs=1e-6, rel=1e-5)


def check_compiled(model, start):
    """Hold the compiled density to the graph's value, and its gradient to differences."""
    density = Density(model, start)
    step, direction = np.random.default_rng(1).normal(0, 0.03, (2, density.size))
    parts = density.space.split(density.space.start + step).values()
    point = dict(zip(model.value_vars, parts, strict=True))
    value = density(step)[0]
    assert value == pytest.approx(compute([model.logp()], point)[0], abs=1e-8, rel=1e-11)
    _check_gradient(density, step, direction)
    return np.isfinite(value)


def check_lowered(model, plan, theta):
    """Hold our lowering to the posterior in NumPy, up to a constant. LLVM does not optimise it."""
    if any(term.structure for term in plan.district.random):  # as the sampler has them
        model = Builder(pm.Model(model=None), plan, None, whitened=True).build()
    with patch("bayes_psem.bayes.density.compiled", partial(compiled, optimised=False)):
        density = Density(model, plan.values(theta))
    steps, space = np.random.default_rng(1).normal(0, 0.03, (3, density.size)), density.space
    values, jacobians = map(np.array, zip(*map(space.values, space.start + steps), strict=True))
    right = log_posterior(plan, (), space.split(values), len(steps)) + jacobians
    found = np.array([density(step)[0] for step in steps])
    assert found - found[0] == pytest.approx(right - right[0], abs=1e-8 + 1e-11 * abs(found[0]))
    _check_gradient(density, *steps[:2])
    return np.isfinite(found).all()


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
        assert check_lowered(submodels[district.name], plan, theta)
    return bool(submodels)
