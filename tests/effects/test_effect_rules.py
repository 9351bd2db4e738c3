"""Effects that extremes would make, their intervals and their invariance, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_psem as bp
from bayes_psem.draws import Draws
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.forward import counts, interpolation
from bayes_psem.effects.forward.row_keys import row_keys
from bayes_psem.effects.mediation import decomposition
from bayes_psem.families import FAMILIES
from bayes_psem.families.links import LINKS, Linked

PARTS = ["direct", "indirect", "total"]
LIMITS = ["total", "total_lower", "total_upper"]
COUNTED = "m ~ x; y ~ m; m: negative_binomial; y: poisson"


def fitted(text, data, **options):
    fit = bp.Model(text, data, **options).fit()
    return fit, fit.parameters()["estimate"]


def labelled(result, words, *pair, **options):
    with pytest.warns(bp.PsemWarning) as caught:
        row = result.effects(*pair, **options).iloc[0]
    assert words in row["note"] and any(words in str(w.message) for w in caught)
    assert row["direct"] + row["indirect"] == pytest.approx(row["total"])
    return row


def counted(slope, seed=9):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=80)
    m = rng.negative_binomial(2, 2 / (2 + np.exp(1.6 + 0.5 * x)))
    return pd.DataFrame({"x": x, "m": m, "y": rng.poisson(np.exp(0.8 + slope * m))})


def drawn(result):
    """The estimates and the draws behind a simulated effect's interval, by label."""
    found = {}
    for draws in result._fitted.estimator(0.95).stacked(400):
        values = draws.district.natural(draws.theta).T[..., None]
        found |= dict(zip((p.label for p in draws.district.parameters), values, strict=True))
    return found


def summary(values):
    return [values[0], *np.quantile(values[1:], [0.025, 0.975])]


def held_mean(t, x, seen):
    """The mean of y when m is held within the range that was `seen`, summed over every count."""
    k, theta = np.arange(seen.max() + 1.0)[:, None, None], t["m[theta]"]
    share = theta / (theta + np.exp(t["m ~ 1"] + t["m ~ x"] * np.asarray(x)))
    chance = stats.nbinom.pmf(k, theta, share)
    chance[-1] += stats.nbinom.sf(seen.max(), theta, share)
    return np.sum(chance * np.exp(t["y ~ 1"] + t["y ~ m"] * np.maximum(k, seen.min())), axis=0)


def held_slope(t, data):
    ahead, behind = (held_mean(t, data.x + step, data.m) for step in (1e-4, -1e-4))
    return np.mean(ahead - behind, axis=-1) / 2e-4


def test_an_infinite_mean_holds_the_mediator_in_the_estimate_and_every_draw():
    fit, t = fitted(COUNTED, data := counted(0.08))
    assert np.exp(t["m ~ 1"] + t["m ~ x"] * data.x.max()) * np.expm1(t["y ~ m"]) > t["m[theta]"]
    row = labelled(fit, "within the observed range", "x", "y")
    assert_allclose(row[LIMITS].tolist(), summary(held_slope(drawn(fit), data)), rtol=0.02)
    row = labelled(fit, "within the observed range", "x", "y", values=(0, 2.5))
    rise = np.diff(held_mean(drawn(fit), [0, 2.5], data.m))[:, 0]
    assert_allclose(row[LIMITS].tolist(), summary(rise), rtol=0.01)


def test_a_bootstrap_and_a_mean_over_draws_hold_the_mediator_too():
    fit, _ = fitted(COUNTED, data := counted(0.08))
    again = fit.bootstrap(40, random_seed=1)
    row = labelled(again, "within the observed range", "x", "y")
    exact = held_slope(drawn(again), data)
    assert_allclose(row[LIMITS].tolist(), summary(exact), atol=0.15 * exact.std())
    averaged = Estimator(
        fit._fitted.problem, fit._fitted.points, again._fitted.uncertain, True, np.array([0.1, 0.9])
    )
    with pytest.warns(bp.PsemWarning, match="within the observed range"):
        (row,) = decomposition.effect_rows(averaged, "x", "y", None, None, False)
    assert row["total"] == pytest.approx(exact[1:].mean(), rel=0.01)


