"""Averages over models, against sums written out by hand."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import optimize, special
from support import oracle_data

import bayes_psem as bp
from bayes_psem.questions.mixtures import mixed, stacking_weights

DATA = oracle_data("questions")
TEXTS = {
    "chain": "m ~ x; w ~ m + x",
    "more": "m ~ x + z; w ~ m + x",
    "tied": "m ~ x; w ~ x; m ~~ w",
}


def fitted(*texts, **options):
    return {text: bp.Model(text, DATA, **options).fit() for text in texts}


@pytest.fixture(scope="module")
def fits():
    return {name: bp.Model(text, DATA).fit() for name, text in TEXTS.items()}


def test_coefficients_count_an_absent_path_as_zero(fits):
    average, w = bp.average(fits), bp.compare(fits)["weight"]
    assert average.weights.to_dict() == pytest.approx(w.to_dict())
    for label, row in average.coefs().iterrows():
        own = (fits[name].coefs().reindex([label])[["estimate", "se"]].iloc[0] for name in w.index)
        b, se = np.nan_to_num(np.array([*own])).T
        assert row["estimate"] == pytest.approx(w @ b)
        assert row["se"] == pytest.approx(np.sqrt(w @ (se**2 + (b - w @ b) ** 2)))
        assert row["weight"] == pytest.approx(w @ (b != 0))
        assert (row["p"] < 0.05) == (row["lower"] * row["upper"] > 0)


def test_effects_and_predictions_are_each_models_averaged(fits):
    average = bp.average(fits)
    w, rows = average.weights, DATA.head(4)
    each = pd.concat({name: fits[name].effects("x", "w") for name in w.index})
    found = average.effects("x", "w").iloc[0]
    for part in ("direct", "indirect", "total"):
        assert found[part] == pytest.approx(w.to_numpy() @ each[part])
    rare = average.effects("z", "w", through="m").iloc[0]
    assert rare["indirect"] == pytest.approx(w["more"] * fits["more"].effects("z", "w")["total"][0])
    assert len(average.effects()) == 5
    want = sum(w[n] * fits[n].predict(rows.assign(z=2))["w"] for n in w.index)
    assert average.predict(rows, do={"z": 2})["w"].tolist() == pytest.approx(want.tolist())


def test_one_model_twice_is_that_model(fits):
    fit, names = fits["chain"], ["estimate", "se", "p", "lower", "upper", "std_estimate"]
    average = bp.average({"a": fit, "b": fit})
    pd.testing.assert_frame_equal(average.coefs()[names], fit.coefs()[names])
    pd.testing.assert_frame_equal(average.predict(), fit.predict())


def test_an_interval_is_that_of_the_mixture():
    rng, weights = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    b, se = np.array([[1.0], [-0.5], [0]]), np.array([[0.2], [1.0], [0]])
    k = rng.choice(3, 400_000, p=weights)
    draws = rng.normal(b[k], se[k])
    found = mixed(weights, (b, b - 1.96 * se, b + 1.96 * se), 0.95)
    assert np.ravel(found[1:]) == pytest.approx(np.quantile(draws, [0.025, 0.975]), abs=0.02)


def test_stacking_finds_the_best_mixture():
    elpd = np.random.default_rng(0).normal([[0], [-0.1], [-2]], 1, (3, 80))
    best = optimize.minimize(
        lambda a: -np.log(special.softmax(a) @ np.exp(elpd)).sum(), np.zeros(3)
    )
    assert stacking_weights(elpd, np.ones(80)) == pytest.approx(special.softmax(best.x), abs=1e-3)


def test_coefficients_on_different_scales_are_not_averaged():
    data = DATA.assign(p=np.exp(DATA.y / 9))
    average = bp.average({t: bp.Model(t, data).fit() for t in ("p ~ x", "log(p) ~ x")})
    with pytest.warns(bp.PsemWarning, match="different scales"):
        assert average.coefs()["estimate"].isna().all()
    assert average.effects()["total"][0] > 0
    with pytest.warns(bp.PsemWarning, match="its meaning differs"):
        bp.average(fitted("y ~ x + z", "y ~ x*z")).coefs()


def test_groups_are_averaged_apart():
    fits = fitted("y ~ m", "y ~ m + x", group="g")
    average = bp.average(fits)
    want = sum(
        w * fits[name].coefs()["estimate"]["v", "y ~ m"] for name, w in average.weights.items()
    )
    assert average.coefs()["estimate"]["v", "y ~ m"] == pytest.approx(want)
    assert average.effects("m", "y")["total"][1] == pytest.approx(want)
    assert "g: v" in [text.get_text() for text in average.plot().findobj(Text)]


def test_the_diagram_has_every_path_with_its_average_and_weight(fits):
    average = bp.average(fits)
    words, row = [t.get_text() for t in average.plot().findobj(Text)], average.coefs().loc["w ~ m"]
    assert {f"{row['std_estimate']:+.2f}", f"w {row['weight']:.2f}", "z"} <= set(words)
    assert "Averaged over 3 models by AICc" in " ".join(words)


def test_what_cannot_be_averaged_is_refused(fits):
    with pytest.raises(bp.SpecError, match="two or more"):
        bp.average({"a": fits["chain"]})
    with pytest.raises(bp.SpecError, match="different variables"):
        bp.average(fitted("y ~ x", "m ~ x"))
    with pytest.raises(bp.SpecError, match="no model has a variable 'zz'. Did you mean 'z'"):
        bp.average(fits).effects("zz")
    with pytest.raises(bp.SpecError, match="different contrasts"):
        bp.average(fitted("y ~ site", "y ~ C(site)")).effects()


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_posteriors_are_stacked():
    posts = {
        t: bp.Model(t, DATA).sample(400, 300, 2, random_seed=1, progressbar=False)
        for t in ("y ~ m", "y ~ f")
    }
    average, (a, b) = (
        bp.average(posts),
        (np.exp(p.loo().pointwise.to_numpy()) for p in posts.values()),
    )
    w = optimize.minimize_scalar(lambda w: -np.log(w * a + (1 - w) * b).sum(), bounds=(0, 1)).x
    assert average.weights["y ~ m"] == pytest.approx(w, abs=1e-3)
    want = w * posts["y ~ m"].coefs()["estimate"]["y ~ m"]
    assert average.coefs()["estimate"]["y ~ m"] == pytest.approx(want, abs=2e-3)
    assert "stacking" in " ".join(t.get_text() for t in average.plot().findobj(Text))
