"""Posteriors against closed forms and against the optimum."""

import arviz as az
import numpy as np
import pytest
from bayes_support import sample
from numpy.testing import assert_allclose
from scipy import stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.samplers import jobs

pytestmark = pytest.mark.bayes


@pytest.fixture(scope="module")
def conjugate():
    """Normal priors and a known sigma give a normal posterior, and exact leave-one-out."""
    data = oracle_data()[:40]
    priors = {"a ~ 1": bp.Prior("Normal", sigma=2), "a ~ x": bp.Prior("Normal", sigma=0.2)}
    posterior = sample(bp.Model("a ~ x", data, priors=priors, fixed={"a[sigma]": 1.2}))
    return posterior, np.column_stack([np.ones(40), data.x]), data.a.to_numpy()


def exact(design, y):
    covariance = np.linalg.inv(design.T @ design / 1.44 + np.diag([1 / 4, 25]))
    return covariance @ design.T @ y / 1.44, covariance


def test_the_posterior_is_the_conjugate_one(conjugate):
    posterior, design, y = conjugate
    (mean, covariance), table = exact(design, y), posterior.coefs()
    assert_allclose(table["sd"], np.sqrt(covariance.diagonal()), rtol=0.06)
    assert np.all(abs(table["estimate"] - mean) < 4 * table["sd"] / np.sqrt(table["ess_bulk"]))


def test_loo_and_waic_are_near_exact_refits(conjugate):
    posterior, design, y = conjugate
    points = []
    for i, row in enumerate(design):
        mean, covariance = exact(np.delete(design, i, 0), np.delete(y, i))
        points.append(stats.norm.logpdf(y[i], row @ mean, np.sqrt(1.44 + row @ covariance @ row)))
    assert_allclose(posterior.loo().pointwise, points, atol=0.04)
    assert posterior.waic().elpd == pytest.approx(sum(points), abs=0.15)


def test_arviz_takes_idata_as_it_is(conjugate):
    posterior = conjugate[0]
    found = az.loo(posterior.idata)
    theirs = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert theirs == pytest.approx(posterior.loo().elpd, abs=0.02)
    assert "a_slope[a ~ x]" in az.summary(posterior.idata).index


def test_a_copula_posterior_centres_on_the_optimum():
    model = bp.Model("pos ~ x; count ~ z; pos ~~ count; pos: gamma; count: poisson", oracle_data())
    posterior, optimum = sample(model, draws=500, tune=300), model.fit().parameters()
    table = posterior.parameters()
    assert np.all(abs(table["estimate"] - optimum["estimate"]) < 0.5 * optimum["se"])
    assert_allclose(table["sd"], optimum["se"], rtol=0.15)
    assert posterior.divergences == 0


def test_a_short_run_is_flagged():
    with pytest.warns(bp.PsemWarning, match="effective draws"):
        posterior = sample(bp.Model("a ~ x", oracle_data()), draws=20, chains=2)
    assert "need care" in posterior.summary()


@pytest.mark.parametrize("options", [{"draws": 0}, {"target_accept": 2.0}, {"colour": "red"}])
def test_bad_options_are_named(options):
    with pytest.raises(bp.SpecError, match=next(iter(options))):
        sample(bp.Model("a ~ x", oracle_data()), **options)


@pytest.mark.parametrize("cheap", [True, False])
def test_chains_that_disagree_are_run_longer_if_that_is_cheap(monkeypatch, cheap):
    monkeypatch.setattr(jobs, "MOST_R_HAT", 0.9)
    monkeypatch.setattr(jobs, "_CHEAP", jobs._CHEAP * cheap)
    posterior = sample(bp.Model("count ~ x; count: poisson", oracle_data()))
    assert ("mixed slowly" in " ".join(posterior.notes)) == cheap
    assert posterior.idata.posterior.sizes["draw"] == 1000