def test_predictions_hold_the_mediator_only_in_rows_that_need_it():
    fit, t = fitted(COUNTED, data := counted(0.08))
    with pytest.warns(bp.PsemWarning, match="mean of 'y' is infinite"):
        found = fit.predict({"x": [-1.0, 4.0]})
    mu, theta = np.exp(t["m ~ 1"] + t["m ~ x"] * np.array([-1, 4])), t["m[theta]"]
    free = np.exp(t["y ~ 1"]) * (1 - mu[0] / theta * np.expm1(t["y ~ m"])) ** -theta
    assert_allclose(found["y"], [free, held_mean(t, 4.0, data.m).item()], rtol=3e-3)
    assert_allclose(found["m"], mu)


def test_a_finite_mean_and_its_interval_are_the_generating_functions():
    fit, _ = fitted(COUNTED, data := counted(0.02, seed=0))
    t, row = drawn(fit), fit.effects("x", "y").iloc[0]
    mu, rise = np.exp(t["m ~ 1"] + t["m ~ x"] * data.x.to_numpy()), np.expm1(t["y ~ m"])
    assert np.max(mu / t["m[theta]"] * rise) < 0.7  # no draw is near the mean's pole at 1
    slopes = (1 - mu / t["m[theta]"] * rise) ** (-t["m[theta]"] - 1) * rise * mu * t["m ~ x"]
    exact = np.mean(np.exp(t["y ~ 1"]) * slopes, axis=1)
    assert_allclose(row[LIMITS].tolist(), summary(exact), atol=0.03 * exact.std())
    assert row["note"] == "" and row["total_se"] == pytest.approx(exact[1:].std(), rel=0.03)


def test_an_interval_uses_every_row_that_its_estimate_does():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.6, 900)
    fit, _ = fitted("y ~ x; y: poisson", {"x": x, "y": rng.poisson(np.exp(0.5 * x))})
    t = drawn(fit)
    exact = np.mean(t["y ~ x"] * np.exp(t["y ~ 1"] + t["y ~ x"] * x), axis=1)
    assert_allclose(fit.effects()[LIMITS].iloc[0], summary(exact), rtol=1e-5)


def test_a_few_wild_parameter_draws_make_no_mean():
    fit, _ = fitted("y ~ x; y: poisson", data := counted(0.08))
    (point,), (sound,) = fit._fitted.points, fit._fitted.uncertain(400)
    wild = Draws(sound.district, np.vstack([sound.theta[1:], [30.0, 1.0]]), [])
    estimator = Estimator(
        fit._fitted.problem, [point], lambda _: [wild], True, np.array([0.025, 0.975])
    )
    with pytest.warns(bp.PsemWarning, match="leave out 1 extreme draw "):
        (row,) = decomposition.effect_rows(estimator, "x", "y", None, None, False)
    a, b = sound.theta[1:].T[..., None]
    assert row["total"] == pytest.approx(np.mean(b * np.exp(a + b * data.x.to_numpy())), rel=1e-5)


def doses():
    rng, x = np.random.default_rng(1), np.repeat([0, 1e-4, 1e-2, 1.0], [20, 30, 30, 45])
    m = 0.1 * np.log10(x + 1e-6) + rng.normal(0, 0.2, len(x))
    y = 2 * m + 0.5 * x + rng.normal(0, 0.2, len(x))
    return pd.DataFrame({"x": x, "m": m, "y": y, "w": rng.integers(1, 4, len(x))})


def test_a_log_dose_gives_the_least_squares_slope_of_its_curve():
    fit, _ = fitted("m ~ log10(x + 1e-6); y ~ m + x", data := doses())
    t, row = drawn(fit), labelled(fit, "least-squares slope", "x", "y")
    per_dose = np.polyfit(data.x, np.log10(data.x + 1e-6), 1)[0]
    direct = t["y ~ x"][:, 0]
    indirect = per_dose * (t["y ~ m"] * t[fit.coefs().index[1]])[:, 0]
    for part, exact in zip(PARTS, (direct, indirect, direct + indirect), strict=True):
        found = row[[part, f"{part}_lower", f"{part}_upper"]].tolist()
        assert_allclose(found, summary(exact), rtol=1e-6)


