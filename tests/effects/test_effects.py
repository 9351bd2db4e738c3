"""Effects, predictions and residuals against lavaan, closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import oracle_answers, oracle_data

import bayes_psem as bp

D = oracle_data()


def fitted(text, data=D, **options):
    fit = bp.Model(text, data, **options).fit()
    return fit, fit.parameters()["estimate"]


def effect(fit, *pair, **options):
    return fit.effects(*pair, **options).iloc[0]


def test_linear_effects_are_lavaans_defined_parameters():
    fit, _ = fitted("a ~ x; c ~ a + x; y ~ c + a + x")
    answers, found = oracle_answers("groups")["defined"], effect(fit, "x", "y")
    scaled = effect(fit, "x", "y", standardize=True)
    for name in ("total", "indirect"):
        assert found[name] == pytest.approx(answers[name]["est"], abs=1e-6)
        assert found[f"{name}_se"] == pytest.approx(answers[name]["se"], rel=0.06)
        assert scaled[name] == pytest.approx(answers[name]["std.all"], abs=1e-6)
    routes = fit.routes("x", "y").set_index("route")["estimate"]
    assert routes["x -> a -> c -> y"] == pytest.approx(answers["long"]["est"], abs=1e-6)
    assert routes.sum() == pytest.approx(found["total"]) and found["method"] == "product"
    assert found["direct_lower"] == pytest.approx(fit.coefs().loc["y ~ x", "lower"], abs=0.015)


def test_a_factors_effects_are_contrasts():
    fit, t = fitted("y ~ f; c ~ y")
    table = fit.effects("f", "c")
    assert table["contrast"].tolist() == ["b - a", "c - a"]
    assert_allclose(table["indirect"], t[["y ~ f[b]", "y ~ f[c]"]] * t["c ~ y"])
    chosen = effect(fit, "f", "y", values=("c", "b"))["total"]
    assert chosen == pytest.approx(t["y ~ f[b]"] - t["y ~ f[c]"])


def test_a_binary_mediator_acts_through_its_probability():
    fit, t = fitted("bin ~ x; bin: bernoulli; y ~ bin + x")
    p, found = special.expit(t["bin ~ 1"] + t["bin ~ x"] * D.x), effect(fit, "x", "y")
    assert found["indirect"] == pytest.approx(
        t["y ~ bin"] * t["bin ~ x"] * np.mean(p * (1 - p)), rel=2e-3
    )
    assert found["direct"] == pytest.approx(t["y ~ x"], rel=1e-6)
    assert np.isnan(fit.routes("x", "y").set_index("route").loc["x -> bin -> y", "estimate"])


def test_a_mediators_noise_is_kept():
    fit, t = fitted("a ~ x; count ~ a; count: poisson")
    b = t["count ~ a"]
    mean = np.exp(
        t["count ~ 1"] + b * (t["a ~ 1"] + t["a ~ x"] * D.x) + (b * t["a[sigma]"]) ** 2 / 2
    )
    assert effect(fit, "x", "count")["total"] == pytest.approx(
        b * t["a ~ x"] * mean.mean(), rel=1e-3
    )
    assert_allclose(fit.predict()["count"], mean, rtol=2e-3)


def test_a_transformed_response_is_on_the_datas_scale():
    fit, t = fitted("log(pos) ~ x")
    mean = np.exp(t["pos ~ 1"] + t["pos ~ x"] * D.x + t["pos[sigma]"] ** 2 / 2)
    assert effect(fit)["total"] == pytest.approx(t["pos ~ x"] * mean.mean(), rel=1e-5)


def test_effects_by_moderator_and_by_group():
    fit, t = fitted("a ~ x * h; c ~ a")
    found = fit.effects("x", "c", at={"h": ["u", "v"]})["total"]
    assert_allclose(found, t["c ~ a"] * (t["a ~ x"] + np.array([0, t["a ~ x:h[v]"]])), rtol=1e-6)
    fit, t = fitted({"u": "a ~ x; c ~ a", "v": "c ~ x; a ~ c"}, group="h")
    found = fit.effects("x").set_index(["group", "outcome"])["total"]
    assert found["v", "a"] == pytest.approx(t["v", "c ~ x"] * t["v", "a ~ c"])
    assert fit.simulate(random_seed=1)[["a", "c"]].notna().all().all()


@pytest.mark.parametrize("copula", ["gaussian", "clayton"])
def test_dependent_mediators_match_the_models_own_interventions(copula):
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 300)
    u, v = special.ndtr(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 300).T)
    m, k = stats.gamma.ppf(u, 3) * np.exp(x / 2) / 3, stats.poisson.ppf(v, np.exp(0.5 + 0.6 * x))
    frame = pd.DataFrame({"x": x, "m": m, "k": k, "y": m * k + 0.2 * k**2 + rng.normal(size=300)})
    fit, _ = fitted(
        f"m ~ x; k ~ x; m: gamma; k: poisson; m ~~ k: {copula}; y ~ m:k + I(k^2)", frame
    )
    many = np.tile(x, 400)
    low, high = (fit.simulate({"x": many + s}, random_seed=1)["y"].mean() for s in (-0.1, 0.1))
    assert effect(fit, "x", "y")["total"] == pytest.approx((high - low) / 0.2, rel=0.025)


def test_simulation_keeps_dependent_errors_and_trials():
    fit, t = fitted("a ~ x; b ~ z; a ~~ b; c ~ a; cbind(k, lost) ~ c", D.assign(lost=D.n - D.k))
    drawn = fit.simulate(pd.concat([D.assign(lost=D.n - D.k)] * 300), {"x": 0, "z": 0}, 1)
    assert drawn.a.corr(drawn.b) == pytest.approx(t["a ~~ b"], abs=0.015)
    assert drawn.c.var() == pytest.approx(
        (t["c ~ a"] * t["a[sigma]"]) ** 2 + t["c[sigma]"] ** 2, rel=0.02
    )
    assert (drawn.k + drawn.lost).equals(drawn.n)


def test_predictions_have_lms_intervals_and_obey_interventions():
    fit, t = fitted("a ~ x; c ~ a")
    found = fit.predict({"x": [5.0]}, do={"a": 2}).iloc[0]
    design = np.column_stack([np.ones(120), D.a])
    leverage = [1, 2] @ np.linalg.inv(design.T @ design) @ [1, 2]
    half = stats.t.ppf(0.975, 118) * t["c[sigma]"] * np.sqrt(120 / 118)
    assert found["c"] == pytest.approx(t["c ~ 1"] + 2 * t["c ~ a"]) and "a" not in found
    assert found["c_upper"] - found["c"] == pytest.approx(half * np.sqrt(leverage), rel=0.08)
    wide = fit.predict({"a": [2.0], "x": [0]}, kind="conditional", interval="observation").iloc[0]
    assert wide["c_upper"] - wide["c_lower"] == pytest.approx(
        2 * half * np.sqrt(1 + leverage), rel=0.06
    )


def test_predictions_for_existing_and_new_groups():
    fit, t = fitted("count ~ 1 + (1 | site); count: poisson", oracle_data("mixed"))
    found = fit.predict({"site": ["s02", "elsewhere"]})["count"]
    own = fit.random_effects()["estimate"].iloc[1]
    assert_allclose(found, np.exp(t["count ~ 1"] + np.array([own, t.iloc[-1] ** 2 / 2])), rtol=5e-3)


@pytest.mark.parametrize(
    ("data", "do", "words"),
    [
        ({"f": ["a"], "w": [1]}, None, "no column 'x'"),
        ({"f": ["q"], "w": [1], "x": [0]}, None, "'f' has the level 'q'"),
        ({"f": ["a"], "w": [7], "x": [0]}, None, "'w' has the level '7'"),
        (None, {"xx": 1}, "Did you mean 'x'"),
        (None, {"x": [1, 2]}, "one for each"),
        (None, {"x": "high"}, "'x' held numbers"),
    ],
)
def test_bad_new_data_are_named(data, do, words):
    with pytest.raises(bp.PsemError, match=words):
        fitted("y ~ x + f + C(w)")[0].predict(data, do)


def test_undefined_simulations_are_reported():
    fit, _ = fitted("pos ~ x; y ~ log(pos)")
    for call in (fit.effects, fit.predict, lambda: fit.simulate(pd.concat([D] * 9), random_seed=1)):
        with pytest.warns(bp.PsemWarning, match="simulated"):
            call()


def test_residuals():
    fit, t = fitted("y ~ b + c; over ~ x; over: nb; y ~~ over")
    assert stats.kstest(fit.residuals()["over"], "norm").pvalue > 0.05
    assert_allclose(
        fit.residuals("response")["over"], D.over - np.exp(t["over ~ 1"] + t["over ~ x"] * D.x)
    )
    fit, _ = fitted("y ~ b + c")
    left = [D[v] - np.polyval(np.polyfit(D.c, D[v], 1), D.c) for v in "by"]
    assert_allclose(fit.partial_residuals("y ~ b").T, left, atol=1e-9)
    assert fit.partial_correlations().loc["y ~ b", "estimate"] == pytest.approx(
        np.corrcoef(left)[0, 1]
    )


def test_every_standardisation():
    fit, t = fitted("y ~ x; bin ~ x; bin: bernoulli")
    eta = t["bin ~ 1"] + t["bin ~ x"] * D.x
    for option, label, factor, name in [
        ("range", "y ~ x", np.ptp(D.x) / np.ptp(D.y), "range"),
        ({"x": (0, 1), "y": (0, 4)}, "y ~ x", 0.25, "relevant range"),
        ("scale", "bin ~ x", D.x.std() / np.sqrt(eta.var() + np.pi**2 / 3), "latent-linear"),
        ("menard", "bin ~ x", D.x.std() * D.bin.corr(special.expit(eta)) / eta.std(), "Menard"),
    ]:
        row = fit.coefs(option).loc[label]
        assert_allclose(
            row[["std_estimate", "std_upper"]].tolist(),
            factor * row[["estimate", "upper"]].astype(float),
        )
        assert row["std_method"] == name


def tied(n=1000):
    rng = np.random.default_rng(0)
    x, w, e, z = rng.standard_normal((4, n))
    m = 0.5 * x + 0.9 * w + 0.44 * e
    columns = {"x": x, "w": w, "m": m, "z": z, "y": rng.poisson(np.exp(0.7 * (m - w)))}
    columns |= {"k": (k := rng.binomial(10, special.expit(x))), "f": 10 - k, "v": k + 0.05 * z}
    return pd.DataFrame(columns | {"c": rng.poisson(np.exp(0.9 * x)), "q": x * (w + 0.3 * e) + z})


def test_a_tie_to_a_variable_off_the_paths_is_kept():
    fit, t = fitted("m ~ x; w ~ 1; m ~~ w; y ~ m + w; y: poisson", tied())
    expected = t["m ~ x"] * t["y ~ m"] * fit.predict()["y"].mean()
    assert effect(fit, "x", "y")["total"] == pytest.approx(expected, rel=0.01)


@pytest.mark.filterwarnings("ignore:(There are missing|The weights)")
def test_another_equations_gaps_and_weights_change_no_effect():
    frame = tied().assign(z=lambda d: d.z.where(d.x < 0), u=lambda d: np.where(d.x > 0, 3.5, 1))
    fit, t = fitted("c | weights(u) ~ x; c: poisson; z ~ w", frame, missing="district")
    expected = t["c ~ x"] * np.average(frame.c, weights=frame.u)
    assert effect(fit, "x", "c")["total"] == pytest.approx(expected, rel=1e-4)
    apart = frame.assign(m=frame.m.where(frame.x > 0))
    assert len(fitted("m ~ w; z ~ w", apart, missing="district")[0].effects(standardize=True)) == 2


def test_failures_follow_their_successes():
    fit, _ = fitted("cbind(k, f) ~ x; v ~ I(k / (k + f))", tied())
    drawn, totals = fit.simulate(random_seed=1), fit.effects("x").set_index("outcome")["total"]
    assert (drawn.v - drawn.k).std() < 0.06 and totals["v"] == pytest.approx(totals["k"], rel=0.01)


def test_a_moderator_reaches_its_descendants():
    fit, t = fitted("m ~ w; q ~ x * m", tied())
    expected = t["q ~ x"] + t["q ~ x:m"] * (t["m ~ 1"] + t["m ~ w"] * np.array([-2, 2]))
    assert_allclose(fit.effects("x", "q", at={"w": [-2, 2]})["total"], expected, rtol=1e-4)


def test_a_mean_that_does_not_exist_is_replaced_by_the_median():
    fit, t = fitted("I(1 / pos) ~ x")
    with pytest.warns(bp.PsemWarning, match="no finite mean"):
        assert fit.predict({"x": [0.0]})["pos"].item() == pytest.approx(1 / t["pos ~ 1"])


@pytest.mark.parametrize("rows", [1, 130])
def test_intervals_through_a_binary_mediator_are_the_delta_methods(rows):
    frame = tied(4000).assign(b=lambda d: d.k > 5, y=lambda d: (d.k > 5) + 1e-3 * d.z)
    fit, _ = fitted("b ~ x; b: bernoulli; y ~ b", frame)
    found = fit.predict({"x": np.zeros(rows)})
    assert np.ptp(found["y_lower"]) < 1e-9
    assert_allclose(
        found["y_upper"] - found["y_lower"], found["b_upper"] - found["b_lower"], rtol=0.05
    )


def test_a_censored_cause_is_passed_on_as_recorded():
    rng = np.random.default_rng(3)
    x = np.repeat([0.0, 1.0], 200)
    true = 1 + x + rng.normal(size=400)
    data = pd.DataFrame({"x": x, "m": np.maximum(true, 1.2)})
    data["side"] = np.where(true < 1.2, "left", "none")
    data["y"] = 2 * np.log(data.m) + rng.normal(0, 0.1, 400)
    with pytest.warns(bp.PsemWarning, match="recorded values"):
        fit = bp.Model("m | cens(side) ~ x; y ~ log(m)", data).fit()
    b = fit.parameters()["estimate"]
    z = rng.normal(size=1_000_000) * b["m[sigma]"] + b["m ~ 1"]
    logs = np.array([np.log(np.maximum(z + b["m ~ x"] * at, 1.2)).mean() for at in (0, 1)])
    wanted = b["y ~ 1"] + b["y ~ log(m)"] * logs
    assert fit.predict({"x": [0, 1]})["y"].to_numpy() == pytest.approx(wanted, abs=0.005)
    assert fit.effects("x", "y")["total"].item() == pytest.approx(np.diff(wanted)[0], abs=0.005)
