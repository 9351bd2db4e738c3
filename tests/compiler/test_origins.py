"""No result depends on an origin, a unit, the order of the rows or the names of the levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
SLOPED = "y ~ year + (1 + year | site)"
SPREADS = ["sd(y ~ 1 | site)", "sd(y ~ year | site)", "cor(y ~ 1, y ~ year | site)"]


def survey(seed, sds=(0.5, 0.12), sites=10):
    rng = np.random.default_rng(seed)
    site, t = np.repeat(np.arange(sites), 8), rng.integers(-8, 9, 8 * sites)
    level, trend = (rng.normal(0, sd, sites)[site] for sd in sds)
    return pd.DataFrame(
        {"site": site, "year": 2010.0 + t, "y": level + trend * t + rng.normal(0, 0.6, len(t))}
    )


def field_study(seed):
    """A small model of one of three shapes, with its data."""
    rng, n = np.random.default_rng(seed), 48
    site, soil = rng.permutation(np.arange(n) % 8), rng.permutation(np.resize(list("abc"), n))
    x, w = rng.normal(size=n), rng.normal(size=8)[site]
    m = 0.5 * x + rng.normal(0, 0.5, 8)[site] * (1 + 0.5 * x) + rng.normal(size=n)
    eta = 0.4 * m + 0.5 * (soil == "b")
    family, y = [
        ("poisson", rng.poisson(np.exp(0.5 + eta))),
        ("bernoulli", 1 * (rng.random(n) < special.expit(eta))),
        ("gamma", rng.gamma(4, np.exp(eta))),
        ("poisson", rng.poisson(np.exp(0.5 + eta)) * (soil != "c")),
    ][seed % 4]
    terms = ["x + w + (1 + x | site)", "x + I(x**2) + w + (1 | site)", "x * w"][seed % 3]
    frame = pd.DataFrame({"x": x, "w": w, "m": m, "y": y, "soil": soil, "site": site})
    return f"m ~ {terms}; y ~ m + soil; y: {family}", frame


def findings(text, data, unit):
    model = bp.Model(text, data)
    fit, claims = model.fit(), model.msep()
    effects = fit.effects("x")[["total", "total_lower", "total_upper"]] * unit
    tests = [fit.aic, fit.chi_square().statistic, claims.statistic, claims.p_adjusted]
    terms = fit.term_tests()[["p", "df_residual"]].clip(upper=1e4)
    predicted = fit.predict(data.loc[:4] if unit == 1 else data.loc[range(5)])
    numbers = np.concatenate([np.ravel(x) for x in (tests, terms, effects, predicted)])
    return numbers, [note for note in fit.notes if not note.startswith("Separation")]


@pytest.mark.parametrize("seed", range(8))
def test_shifting_rescaling_shuffling_and_renaming_change_nothing(seed):
    (text, data), rng = field_study(seed), np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-3, 3)
    other = data.assign(
        x=(data.x + rng.uniform(-300, 300)) * unit,
        w=(data.w + 2000) * 10 ** rng.uniform(-3, 3),
        soil=data.soil.map({"a": "sand", "b": "loam", "c": "clay"}),
        site=np.array(list("qwertyui"))[data.site],
    ).sample(frac=1, random_state=seed)
    (right, notes), (found, again) = findings(text, data, 1), findings(text, other, unit)
    assert_allclose(found, right, rtol=1e-3, atol=1e-5)
    assert again == notes


def dense_loglik(data, beta, covariance, sigma):
    z = np.column_stack([np.ones(len(data)), data.year - 2010])
    same = np.equal.outer(data.site.to_numpy(), data.site.to_numpy())
    spread = z @ covariance @ z.T * same + sigma**2 * np.eye(len(data))
    return stats.multivariate_normal.logpdf(data.y, z @ beta, spread)


@pytest.mark.parametrize(
    ("seed", "sds"), [(1, (0.5, 0.12)), (2, (0.1, 0.03)), (5, (0, 0)), (7, (0, 0))]
)
def test_calendar_years_reach_the_optimum_of_a_brute_force_search(seed, sds):
    data = survey(seed, sds, sites=6)

    def fall(p):
        root = np.array([[p[2], 0], [p[3] / 5, p[4] / 5]])
        return -dense_loglik(data, p[:2], root @ root.T, np.exp(p[5]))

    best = min(optimize.minimize(fall, [0, 0, 0.3, sign * 0.3, 0.3, -0.5]).fun for sign in (1, -1))
    assert bp.Model(SLOPED, data).fit().loglik == pytest.approx(-best, abs=1e-5)


def test_variances_and_effects_are_reported_at_the_users_zero():
    data = survey(1)
    fit, near = (
        bp.Model(SLOPED, data).fit(),
        bp.Model(SLOPED, data.assign(year=data.year - 2010)).fit(),
    )
    (a, b, r), shift = near.parameters()["estimate"][SPREADS], np.array([[1, -2010], [0, 1]])
    covariance = shift @ np.array([[a * a, a * b * r], [a * b * r, b * b]]) @ shift.T
    sds = np.sqrt(covariance.diagonal())
    assert_allclose(
        fit.parameters()["estimate"][SPREADS], [*sds, covariance[0, 1] / sds.prod()], rtol=1e-5
    )
    effects = [f.random_effects()["estimate"].to_numpy().reshape(2, -1) for f in (fit, near)]
    assert_allclose(effects[0], shift @ effects[1], rtol=1e-4)
    assert fit.parameters()["se"][SPREADS[0]] == pytest.approx(
        2010 * near.parameters()["se"][SPREADS[1]], rel=0.02
    )


def test_default_priors_do_not_depend_on_the_origin():
    data = survey(1)
    far, near = (bp.Model(SLOPED, data.assign(year=data.year - by)).fit("map") for by in (0, 2010))
    assert far.loglik == pytest.approx(near.loglik, abs=1e-5)
    assert far.parameters()["estimate"][SPREADS[1]] > 0.05
    assert far.model.priors()["on"][SPREADS[0]] == "its value at the columns' means"


def test_constraints_and_priors_keep_the_users_meaning():
    data = survey(1).assign(year=lambda d: d.year - 2006)
    held = bp.Model(SLOPED, data, fixed={SPREADS[2]: 0}).fit()
    assert held.loglik == pytest.approx(bp.Model("y ~ year + (year || site)", data).fit().loglik)
    model = bp.Model(SLOPED, data, priors={SPREADS[0]: bp.Prior("LogNormal", mu=1, sigma=0.01)})
    assert model.fit("map").parameters()["estimate"][SPREADS[0]] == pytest.approx(np.e, rel=0.01)
    assert model.fit().loglik == pytest.approx(bp.Model(SLOPED, data).fit().loglik)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("y ~ year + (year || site)", {}),
        (SLOPED, {"fixed": {SPREADS[2]: 0}}),
        (SLOPED, {"priors": {"random": bp.Prior("HalfNormal", sigma=1)}}),
    ],
)
def test_a_model_that_does_depend_on_a_far_origin_says_so(text, options):
    with pytest.warns(bp.PsemWarning, match="where year is 0, far outside the data"):
        bp.Model(text, survey(1), **options)


def test_a_regressions_intervals_are_those_of_predict_lm():
    data = survey(3, sites=2).assign(lat=np.random.default_rng(0).normal(52, 0.5, 16))
    axes = np.linalg.qr(np.column_stack([np.ones(16), data.year, data.lat]))[0]
    s = np.linalg.norm(data.y - axes @ (axes.T @ data.y)) / np.sqrt(13)
    found = bp.Model("y ~ year + lat", data).fit().predict()
    half = stats.t.ppf(0.975, 13) * s * np.linalg.norm(axes, axis=1)
    assert_allclose(found["y_upper"] - found["y"], half, rtol=0.04)


@pytest.mark.parametrize("ar1", ["", " + ar1(time | site)"])
def test_a_fitted_sites_interval_is_hendersons(ar1):
    data = survey(4, (0.8, 0)).assign(time=np.tile(np.arange(8), 10), plot=np.arange(80) % 5)
    fixed = {"y[sigma]": 0.6, "sd(y ~ 1 | site)": 0.8, "sd(y ~ 1 | plot)": 0.3} | (
        {"y[rho]": 0.5} if ar1 else {}
    )
    fit = bp.Model(f"y ~ year + (1 | site) + (1 | plot){ar1}", data, fixed=fixed).fit()
    both = np.column_stack(
        [np.ones(80), data.year - 2010, np.eye(10)[data.site], np.eye(5)[data["plot"]]]
    )
    noise = 0.36 * np.kron(
        np.eye(10), (0.5 * bool(ar1)) ** abs(np.subtract.outer(range(8), range(8)))
    )
    precision = both.T @ np.linalg.solve(noise, both) + np.diag(
        [0, 0, *[0.8**-2] * 10, *[0.3**-2] * 5]
    )
    se = np.sqrt(np.einsum("ij,ji->i", both, np.linalg.solve(precision, both.T)))
    found = fit.predict()
    assert_allclose(found["y_upper"] - found["y_lower"], 2 * 1.96 * se, rtol=0.07)


def test_intervals_of_fitted_sites_cover_their_true_counts():
    site, covered = np.repeat(np.arange(15), 5), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        mu = np.exp(1.5 + rng.normal(0, 0.7, 15))[site]
        fit = bp.Model("y ~ 1 + (1 | site); y: poisson", {"y": rng.poisson(mu), "site": site}).fit()
        found = fit.predict({"site": range(15)})
        covered += [*((found["y_lower"] < mu[::5]) & (mu[::5] < found["y_upper"]))]
    assert 0.91 < np.mean(covered) < 0.99


@pytest.mark.bayes
def test_a_posterior_does_not_depend_on_the_origin():
    data = survey(1)
    far, near = (
        bp.Model(SLOPED, data.assign(year=data.year - by)).sample(
            400, 400, 2, random_seed=1, progressbar=False
        )
        for by in (0, 2010)
    )
    for label in ("y ~ year", SPREADS[1], "y[sigma]"):
        found, right = (p.parameters().loc[label] for p in (far, near))
        assert found["estimate"] == pytest.approx(right["estimate"], abs=0.25 * right["sd"])
        assert found["sd"] == pytest.approx(right["sd"], rel=0.25)
    drawn = far.idata.posterior
    assert_allclose(
        drawn["y_sd"].mean(["chain", "draw"]), far.parameters()["estimate"][SPREADS[:2]]
    )
    assert_allclose(
        drawn["y_site"], drawn["y_site_centre"] - data.year.mean() * drawn["y_year_site"]
    )


def test_a_dispersion_that_runs_off_leaves_a_copulas_errors_exact():
    data, rng = survey(1), np.random.default_rng(0)
    data["count"] = rng.binomial(
        30, special.expit(0.3 * data.y + rng.normal(0, 0.4, 10)[data.site])
    )
    text = "y ~ year; count ~ 1 + (1 | site); y ~~ count; count: "
    fit, right = (bp.Model(text + family, data).fit() for family in ("negbin", "poisson"))
    assert_allclose(fit.coefs()["se"], right.coefs()["se"], rtol=1e-4)
    assert "'count[theta]' is at the end of its range" in " ".join(fit.notes)