def test_the_least_squares_slope_counts_weights():
    data = doses()
    weighted, _ = fitted("m | weights(w) ~ log10(x + 1e-6)", data)
    repeated, _ = fitted("m ~ log10(x + 1e-6)", data.loc[data.index.repeat(data.w)])
    one, other = (labelled(fit, "least-squares slope")["total"] for fit in (weighted, repeated))
    assert one == pytest.approx(other, rel=1e-3)


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_root_at_zero_has_an_effect_in_any_unit(unit):
    data = doses().assign(x=lambda d: d.x * unit)
    fit, t = fitted("m ~ sqrt(x)", data)
    expected = t["m ~ sqrt(x)"] * np.polyfit(data.x, np.sqrt(data.x), 1)[0]
    assert labelled(fit, "least-squares slope")["total"] == pytest.approx(expected)


def test_the_root_of_a_count_has_the_effect_of_one_more():
    fit, t = fitted("x ~ sqrt(m)", data := counted(0.02))
    row, rise = fit.effects().iloc[0], np.mean(np.sqrt(data.m + 1) - np.sqrt(data.m))
    assert row["contrast"] == "one more" and row["total"] == pytest.approx(t["x ~ sqrt(m)"] * rise)


@pytest.mark.parametrize("cut", [19.5, 20.0])
def test_a_step_gives_the_least_squares_slope_wherever_the_rows_lie(cut):
    x = np.arange(60.0)
    fixed = {"y ~ 1": -40 * cut, "y ~ x": 40.0}
    data = {"x": x, "y": x > cut, "v": np.sin(x)}
    fit, _ = fitted("y ~ x; y: bernoulli; v ~ 1", data, fixed=fixed)
    expected = np.polyfit(x, special.expit(40 * (x - cut)), 1)[0]
    assert labelled(fit, "least-squares slope")["total"] == pytest.approx(expected)


def test_a_slope_that_varies_with_another_cause_stays_an_average_slope():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    z = stats.zscore(x + rng.normal(size=200))
    fit, t = fitted("y ~ I(x**2):z", {"x": x, "z": z, "y": x**2 * z + rng.normal(size=200)})
    assert fit.effects("x")["total"].item() == pytest.approx(
        2 * t.iloc[1] * np.mean(x * z), rel=1e-5
    )


def test_a_slope_through_a_hurdle_moves_its_zeros_and_its_size():
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    m = rng.gamma(4, np.exp(0.3 * x) / 4) * (rng.random(150) < special.expit(0.5 + x))
    data = {"x": x, "m": m, "y": m + rng.normal(size=150)}
    fit, _ = fitted("m ~ x; m[zi] ~ x; m: hurdle_gamma; y ~ m", data)
    t = drawn(fit)
    zi = special.expit(t["m[zi] ~ 1"] + t["m[zi] ~ x"] * x)
    mean = (1 - zi) * np.exp(t["m ~ 1"] + t["m ~ x"] * x)
    exact = np.mean(t["y ~ m"] * mean * (t["m ~ x"] - zi * t["m[zi] ~ x"]), axis=1)
    assert_allclose(fit.effects("x", "y")[LIMITS].iloc[0], summary(exact), rtol=0.015)


def survey():
    rng, site = np.random.default_rng(3), np.repeat(np.arange(12), 10)
    x, z = rng.integers(-3, 4, 120) / 2, rng.normal(size=120)
    f, u = rng.choice(list("abc"), 120), rng.normal(0, 0.5, (2, 12))[:, site]
    m = u[0] + (0.5 + u[1]) * x + 0.4 * (f == "b") + rng.normal(0, 0.5, 120)
    k = rng.poisson(np.exp(0.5 + 0.3 * m + 0.2 * z))
    y = rng.random(120) < special.expit(0.4 * k - 1 + 0.3 * x)
    return pd.DataFrame({"x": x, "z": z, "f": f, "site": site, "m": m, "k": k, "y": y})


