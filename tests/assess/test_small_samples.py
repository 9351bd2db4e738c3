"""The adjusted p-values, the score test and quadrature, against closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import oracle_answers, oracle_data

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")


def chain(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    a = x + rng.normal(size=n)
    c, k = a + 0.3 * x + rng.normal(size=n), rng.poisson(np.exp(0.3 * a + 0.1 * x))
    return pd.DataFrame({"x": x, "a": a, "c": c, "k": k, "t": np.arange(n)})


def test_a_cause_measured_once_a_site_is_tested_on_the_sites_means():
    rng, site = np.random.default_rng(1), np.repeat(np.arange(6), 8)
    x = rng.normal(size=6)
    y = (x + rng.normal(size=6))[site] + 0.5 * rng.normal(size=48)
    fit = bp.Model("y ~ x + (1 | site)", {"y": y, "x": x[site], "site": site}).fit()
    row, means = fit.coefs().loc["y ~ x"], y.reshape(6, 8).mean(axis=1)
    assert row["df_adjusted"] == pytest.approx(4, abs=0.01)
    assert row["p_adjusted"] == pytest.approx(stats.linregress(x, means).pvalue, rel=1e-2)


@pytest.mark.parametrize("n", [12, 20, 60])
def test_the_adjusted_chi_square_of_one_missing_path_is_its_t_test(n):
    model = bp.Model("a ~ x; c ~ a", chain(n))
    test = model.fit().chi_square()
    assert test.p < test.p_adjusted == pytest.approx(model.msep().p, abs=0.005)


@pytest.mark.parametrize("n", [12, 60])
@pytest.mark.parametrize("weights", ["", "| weights(w)"])
def test_one_claim_whose_directions_agree_keeps_its_t_test_however_far_it_fails(n, weights):
    data = chain(n).assign(w=1)
    test = bp.Model(f"a {weights} ~ x; c {weights} ~ x", data).msep()
    left = [data[y] - np.polyval(np.polyfit(data["x"], data[y], 1), data["x"]) for y in "ac"]
    r = np.corrcoef(left)[0, 1]
    exact = 2 * stats.t.sf(abs(r) * np.sqrt((n - 3) / (1 - r**2)), n - 3)
    assert test.p_adjusted == pytest.approx(exact, rel=1e-3)


def test_the_gaussian_score_statistic_is_n_times_the_squared_partial_correlation():
    d = chain(60)
    left = [d[v] - np.polyval(np.polyfit(d.a, d[v], 1), d.a) for v in "cx"]
    test = bp.Model("a ~ x; c ~ a", d).fit().chi_square(test="score")
    assert test.statistic == pytest.approx(60 * np.corrcoef(*left)[0, 1] ** 2, rel=0.02)


def test_the_poisson_score_statistic_is_raos():
    d = chain(60)
    own, wider = np.column_stack([np.ones(60), d.a]), np.column_stack([np.ones(60), d.a, d.x])
    b = optimize.root(lambda b: own.T @ (d.k - np.exp(own @ b)), [0, 0]).x
    mean = np.exp(own @ b)
    score = wider.T @ (d.k - mean)
    test = bp.Model("a ~ x; k ~ a; k: poisson", d).fit().chi_square(test="score")
    rao = score @ np.linalg.solve((wider.T * mean) @ wider, score)
    assert test.statistic == pytest.approx(rao, rel=0.02)


@pytest.mark.parametrize("text", ["c ~ a + ar1(t)", "c ~ a; k ~ a; k: poisson; c ~~ k"])
def test_the_score_test_nears_the_likelihood_ratio(text):
    fit = bp.Model(f"a ~ x; {text}", chain(60)).fit()
    score, ratio = fit.chi_square(test="score"), fit.chi_square()
    assert score.df == ratio.df and score.statistic == pytest.approx(ratio.statistic, rel=0.15)


def test_binary_pairs_get_the_likelihood_that_brute_force_gives():
    rng, pair = np.random.default_rng(2), np.repeat(np.arange(150), 2)
    x = rng.normal(size=300)
    y = rng.binomial(1, special.expit(x - 1 + 2.5 * rng.normal(size=150)[pair]))
    z = np.linspace(-7, 7, 281)

    def deficit(theta):
        eta = theta[0] + theta[1] * x[:, None] + theta[2] * z
        rows = special.log_expit((2 * y[:, None] - 1) * eta).reshape(150, 2, -1).sum(axis=1)
        return -special.logsumexp(rows + stats.norm.logpdf(z), b=z[1] - z[0], axis=1).sum()

    best = optimize.minimize(deficit, [0, 0, 1])
    model = bp.Model("y ~ x + (1 | pair); y: binomial", {"y": y, "x": x, "pair": pair})
    fit = model.fit(quadrature=25)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert fit.coefs().loc["y ~ x", "estimate"] == pytest.approx(best.x[1], abs=1e-3)
    assert abs(model.fit(quadrature=1).loglik + best.fun) > 0.5


def test_a_fit_by_quadrature_is_saved_whole(tmp_path):
    d = chain(60).assign(pair=np.repeat(np.arange(30), 2))
    d["k"] = np.random.default_rng(3).poisson(np.exp(np.repeat(d.x[:30], 2)))
    fit = bp.Model("k ~ a + (1 | pair); k: poisson", d).fit(quadrature=15)
    fit.save(tmp_path / "fit.psem")
    again = bp.load(tmp_path / "fit.psem")
    assert again.loglik == fit.loglik
    pd.testing.assert_frame_equal(again.coefs(), fit.coefs())


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_unequal_sites_get_kenward_and_rogers_errors(method):
    want = oracle_answers("small")["kenward"]
    found = bp.Model("y ~ x + u + (1 | site)", oracle_data("small")).fit(method).coefs()
    assert found["p_adjusted"].tolist() == pytest.approx(want["p"], rel=0.02)
    assert found["df_adjusted"].tolist() == pytest.approx(want["df"], rel=0.02)


@pytest.mark.parametrize(("slope", "df"), [(0.1, 12), (100, 3)])
def test_sites_that_do_not_differ_still_limit_the_df(slope, df):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(5), 8)
    noise, x = rng.normal(size=(5, 8)), rng.normal(size=5)[site]
    y = slope * x + (noise - noise.mean(axis=1, keepdims=True)).ravel()
    fit = bp.Model("y ~ x + (1 | site)", {"y": y, "x": x, "site": site}).fit("reml")
    assert fit.coefs().loc["y ~ x", ["df", "df_adjusted"]].tolist() == pytest.approx([38, df], 0.1)


def test_quadrature_is_glmers():
    want = oracle_answers("small")["quadrature"]
    model = bp.Model("alive ~ x + (1 | pair); alive: bernoulli", oracle_data("small"))
    fit = model.fit(quadrature=25)
    assert fit.loglik == pytest.approx(want["loglik"], abs=1e-4)
    found = fit.parameters()["estimate"].tolist()
    assert found == pytest.approx([*want["estimate"], want["sd"]], abs=2e-3)


def test_compared_fits_share_one_likelihood():
    texts = {"slope": "alive ~ x", "both": "alive ~ x + u"}
    models = {
        name: bp.Model(f"{text} + (1 | pair); alive: bernoulli", oracle_data("small"))
        for name, text in texts.items()
    }
    fits = {"slope": models["slope"].fit(quadrature=1), "both": models["both"].fit(quadrature=25)}
    table = bp.compare(fits)
    assert table.loc["slope", "aic"] == pytest.approx(models["slope"].fit(quadrature=25).aic)
    assert abs(table.loc["slope", "aic"] - fits["slope"].aic) > 0.5


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial"])
@pytest.mark.parametrize("sites", [2, 3])
def test_a_treatment_with_one_site_each_cannot_be_tested(family, sites):
    for rng in map(np.random.default_rng, range(4)):
        site, z = np.arange(30 * sites) // 30, rng.normal(size=30 * sites)
        y = rng.poisson(rng.gamma(9, (1 + site) * np.exp(0.4 * z) / 2))
        data = {"site": site, "fence": np.array([*"abc"])[site], "z": z, "y": y}
        with pytest.warns(bp.PsemWarning, match=f"each of the {sites} levels of 'site'"):
            fit = bp.Model(f"y ~ fence + z + (1 | site); y: {family}", data).fit()
        p = fit.coefs().p_adjusted
        assert p["y ~ fence[b]"] > 0.999 and fit.term_tests().p_adjusted["y ~ fence"] > 0.999
        assert p["y ~ z"] < 0.01 and "Verdict" in fit.summary()
        plain = bp.Model(f"y ~ fence + z; y: {family}", data).fit().coefs().df_adjusted
        assert fit.coefs().df_adjusted["y ~ z"] == pytest.approx(plain["y ~ z"], rel=0.05)
