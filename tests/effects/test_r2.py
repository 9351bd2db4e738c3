"""R² where a fit need not beat its null model."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import oracle_data

import bayes_psem as bp

D = oracle_data()


def r2(text, data=D, method="ml", **options):
    return bp.Model(text, data, **options).fit(method).r2()


def test_correlated_rows_give_the_squared_correlation():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(-1, 1, (120, 3)), columns=["e", "n", "x"])
    data["y"] = data.x + 1.5 * (data.e**2 + data.n**2) + rng.normal(0, 0.1, 120)
    found = r2("y ~ x + spatial(e, n)", data).loc["y"]
    assert found["r2"] == pytest.approx(data.y.corr(data.x) ** 2)
    assert found["method"] == "squared correlation"


def test_a_missing_intercept_or_a_fixed_slope_neither_costs_nor_flatters():
    data = D.assign(x=D.x + 10, a=D.a + 100)
    expected, sign = D.a.corr(D.x) ** 2, np.sign(D.a.corr(D.x))
    assert sign > 0 and r2("a ~ 0 + x", data)["r2"].item() == pytest.approx(expected)
    assert r2("a ~ x", fixed={"a ~ x": 50})["r2"].item() == pytest.approx(expected)
    assert r2("a ~ x", fixed={"a ~ x": -1})["r2"].item() == 0
    assert r2("a ~ 0 + f + x")["method"].item() == "ordinary"


def test_an_offset_is_part_of_the_response():
    expected = (D.a - 5 * D.z).corr(D.x) ** 2
    assert r2("a ~ x + offset(5 * z)")["r2"].item() == pytest.approx(expected)


def test_dependent_errors_give_the_squared_correlation():
    found = r2("a ~ x; y ~ c; a ~~ y")["r2"]
    assert found.tolist() == pytest.approx([D.a.corr(D.x) ** 2, D.y.corr(D.c) ** 2])


def test_groups_that_share_an_intercept_keep_their_own_r2():
    data = D.assign(a=D.a + 5 * (D.h == "u"))
    found = r2("a ~ x", data, group="h", group_equal=["intercepts", "slopes"])["r2"]
    own = [rows.a.corr(rows.x) ** 2 for _, rows in data.groupby("h")]
    assert found.tolist() == pytest.approx(own)


def test_a_constrained_glm_is_recalibrated():
    def loss(theta, eta):
        return -stats.poisson.logpmf(D["count"], np.exp(theta[0] + theta[1] * eta)).mean()

    fixed = {"count ~ x": 2.0, "count ~ z": 0.5}
    own, null = (optimize.minimize(loss, [0, 0], (eta,)).fun for eta in (2 * D.x + D.z / 2, 0))
    found = r2("count ~ x + z; count: poisson", fixed=fixed).iloc[0]
    assert found["r2"] == pytest.approx(np.expm1(2 * (own - null)) / np.expm1(-2 * null), abs=1e-6)
    assert found["method"] == "Nagelkerke, recalibrated"
    assert r2("count ~ x; count: poisson", fixed={"count ~ x": -1})["r2"].item() == 0


@pytest.mark.parametrize(
    ("response", "rest"),
    [
        ("bin", "bin: bernoulli"),
        ("over", "over: nb"),
        ("pos", "pos: gamma"),
        ("pos", "pos: lognormal"),
        ("over", "over: zip; over[zi] ~ z"),
        ("prop", "prop: beta"),
        ("k | trials(n)", "k: binomial"),
        ("count | weights(w)", "count: poisson"),
    ],
)
def test_one_slope_of_the_right_sign_explains_what_the_free_one_does(response, rest):
    text, label = f"{response} ~ x; {rest}", f"{response.split()[0]} ~ x"
    free = bp.Model(text, D).fit()
    fixed = {label: 3 * free.coefs()["estimate"][label]}
    assert r2(text, fixed=fixed)["r2"].item() == pytest.approx(free.r2()["r2"].item(), abs=1e-6)
    assert r2(f"{response} ~ 1; {rest.split(';')[0]}")["r2"].item() == 0


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_prior_against_the_data_explains_nothing(family):
    priors = {"count ~ x": bp.Prior("Normal", mu=-1, sigma=0.001)}
    assert r2(f"count ~ x; count: {family}", method="map", priors=priors)["r2"].item() == 0