def test_row_keys_ignore_order_names_origins_and_directions():
    data, text = survey(), "y ~ x + z + f + (1 | site); y: bernoulli"
    other = data.assign(
        x=2000 + 7 * data.x,
        z=-data.z,
        f=data.f.map({"a": "z", "b": "y", "c": "x"}),
        site=data.site * 5 % 12,
    ).sample(frac=1, random_state=1)
    problems = [bp.Model(text, frame)._prepared.problem for frame in (data, other)]
    first, second = (row_keys(problem, problem.table) for problem in problems)
    assert len(set(first)) == 120 and np.array_equal(first[other.index], second)


def test_effects_ignore_order_names_and_origins():
    data = survey()
    text = "m ~ x + f + (1 + x | site); k ~ m + z; k: poisson; y ~ k + x; y: bernoulli"
    other = data.assign(
        x=3 + 2 * data.x,
        z=100 - data.z,
        f=data.f.map({"a": "z", "b": "y", "c": "x"}),
        site="s" + (data.site * 5 % 12).astype(str),
    ).sample(frac=1, random_state=1)
    first, second = (
        fitted(text, frame)[0].effects("x", "y", standardize=True)[PARTS] for frame in (data, other)
    )
    assert_allclose(first, second, rtol=2e-5)


def test_an_effect_is_the_same_whatever_else_is_asked():
    fit, _ = fitted("m ~ x; k ~ m; k: poisson; y ~ k; y: bernoulli", survey())
    whole = fit.effects().set_index(["cause", "outcome"])
    assert fit.effects("x", "k")[LIMITS].iloc[0].equals(whole[LIMITS].loc["x", "k"].rename(0))
    assert fit.effects("x", "y", level=0.5)["total"].item() == whole["total"]["x", "y"]


@pytest.mark.parametrize("name", [family.name for family in counts._RECURRENT])
def test_adding_up_probabilities_finds_the_searchs_quantiles(name):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    links = {"mu": family.links[0]} | {extra.name: extra.link for extra in family.extras}
    p = {key: Linked(LINKS[link], rng.normal(1, 2.5, (4, 2000))) for key, link in links.items()}
    p["trials"] = Linked(LINKS["identity"], np.floor(rng.lognormal(2, 1.5, 2000)))
    z = rng.normal(0, 2, (1, 2000))
    with np.errstate(all="ignore"):
        assert np.array_equal(counts.quantile(family, z, p), family.quantile(z, p))


@pytest.mark.parametrize("name", ["gamma", "beta"])
def test_interpolated_quantiles_are_the_familys(name):
    rng, family = np.random.default_rng(0), FAMILIES[name]
    p = {"mu": Linked(LINKS[family.links[0]], rng.normal(0, 0.7, (6, 500)))}
    p[family.extras[0].name] = Linked(LINKS["log"], np.linspace(-2, 6, 6)[:, None])
    z = rng.normal(0, 1.5, (1, 500))
    with np.errstate(all="ignore"):
        assert_allclose(interpolation.quantile(family, z, p), family.quantile(z, p), rtol=2e-5)


def test_a_slope_through_a_proportion_is_that_of_its_mean():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    m = rng.beta(12 * special.expit(x / 2), 12 * special.expit(-x / 2))
    fit, _ = fitted("m ~ x; m: beta; y ~ m", {"x": x, "m": m, "y": 5 * m + rng.normal(size=100)})
    t = drawn(fit)
    mu = special.expit(t["m ~ 1"] + t["m ~ x"] * x)
    exact = np.mean(t["y ~ m"] * t["m ~ x"] * mu * (1 - mu), axis=1)
    assert_allclose(fit.effects("x", "y")[LIMITS].iloc[0], summary(exact), rtol=1e-3)
