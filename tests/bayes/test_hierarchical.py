"""Submodels with random effects."""

import numpy as np
import pymc as pm
import pytest
from bayes_support import at_values, check_submodel, pymc_loglik, sample
from numpy.testing import assert_allclose
from scipy import stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.bayes.samplers.jobs import _may_funnel
from bayes_psem.bayes.submodels import nested
from bayes_psem.bayes.submodels.builder import Builder
from bayes_psem.bayes.submodels.plan import plan_all

pytestmark = pytest.mark.bayes


def data():
    return oracle_data("mixed")


@pytest.mark.parametrize(
    "text",
    [
        "a ~ x + (1 + x + z | site)",
        "count ~ x + (x || site); count: poisson",
        "bin ~ x + (1 | site/plot) + (1 | year); bin: bernoulli",
        "a ~ x + (1 | id | site); over ~ x + (1 | id | site); over: negative_binomial",
        "pos ~ x + (1 | site); prop ~ x + (1 | site); pos ~~ prop; pos: gamma; prop: beta",
    ],
)
def test_the_likelihood_is_the_optimisers(text):
    assert check_submodel(bp.Model(text, data()))


@pytest.mark.parametrize("text", ["a ~ x + (1 | site/plot)", "log(pos) ~ x + (1 | site)"])
def test_integrating_effects_out_gives_the_marginal_likelihood(text):
    model = bp.Model(text, data())
    fit, (plan,) = model.fit(), plan_all(model._prepared.districts, {})
    submodel = Builder(pm.Model(), plan, None, nested.hierarchy(plan.district)).build()
    found = pymc_loglik(submodel, plan.values(fit._fitted.optima[0].theta))
    assert found == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.parametrize(
    ("terms", "small_steps"),
    [("(1 | many)", False), ("(1 | site)", True), ("(x | many)", True), ("(1 | site/many)", True)],
)
def test_only_a_lone_intercept_with_many_levels_gets_the_longer_steps(terms, small_steps):
    frame = data().assign(many=lambda d: np.arange(len(d)) % 25)
    (district,) = bp.Model(f"count ~ x + {terms}; count: poisson", frame)._prepared.districts
    assert _may_funnel(district, ()) == small_steps


def test_correlated_effects_are_multivariate_normal_with_named_levels():
    model = bp.Model("a ~ x + (1 + x + z | site)", data())
    (plan,), submodel = plan_all(model._prepared.districts, {}), model.to_pymc()["a"]
    term, theta = plan.district.random[0], plan.start.theta.copy()
    theta[term.cor[0]] = 0.4, -0.3, 0.5
    effects, root = np.random.default_rng(0).normal(0, 0.3, (14, 3)), term.root(theta)[0]
    values = at_values(plan, theta, [effects])
    terms = [pm.logp(submodel[n], values[n], warn_rvs=False) for n in plan.centred_effects[0]]
    given = {v: values[v.name] for v in submodel.free_RVs}
    assert_allclose(
        sum(compute(terms, given)), stats.multivariate_normal(cov=root @ root.T).logpdf(effects)
    )
    # The user's own effects, deviations and partial correlations are there too.
    names, covariance = [*plan.effects[0], "a_sd", "a_cor"], root @ root.T
    *own, sd, cor = compute([submodel[name] for name in names], given)
    assert_allclose(np.transpose(own), effects)
    assert_allclose([sd, values["a_sd"]], [np.sqrt(covariance.diagonal())] * 2)
    assert_allclose(cor[:2], covariance[1:, 0] / sd[1:] / sd[0])
    assert_allclose(cor, values["a_cor"])
    assert submodel.coords["site"][:2] == ("s01", "s02")


def test_restored_effects_have_their_exact_posterior():
    fixed = {"a ~ 1": 0.1, "a[sigma]": 1.0, "sd(a ~ 1 | site)": 0.6, "sd(a ~ 1 | site:plot)": 0.5}
    model = bp.Model("a ~ 1 + (1 | site/plot)", data(), fixed=fixed)
    drawn, exact = sample(model).random_effects(), model.fit().random_effects()
    assert_allclose(drawn["estimate"], exact["estimate"], atol=0.025)
    assert_allclose(drawn["sd"], exact["se"], rtol=0.05)


@pytest.mark.parametrize(
    "text", ["bin ~ z + (1 | year); bin: bernoulli", "over ~ x + (1 + x | site); over: poisson"]
)
def test_weakly_and_strongly_informed_groups_both_mix(text):
    model = bp.Model(text, data())
    posterior = sample(model)
    found, optimum = posterior.coefs(), model.fit().coefs()
    assert posterior.diagnostics()["ok"].all()
    assert np.all(abs(found["estimate"] - optimum["estimate"]) < 0.3 * found["sd"])
