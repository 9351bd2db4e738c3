"""An ordinal response is predicted on its own scores, whether they are numbers or categories."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import bayes_psem as bp

COVER = [0, 1, 5, 25, 75]
SCALES = {
    "cover": COVER,
    "fractions": [-1.5, 0.1, 0.5, 2.5, 15.0],
    "falling": [5, 4, 3, 2, 1],
    "mixed up": [0, 1, 25, 5, 75],
}
pytestmark = pytest.mark.filterwarnings("ignore:.*not that of their numbers")


def sample(scores=COVER, categorical=True):
    rng = np.random.default_rng(0)
    x = rng.normal(size=150)
    rank = np.digitize(x + rng.logistic(size=150), [-2, -0.7, 0.7, 2])
    cover = np.array(scores)[rank]
    column = pd.Categorical(cover, scores, ordered=True) if categorical else cover
    return pd.DataFrame({"x": x, "cover": column, "bees": rank**2 + rng.normal(size=150)})


def chances(fit, x):
    """Rows by levels, from the cumulative logit model's own formula."""
    cuts, slope = fit.thresholds().estimate.to_numpy(), fit.coefs().estimate["cover ~ x"]
    return np.diff(expit(cuts - slope * np.asarray(x)[:, None]), prepend=0, append=1)


@pytest.mark.parametrize("scale", SCALES)
def test_against_the_formula(scale):
    scores, data = np.array(SCALES[scale]), sample(SCALES[scale])
    fit = bp.Model("cover ~ x; cover: ordinal", data).fit()
    ranks = bp.Model("cover ~ x; cover: ordinal", sample(range(5), False)).fit()
    assert_frame_equal(fit.coefs(), ranks.coefs())
    mean, square = (chances(fit, data.x) @ scores**power for power in (1, 2))
    assert_allclose(fit.predict().cover, mean)
    left = data.cover.astype(float) - mean
    assert_allclose(fit.residuals("response").cover, left)
    assert_allclose(fit.residuals("pearson").cover, left / np.sqrt(square - mean**2))
    slope = np.mean(chances(fit, data.x + 1e-6) @ scores - mean) / 1e-6
    assert fit.effects().total[0] == pytest.approx(slope, rel=1e-3)
    drawn = fit.simulate({"x": np.zeros(20_000)}, random_seed=0).cover
    assert drawn.dtype == data.cover.dtype
    shares = drawn.value_counts(normalize=True, sort=False)
    assert_allclose(shares, chances(fit, [0.0])[0], atol=0.012)


@pytest.mark.parametrize("scale", SCALES)
def test_a_mediator_reaches_its_children_as_its_level(scale):
    scores, data = SCALES[scale], sample(SCALES[scale])
    fit = bp.Model("cover ~ x; cover: ordinal; bees ~ cover", data).fit()
    means = data.groupby("cover", observed=True).bees.mean().to_numpy()
    assert fit.coefs().estimate[f"bees ~ cover[{scores[4]:g}]"] == pytest.approx(
        means[4] - means[0]
    )
    grid = np.array([-2.0, 0.0, 2.0])
    assert_allclose(fit.predict({"x": grid}).bees, chances(fit, grid) @ means, atol=0.02)
    assert_allclose(fit.predict({"x": grid}, do={"cover": scores[3]}).bees, means[3])
    assert_allclose(fit.effects("cover").total, means[1:] - means[0])
    slope = np.mean((chances(fit, data.x + 1e-6) - chances(fit, data.x)) @ means) / 1e-6
    assert fit.effects("x", "bees").total[0] == pytest.approx(slope, rel=0.02)
    with pytest.raises(bp.DataError, match="the level '7', which the model was not fitted to"):
        fit.predict(do={"cover": 7})


@pytest.mark.parametrize("categories", [COVER, [*map(str, COVER)], [-1, *COVER, "lost"]])
def test_categories_give_what_numbers_give(categories, tmp_path):
    numbers, text = sample(categorical=False), "cover ~ x; cover: ordinal; bees ~ x; bees ~~ cover"
    cells = numbers.cover.astype(str) if "0" in categories else numbers.cover
    data = numbers.assign(cover=pd.Categorical(cells, categories, ordered=True))
    fit, right = (bp.Model(text, own).fit() for own in (data, numbers))
    fit.save(tmp_path / "fit.psem")
    for found in (fit, bp.load(tmp_path / "fit.psem")):
        assert found.notes == ()
        for table in (
            lambda result: result.predict(interval="observation"),
            lambda result: result.effects(standardize=True),
            lambda result: result.coefs("menard"),
            lambda result: result.held_out(numbers[:50]),
            lambda result: result.simulate(random_seed=1).astype(object).astype(float),
        ):
            assert_frame_equal(table(found), table(right))
    assert bp.compare({"categories": fit, "numbers": right})["delta"].max() < 1e-8


def test_words_are_scored_by_position_with_a_note():
    fit = bp.Model("cover ~ x; cover: ordinal", sample(["r", "+", "1", "2", "3"])).fit()
    assert "r = 0, + = 1, 1 = 2, 2 = 3, 3 = 4" in fit.notes[0]
    assert_allclose(fit.predict({"x": [1.0]}).cover, chances(fit, [1.0]) @ np.arange(5))


def test_categories_out_of_their_numbers_order_are_spoken_of():
    data = sample(categorical=False).astype({"cover": str}).astype({"cover": "category"})
    with pytest.warns(bp.PsemWarning, match="0 < 1 < 25 < 5 < 75, which is not that of"):
        bp.Model("cover ~ x; cover: ordinal", data)


@pytest.mark.bayes
@pytest.mark.parametrize("scale", ["fractions", "falling"])
def test_a_posterior_uses_the_scores(scale):
    scores, data = np.array(SCALES[scale]), sample(SCALES[scale])
    model = bp.Model("cover ~ x; cover: ordinal", data)
    posterior = model.sample(1000, 500, 2, random_seed=1, progressbar=False)
    shares = chances(model.fit(), data.x)
    mean, square = shares @ scores, shares @ scores**2
    assert_allclose(posterior.predict().cover, mean, atol=0.03 * np.ptp(scores))
    r2 = mean.var() / (mean.var() + np.mean(square - mean**2))
    assert posterior.r2().r2["cover"] == pytest.approx(r2, abs=0.03)
    assert set(np.unique(posterior.posterior_predictive().posterior_predictive["cover"])) == {
        *scores
    }
    own = posterior.predictive_check(lambda d: d.cover.astype(float).mean()).iloc[-1]
    assert own.observed == pytest.approx(data.cover.astype(float).mean())
    assert own.expected == pytest.approx(mean.mean(), rel=0.1)
