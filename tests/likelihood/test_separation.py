"""Infinite estimates, against closed forms, linear programming and fits to the other rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_psem as bp
from bayes_psem.numerics import cones

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
QUIET = {"random_seed": 1, "progressbar": False, "workers": 1}
DROP = stats.chi2.ppf(0.95, 1) / 2


def cages(n=90):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"trt": np.repeat(["a", "b", "caged"], n // 3), "site": np.arange(n) % 9})
    x, w, live = *rng.normal(size=(2, n)), frame.trt != "caged"
    eta = 1 + 0.4 * x + rng.normal(0, 0.5, 9)[frame.site]
    frame = frame.assign(x=x, w=w, split=1 * (x > 0.1), tries=5)
    frame["n"] = rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, n)) * (rng.random(n) < 0.8) * live
    frame["k"] = np.where(live, rng.binomial(5, special.expit(eta - 1)), 5)
    frame["hit"] = 1 * (frame.n > 2)
    frame["grade"] = np.where(live, rng.integers(0, 3, n), rng.integers(2, 5, n))
    return frame.assign(y=0.3 * frame.n + rng.normal(size=n), score=np.minimum(frame.n, 3))


D = cages()
LIVE = D[D.trt != "caged"]


@pytest.mark.parametrize("seed", range(30))
def test_the_separated_rows_are_those_of_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(6, 25), rng.integers(2, 6)
    design = np.column_stack([np.ones(n), rng.integers(-1, 2, (n, p - 1))])
    design[:p] += np.eye(p) * 3
    signs = np.sign(design @ rng.normal(0, 2, p) + rng.normal(size=n)) * (rng.random(n) < 0.9)
    rows, count = (design * signs[:, None])[signs != 0], np.count_nonzero(signs)
    best = optimize.linprog(
        np.r_[np.zeros(p), -np.ones(count)],
        np.hstack([-rows, np.eye(count)]),
        np.zeros(count),
        np.hstack([design[signs == 0], np.zeros((n - count, count))]),
        np.zeros(n - count),
        [(None, None)] * p + [(0, 1)] * count,
    )
    assert cones.separated(design, signs)[signs != 0].tolist() == (best.x[p:] > 0.5).tolist()


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("n ~ trt + x; n: poisson", -np.inf),
        ("n ~ trt + x + (1 | site); n: negative_binomial", -np.inf),
        ("n ~ trt + x; n: zip", -np.inf),
        ("k | trials(tries) ~ trt + x; k: binomial(link=cloglog)", np.inf),
        ("hit ~ trt + x; hit: bernoulli(link=probit)", -np.inf),
        ("score ~ trt + x; score: ordinal", -np.inf),
    ],
)
def test_the_other_estimates_are_those_of_the_other_rows(text, end):
    with pytest.warns(bp.PsemWarning, match="wherever 'trt' is 'caged'.*is infinite"):
        fit = bp.Model(text, D).fit()
    right, found = bp.Model(text, LIVE).fit(), fit.parameters()
    assert (fit.loglik, fit.n_params) == pytest.approx((right.loglik, right.n_params + 1), abs=1e-6)
    infinite = found.index.str.endswith("[caged]")
    assert found["estimate"][infinite].item() == end
    columns = ["estimate", "se", "lower", "upper"]
    assert_allclose(found[~infinite][columns], right.parameters()[columns], rtol=2e-3, atol=1e-4)
    assert_allclose(fit.predict(LIVE).iloc[:, 0], right.predict().iloc[:, 0], rtol=1e-4)
    assert_allclose(fit.predict().iloc[60:, 0], 5 if end > 0 else 0, rtol=1e-12)
    assert "+inf" in str(fit.summary()) or "-inf" in str(fit.summary())


def test_the_bound_the_test_and_the_penalised_interval_have_closed_forms():
    fit = bp.Model("n ~ 0 + trt; n: poisson", D).fit()
    row = fit.coefs().loc["n ~ trt[caged]"]
    assert (row["lower"], row["upper"]) == pytest.approx((-np.inf, np.log(DROP / 30)))
    assert row["p"] == pytest.approx(stats.chi2.sf(2 * 30, 1)) and np.isnan(row["se"])
    # Jeffreys's prior adds half a count to the level.
    assert np.exp(fit._fitted.finite[0].theta[0, 2]) == pytest.approx(0.5 / 30, rel=1e-4)
    upper = optimize.brentq(lambda m: m - 0.5 - 0.5 * np.log(2 * m) - DROP, 1, 9) / 30
    with pytest.warns(bp.PsemWarning, match="row 2, .* Jeffreys-penalised"):
        found = fit.predict({"trt": ["a", "caged"]})
    assert_allclose(found.iloc[1], [0, 0, upper], rtol=0.05)
    total = D.n[D.trt == "a"].sum()
    assert_allclose(
        found.iloc[0], total / 30 * np.exp(np.array([0, -1.96, 1.96]) / total**0.5), rtol=0.01
    )


@pytest.mark.parametrize("name", ["caged", "0 caged"])
def test_tests_and_effects_do_not_depend_on_which_level_is_zero(name):
    fit = bp.Model("n ~ trt; y ~ n; n: poisson", D.replace({"trt": {"caged": name}})).fit()
    means = D.groupby("trt").n.transform("mean")
    ratio = 2 * np.sum(stats.poisson.logpmf(D.n, means) - stats.poisson.logpmf(D.n, D.n.mean()))
    row = fit.term_tests().loc["n ~ trt"]
    assert (row["statistic"], row["df"], row["test"]) == (pytest.approx(ratio), 2, "LRT")
    table, slope = fit.effects("trt", values=(name, "a")), fit.coefs()["estimate"]["y ~ n"]
    assert_allclose(table["total"], means[0] * np.array([1, slope]), rtol=3e-3)
    assert table["note"].str.contains("Jeffreys").all()
    assert (table["total_lower"] > 0).all() and (table["total_upper"] < 2 * table["total"]).all()
    assert fit.effects("trt", "n", values=("a", "b"))["note"].item() == ""
    claim = bp.Model("n ~ 1; y ~ n + trt; n: poisson", D).msep().claims.iloc[0]
    assert (claim["statistic"], claim["test"]) == (pytest.approx(ratio), "LRT")


def test_a_perfect_split():
    fit = bp.Model("split ~ x + w; split: bernoulli", D).fit()
    table = fit.coefs()
    assert_allclose(table["estimate"], [-np.inf, np.inf, np.nan])
    assert fit.loglik == pytest.approx(0, abs=1e-9) and fit.r2()["r2"].item() == pytest.approx(1)
    assert_allclose(fit.predict()["split"], D.split, atol=1e-12)
    signs, bound = 2 * D.split - 1, table["lower"]["split ~ x"]
    held = optimize.minimize(
        lambda b: np.logaddexp(0, -signs * (b[0] + bound * D.x + b[1] * D.w)).sum(), [0, 0]
    )
    assert held.fun == pytest.approx(DROP, abs=1e-4)
    effects = fit.effects().set_index("cause")
    assert effects["total"]["x"] == pytest.approx(np.polyfit(D.x, D.split, 1)[0], rel=0.02)
    assert effects["total_lower"]["x"] > 0.3 and np.isnan(effects["total"]["w"])
    claims = bp.Model("split ~ x; y ~ w; split: bernoulli", D).msep().claims
    assert claims["converged"].all() and claims["df_test"].tolist().count(0) == 1


def test_a_dependence_rests_on_the_rows_that_are_not_certain():
    text = "n ~ trt + x; y ~ trt; y[sigma] ~ trt; y ~~ n; n: poisson"
    fit, right = bp.Model(text, D).fit(), bp.Model(text, LIVE).fit()
    caged = D.y[D.trt == "caged"]
    extra = stats.norm.logpdf(caged, caged.mean(), caged.std(ddof=0)).sum()
    assert fit.loglik == pytest.approx(right.loglik + extra, abs=1e-6)
    assert_allclose(
        fit.dependence()[["estimate", "se"]], right.dependence()[["estimate", "se"]], rtol=1e-3
    )
    assert np.isfinite(fit.chi_square().p)


def test_a_group_of_zeros_has_no_slope_dispersion_or_variance():
    data = D.assign(site=D.trt + D.site.astype(str)).query("trt != 'a'")
    text = "n ~ x + (1 | site); n: negative_binomial"
    fit, right = (
        bp.Model(text, data, group="trt").fit(),
        bp.Model(text, data.query("trt == 'b'")).fit(),
    )
    assert fit.loglik == pytest.approx(right.loglik, abs=1e-6)
    found = fit.parameters()["estimate"]
    assert_allclose(found["b"], right.parameters()["estimate"], rtol=1e-3, atol=1e-4)
    assert_allclose(found["caged"], [-np.inf, np.nan, np.nan, np.nan])


def test_an_ordinal_split_at_an_inner_level_makes_a_width_infinite():
    data = D.assign(caged=1 * (D.trt == "caged"))
    fit = bp.Model("grade ~ caged; grade: ordinal", data).fit()
    shares = data.groupby(["caged", "grade"]).x.transform("size") / data.groupby(
        "caged"
    ).x.transform("size")
    assert fit.loglik == pytest.approx(np.log(shares).sum(), abs=1e-6)
    infinite = np.isinf(fit.parameters()["estimate"])
    assert infinite.index[infinite].tolist() == ["grade ~ caged", "grade[width3]"]
    found = fit.predict()
    assert_allclose(found["grade"], data.groupby("caged").grade.transform("mean"), atol=1e-6)
    assert found.diff(axis=1)["grade_upper"].between(0.3, 1).all()
    cuts = special.logit([np.mean(LIVE.grade <= k) for k in range(4)])
    assert_allclose(fit.thresholds()["estimate"], cuts, atol=1e-4)


def test_a_smooth_is_fitted_beside_a_level_of_zeros():
    fit = bp.Model("n ~ trt + s(x, k=5); n: poisson", D).fit()
    assert fit.coefs()["estimate"]["n ~ trt[caged]"] == -np.inf
    assert fit.predict()["n"].groupby(D.trt).sum().tolist() == pytest.approx(
        D.groupby("trt").n.sum().tolist(), rel=1e-4
    )


def test_separated_refits_count_in_the_percentiles():
    data = D.assign(n=np.where(D.index == 70, 2, D.n))
    again = bp.Model("n ~ trt; n: poisson", data).fit().bootstrap(40, **QUIET)
    row = again.coefs().loc["n ~ trt[caged]"]
    assert again.failed == 0 and "infinite in" in row["note"]
    assert row["lower"] == -np.inf and row["estimate"] < row["upper"] < 0
    assert np.isfinite(again.effects()[["total_lower", "total_upper"]]).all(axis=None)


def test_a_bootstrap_of_an_infinite_estimate_keeps_its_bound_when_saved(tmp_path):
    fit = bp.Model("n ~ trt + x; n: poisson", D).fit()
    fit.bootstrap(40, **QUIET).save(tmp_path / "again")
    again = bp.load(tmp_path / "again")
    columns, label = ["estimate", "p", "lower", "upper"], "n ~ trt[caged]"
    assert_allclose(*(r.coefs()[columns].loc[label] for r in (again, fit)))
    assert 0.02 < again.predict({"trt": ["caged"], "x": [0]})["n_upper"].item() < 0.2


def test_map_says_that_the_prior_sets_the_size():
    fit = bp.Model("n ~ trt; n: poisson", D).fit("map")
    assert np.isfinite(fit.coefs()["estimate"]).all() and "largely the prior's" in " ".join(
        fit.notes
    )


@pytest.mark.parametrize(("asked", "used"), [(None, 75), (1, 1)])
def test_separation_under_a_very_wide_random_effect_has_finite_bounds(asked, used):
    counts = [18, 20, 10, 6]
    frame = pd.DataFrame(
        {"p": np.repeat([0, 1, 1, 0], counts), "g": np.repeat([0, 0, 1, 1], counts)}
    )
    frame = frame.assign(pair=frame.index // 2, y=1 * (frame.index >= 14))
    text = "y ~ p + g + (1 | pair); y: bernoulli"
    fit = bp.Model(text, frame).fit(quadrature=asked)
    bound = fit.coefs().loc["y ~ g", "lower"]
    held = bp.Model(text, frame, fixed={"y ~ g": bound}).fit(quadrature=used)
    assert abs(bound) < 100 and fit.loglik - held.loglik == pytest.approx(DROP, abs=1e-3)
