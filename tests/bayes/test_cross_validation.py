"""LOO and WAIC against R's loo, PyMC, closed forms and refits."""

import numpy as np
import pandas as pd
import pytest
from bayes_support import at_values, pymc_terms, sample
from numpy.testing import assert_allclose
from scipy import stats
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.assess.prediction import criteria
from bayes_psem.assess.prediction.leave_groups import group_log_likelihood

pytestmark = pytest.mark.bayes


@pytest.mark.parametrize(("name", "close"), [("WAIC", 1e-8), ("LOO", 5e-3)])
def test_totals_are_rs(name, close):
    blocks = [oracle_data("criteria").to_numpy()]
    points = criteria.waic_points(blocks) if name == "WAIC" else criteria.loo_points(blocks, 1.0)
    found = criteria.criterion(
        name, pd.concat({"y": points.assign(weight=1.0)}, names=["d", "row"]), 400
    )
    expected = oracle_answers("criteria")[name]
    assert {key: getattr(found, key) for key in expected} == pytest.approx(expected, abs=close)


def test_pointwise_values_are_pymcs():
    text = "log(pos) ~ x + (1 | site); count ~ z; count: poisson; pos ~~ count"
    model = bp.Model(text, oracle_data("mixed")[:100])
    with pytest.warns(bp.PsemWarning):
        posterior = sample(model, draws=10, tune=50, chains=1)
    (plan,), (draws,), (submodel,) = (
        model._prepared.plans,
        posterior._fitted.central,
        model.to_pymc().values(),
    )
    values = at_values(plan, draws.theta[7], [e[7] for e in draws.effects])
    (expected,) = pymc_terms(submodel, values, submodel.observed_RVs)
    assert_allclose(posterior.idata.log_likelihood["rows"][0, 7], expected, atol=1e-9)


def test_leaving_groups_out_is_the_closed_form():
    frame, priors = oracle_data("mixed"), {"a ~ 1": bp.Prior("Normal", sigma=1)}
    fixed = {"a[sigma]": 1.0, "sd(a ~ 1 | site)": 0.6, "sd(a ~ 1 | site:plot)": 0.5}
    found = sample(bp.Model("a ~ 1 + (1 | site/plot)", frame, priors=priors, fixed=fixed)).loo(
        by="site"
    )
    site, plot = (
        np.equal.outer(*[np.array(g.tolist())] * 2)
        for g in (frame.site, frame.site + frame["plot"])
    )
    covariance = 1 + 0.36 * site + 0.25 * plot + np.eye(len(frame))

    def density(rows):
        return stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)]).logpdf(frame.a[rows])

    expected = {s: density(frame.site > "") - density(frame.site != s) for s in set(frame.site)}
    assert found.pointwise["a"].to_dict() == pytest.approx(expected, abs=0.05)


@pytest.fixture(scope="module")
def counts():
    frame = oracle_data("mixed").query("site < 's07' and plot == 'p1'")
    return sample(bp.Model("count ~ x + (1 | site); count: poisson", frame), target_accept=0.95)


def test_a_groups_effect_is_integrated_out(counts):
    draws = counts._fitted.central[0].thinned(20)
    values, grid = draws.district.table.values, np.linspace(-6, 6, 2001)
    inside = values["site"] == 2
    found = group_log_likelihood(draws, inside, np.random.default_rng(0))
    for (a, b, sd), value in zip(draws.theta, found, strict=True):
        mean = np.exp(a + b * values["x"][inside] + sd * grid[:, None])
        density = stats.poisson.pmf(values["count"][inside], mean).prod(axis=1) * stats.norm.pdf(
            grid
        )
        assert value == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.05)


@pytest.mark.filterwarnings("ignore:(LOO is unreliable|The refits)")
def test_leaving_groups_out_is_near_exact_refits(counts):
    smoothed, exact = counts.loo(by="site"), counts.loo(by="site", refit="all")
    good = smoothed.pareto_k < 0.7
    assert good.sum() >= 3 and exact.pareto_k.isna().all()
    assert_allclose(smoothed.pointwise[good], exact.pointwise[good], atol=0.25)


def test_an_influential_row_is_named_and_can_be_refitted():
    frame = oracle_data()[:20].copy()
    frame.loc[4, ["x", "a"]] = 8, 2
    priors = {"a ~ 1": bp.Prior("Normal", sigma=100), "a ~ x": bp.Prior("Normal", sigma=100)}
    posterior = sample(bp.Model("a ~ x", frame, priors=priors, fixed={"a[sigma]": 1}))
    with pytest.warns(bp.PsemWarning, match="'a' in row 5"):
        posterior.loo()
    design, y = np.column_stack([np.ones(19), frame.x.drop(4)]), frame.a.drop(4)
    covariance, new = np.linalg.inv(design.T @ design), np.array([1, 8])
    exact = stats.norm.logpdf(
        2, new @ covariance @ design.T @ y, np.sqrt(1 + new @ covariance @ new)
    )
    assert posterior.loo(refit=True).pointwise["a", 5] == pytest.approx(exact, abs=0.2)
