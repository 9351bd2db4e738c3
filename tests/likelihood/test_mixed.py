"""Random effects against lme4, glmmTMB, quadrature and simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import headline, oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.likelihood.marginal import accurate, effect_system
from bayes_psem.numerics.factor import Dense
from bayes_psem.numerics.sparse import Sparse

ANSWERS = oracle_answers("mixed")


def data():
    return oracle_data("mixed")


def cases(kind):
    return pytest.mark.parametrize("case", ANSWERS[kind], ids=lambda case: case["text"])


@cases("equations")
def test_equation(case):
    fit = bp.Model(case["text"], data()).fit(case["method"])
    coefs, parameters, effects = fit.coefs(), fit.parameters(), fit.random_effects()
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert fit.n_params == case["n_params"]
    assert_allclose(coefs["estimate"], case["estimate"], atol=2e-4)
    assert_allclose(coefs["se"], case["se"], rtol=2e-3)
    assert_allclose(np.sort(parameters["estimate"].filter(like="sd(")), case["sds"], atol=5e-4)
    sites = effects[(effects["factor"] == "site") & effects["label"].str.endswith("~ 1")]
    assert_allclose(sites["estimate"], case["sites"], atol=1e-3)
    if "df" in case:
        assert_allclose(coefs["df"], case["df"], rtol=2e-3)
    if "r2" in case:
        assert_allclose(fit.r2().iloc[0][["r2", "r2_conditional"]].tolist(), case["r2"], atol=1e-4)


@cases("claims")
def test_claim(case):
    assert bp.Model(case["text"], data()).msep().p == pytest.approx(case["p"], rel=2e-3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a | weights(1 + bin) ~ x + (1 | site/plot); a[sigma] ~ z", {"method": "reml"}),
        ("a ~ x + (1 | id | site); b ~ x + (1 | id | site); a ~~ b", {}),
        ("over ~ x + (1 | site); over[theta] ~ (1 | site); over: negative_binomial", {}),
        ("bin ~ x + (1 | site); bin: bernoulli", {"quadrature": 7}),
        ("bin ~ x + (1 | site/plot); bin: bernoulli", {"quadrature": 7}),
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_summing_alike_rows_first_changes_nothing(text, options, monkeypatch):
    model = bp.Model(text, data().sample(frac=1, random_state=0))
    (district,), summed = model._prepared.districts, model.fit(**options)
    assert not isinstance(effect_system.Cells(district.random, len(district.table)).rows, slice)
    monkeypatch.setattr(effect_system, "_ROWS_TO_A_CELL", np.inf)
    apart = model.update().fit(**options)
    assert summed.loglik == pytest.approx(apart.loglik, abs=1e-7)
    for table in ("coefs", "random_effects"):
        first, second = (getattr(fit, table)()[["estimate", "se"]] for fit in (summed, apart))
        assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "count | weights(1 + bin) ~ x + (1 + x | site); count: poisson",
        "over ~ x + (1 | site); over[theta] ~ z; over: negative_binomial",
        "bin ~ x + (1 | site/plot); bin: bernoulli",
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_integrating_a_few_rows_at_a_time_changes_nothing(text, monkeypatch):
    model = bp.Model(text, data().sample(frac=1, random_state=0).head(150))
    whole = model.fit(quadrature=5)
    monkeypatch.setattr(accurate, "_PASS", 1000 if "plot" in text else 140)
    parts = model.update().fit(quadrature=5)
    assert parts.loglik == pytest.approx(whole.loglik, abs=1e-8)
    assert_allclose(*(fit.coefs()[["estimate", "se"]] for fit in (whole, parts)), atol=1e-6)


def test_effects_correlated_across_equations():
    model = bp.Model("a ~ x + (1 | id | site); b ~ x + (1 | id | site)", data())
    fit = model.fit()
    assert model.graph.districts == (frozenset("ab"),)
    assert fit.loglik == pytest.approx(ANSWERS["across"]["loglik"], abs=1e-4)
    found = fit.parameters().loc["cor(a ~ 1, b ~ 1 | site)", "estimate"]
    assert found == pytest.approx(ANSWERS["across"]["cor"], abs=1e-3)


COPULA = "m ~ x + (1 | g); c ~ x + (1 | g); m ~~ c; m: gamma; c: poisson"
TRUTH = {
    "m ~ 1": 1, "m ~ x": 0.4, "m[shape]": 6, "c ~ 1": 1.5, "c ~ x": -0.3,
    "sd(m ~ 1 | g)": 0.5, "sd(c ~ 1 | g)": 0.4, "m ~~ c": 0.6,
}  # fmt: skip


def copula_data(groups, size, seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x, b = rng.normal(size=len(g)), rng.normal(0, [0.5, 0.4], (groups, 2))[g].T
    u, v = special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(g)).T)
    m = stats.gamma.ppf(u, 6, scale=np.exp(1 + 0.4 * x + b[0]) / 6)
    c = stats.poisson.ppf(v, np.exp(1.5 - 0.3 * x + b[1]))
    return pd.DataFrame({"g": g, "x": x, "m": m, "c": c})


def test_laplace_agrees_with_quadrature_in_a_copula_district():
    frame = copula_data(6, 15, 1)
    fit = bp.Model(COPULA, frame).fit()
    t, total = fit.parameters()["estimate"], 0.0
    grid = np.linspace(-5, 5, 121)
    first, second, r = grid[:, None, None], grid[None, :, None], t["m ~~ c"]
    for _, rows in frame.groupby("g"):
        x, m, c = rows[["x", "m", "c"]].to_numpy().T
        mean = np.exp(t["m ~ 1"] + t["m ~ x"] * x + t["sd(m ~ 1 | g)"] * first)
        gamma = stats.gamma(t["m[shape]"], scale=mean / t["m[shape]"])
        poisson = stats.poisson(np.exp(t["c ~ 1"] + t["c ~ x"] * x + t["sd(c ~ 1 | g)"] * second))
        z = np.clip(special.ndtri(gamma.cdf(m)), -8, 8)
        low, high = (
            special.ndtr((special.ndtri(poisson.cdf(k)) - r * z) / np.sqrt(1 - r * r))
            for k in (c - 1, c)
        )
        density = np.prod(gamma.pdf(m) * (high - low), axis=-1)
        weights = stats.norm.pdf(grid) * (grid[1] - grid[0])
        total += np.log(weights @ density @ weights)
    assert fit.loglik == pytest.approx(total, abs=0.02)


def test_simulation_recovers_a_copula_district():
    table = bp.Model(COPULA, copula_data(150, 10, 2)).fit().parameters().loc[list(TRUTH)]
    assert np.all(abs(table["estimate"] - list(TRUTH.values())) < 3 * table["se"])
    assert np.all(table["se"] < 0.25 * np.abs(list(TRUTH.values())))


def test_the_chi_square_is_by_ml_and_ignores_order():
    text = "a ~ x + (1 | site); count ~ a + (1 | site); bin ~ count + (1 | year)"
    text += "; count: poisson; bin: bernoulli"
    model = bp.Model(text, data())
    with pytest.warns(bp.PsemWarning, match="used ML"):
        restricted = model.fit("reml")
    assert restricted.chi_square().statistic == pytest.approx(model.fit().chi_square().statistic)
    other = "; ".join(text.split("; ")[::-1]), data().sample(frac=1, random_state=1)
    assert_allclose(headline(text, data()), headline(*other), rtol=1e-5)


def test_a_variance_of_zero_is_reported_and_the_chi_square_stays_valid():
    frame = data()
    for name in "ab":
        frame[name] -= frame.groupby("year")[name].transform("mean")
    with pytest.warns(bp.PsemWarning, match=r"sd\(a ~ .*sd\(b ~ .*boundary") as caught:
        fit = bp.Model("a ~ 1 + (1 | year); b ~ 1 + (1 | year)", frame).fit()
    plain = bp.Model("a ~ 1; b ~ 1", frame).fit()
    assert len(caught) == 1
    assert fit.chi_square().statistic == pytest.approx(plain.chi_square().statistic, abs=1e-5)


@pytest.mark.parametrize(("groups", "reason"), [("one", "one level"), ("each", "one row for each")])
def test_useless_groupings_are_refused(groups, reason):
    with pytest.raises(bp.DataError, match=reason):
        bp.Model(f"a ~ x + (1 | {groups})", data().assign(one="k", each=lambda d: d.index))


def test_counts_may_have_one_effect_a_row():
    fit = bp.Model("over ~ x + (1 | each); over: poisson", data().assign(each=lambda d: d.index))
    assert fit.fit().parameters().loc["sd(over ~ 1 | each)", "estimate"] > 0.5


def test_a_response_that_is_constant_within_groups_is_flagged():
    frame = data().assign(a=lambda d: d.groupby("site")["a"].transform("mean"))
    with pytest.warns(bp.PsemWarning, match="'a' is constant within each level of 'site'"):
        bp.Model("a ~ x; b ~ a + (1 | site)", frame)


def test_a_sparse_factor_equals_a_dense_one():
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(90, 60)) * (rng.random((90, 60)) < 0.04)
    full = loadings.T @ loadings + np.eye(60)
    columns, rows = np.nonzero(np.tril(full))
    for factor in (Sparse(rows, columns, 60), Dense(rows, columns, 60)):
        assert factor.update(full[rows, columns])
        assert factor.log_det == pytest.approx(np.linalg.slogdet(full)[1])
        assert_allclose(factor.inverse_entries(), np.linalg.inv(full)[rows, columns], atol=1e-12)
        assert_allclose(factor.solve(full[:, :3]), np.eye(60, 3), atol=1e-12)


def test_many_groups_need_no_dense_matrix():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30_000), 6)
    frame = pd.DataFrame({"g": g, "y": rng.normal(size=30_000)[g] + rng.normal(size=len(g))})
    within = frame.groupby("g")["y"].var().mean()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = bp.Model("y ~ 1 + (1 | g)", frame).fit().parameters()["estimate"]
    assert found["y[sigma]"] ** 2 == pytest.approx(within, rel=1e-5)
