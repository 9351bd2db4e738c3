"""The posterior with hidden values integrated out, and their draws restored."""

import numpy as np
import pandas as pd
import pytest
from latent_support import plants, with_gaps
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_psem as bp

pytestmark = [
    pytest.mark.bayes,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning"),
]
D = plants().assign(rain=lambda d: d.rain + 2000)
MODELS = {
    "linear": "vigour =~ height + leaves + roots; vigour ~ rain; mass ~ vigour",
    "counted": "F =~ height + seeds + flowered; F ~ rain; seeds: poisson; flowered: bernoulli",
    "mixed": "vigour =~ height + leaves + roots; vigour ~ rain + (1 | site)",
    "known error": "mass ~ height; height: measured(sd=error)",
}


@pytest.fixture(scope="module", params=MODELS)
def results(request):
    model = bp.Model(MODELS[request.param], D)
    return model.fit(), model.sample(600, 400, 2, random_seed=1, progressbar=False)


def test_it_agrees_with_maximum_likelihood(results):
    fit, post = results
    a, b = fit.parameters(), post.parameters()
    assert not any("took over" in note or "accurately" in note for note in post.notes)
    assert b.r_hat.max() < 1.03
    assert ((a.estimate - b.estimate).abs() / b.sd)[a.free].max() < 0.6
    assert_allclose(post.coefs().std_estimate, fit.coefs().std_estimate, atol=0.03)


def test_the_restored_draws_are_the_scores(results):
    fit, post = results
    (name, _), scores = fit.scores(), post.scores()
    drawn = post.idata.posterior[name]
    assert_allclose(drawn.mean(("chain", "draw")), scores[name])
    assert np.std(scores[name] - fit.scores()[name]) < 0.06
    # The posterior's also take in the parameters' uncertainty.
    assert 0.97 < scores[f"{name}_se"].mean() / fit.scores()[f"{name}_se"].mean() < 1.2
    assert name not in post.idata.observed_data


def test_loo_has_the_latent_integrated_out(results):
    fit, post = results
    assert post.loo().pareto_k.max() < 0.7
    if not len(fit.random_effects()):
        assert post.loo().elpd == pytest.approx(-fit.aic / 2, abs=2)


def test_it_is_saved_and_checked(results, tmp_path):
    post = results[1]
    post.save(tmp_path / "post.psem")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "post.psem").coefs(), post.coefs())
    assert post.predictive_check().p.min() > 0.001


def test_a_discrete_gap_with_a_child_is_imputed_by_bayes_rule():
    data = with_gaps(plants(), ["flowered"], 0.2)
    model = bp.Model(
        "flowered ~ rain; flowered: bernoulli; height ~ flowered", data, missing="impute"
    )
    post = model.sample(600, 400, 2, random_seed=1, progressbar=False)
    b, gaps = post.parameters().estimate, data[data.flowered.isna()]
    odds = b["flowered ~ 1"] + b["flowered ~ rain"] * gaps.rain
    for k in (0, 1):
        mean = b["height ~ 1"] + k * b["height ~ flowered"]
        odds += (2 * k - 1) * stats.norm.logpdf(gaps.height, mean, b["height[sigma]"])
    found = post.imputed().loc["flowered"]
    assert list(found.index) == list(gaps.index + 1)
    assert_allclose(found.estimate, special.expit(odds), atol=0.06)


def test_the_pymc_model_is_one_of_the_parameters():
    (model,) = bp.Model(MODELS["counted"], D).to_pymc().values()
    assert "F" not in {v.name for v in model.free_RVs}
    assert np.isfinite(model.compile_logp(mode="FAST_COMPILE")(model.initial_point()))
