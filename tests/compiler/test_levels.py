"""Variables measured at different levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from level_support import LEVELS, plots_and_sites
from scipy import stats

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")


@pytest.fixture(scope="module")
def fit():
    return bp.Model(LEVELS, list(plots_and_sites())).fit()


def flat(seed=0, **sizes):
    plots, sites = plots_and_sites(seed, **sizes)
    return plots.merge(sites, on="site")


def by_site(data):
    return data.groupby("site").mean().reset_index()


def test_each_equation_is_its_own_regression_on_its_own_units(fit):
    data = flat()
    parts = [
        bp.Model("soil ~ rain", by_site(data)).fit(),
        bp.Model("mass ~ soil + shade + (1 | site)", data).fit(),
        bp.Model("birds ~ mass", by_site(data)).fit(),
    ]
    assert fit.loglik == pytest.approx(sum(part.loglik for part in parts))
    assert fit.aicc == pytest.approx(sum(part.aicc for part in parts))
    assert sorted(fit.districts["n_obs"]) == [12, 12, 96]
    line = stats.linregress(by_site(data).rain, by_site(data).soil)
    row = fit.coefs().loc["soil ~ rain"]
    assert [row.estimate, row.se, row.p, row.df] == pytest.approx([*line[:1], line[4], line[3], 10])


def test_one_table_in_any_order_gives_what_two_do(fit):
    model = bp.Model(LEVELS, flat().sample(frac=1, random_state=1))
    assert model.fit().chi_square().statistic == pytest.approx(fit.chi_square().statistic, rel=1e-5)
    assert model.msep().p_adjusted == pytest.approx(fit.model.msep().p_adjusted, rel=1e-4)


def claim(test, *pair):
    (row,) = [row for row in test.claims.itertuples() if {row.a, row.b} == set(pair)]
    return row


def test_a_claim_is_tested_at_the_level_of_its_response(fit):
    test, sites = fit.model.msep(), by_site(flat())
    own = bp.Model("birds ~ mass + rain", sites).fit().coefs()
    assert claim(test, "rain", "birds").p == pytest.approx(own.loc["birds ~ rain", "p"])
    own = bp.Model("soil ~ rain + shade", sites).fit().coefs()
    assert claim(test, "shade", "soil").p == pytest.approx(own.loc["soil ~ shade", "p"])
    assert claim(test, "shade", "soil").n == 12


def test_a_coarser_variable_brings_its_random_intercept_into_a_claim():
    test = bp.Model("soil | level(site) ~ rain; mass ~ shade", flat()).msep()
    assert "(1 | site)" in claim(test, "rain", "mass").regression


@pytest.mark.parametrize("test", ["lrt", "smooth", "gcm"])
def test_other_tests_count_sites(fit, test):
    found = fit.model.msep(test=test)
    assert np.isfinite(found.p)
    assert claim(found, "shade", "soil").n == claim(found, "rain", "birds").n == 12


def test_gcm_takes_a_coarser_cause_site_by_site(fit):
    assert claim(fit.model.msep(test="gcm"), "rain", "mass").n == 12


def test_the_saturated_model_joins_levels_by_terms(fit):
    full = """
    soil | level(site) ~ rain + between(shade, site)
    mass ~ soil + shade + rain + (1 | site)
    birds | level(site) ~ between(mass, site) + rain + between(shade, site)
    soil ~~ birds
    """
    other, test = bp.Model(full, flat()).fit(), fit.chi_square()
    assert test.df == other.n_params - fit.n_params == 5
    assert test.statistic == pytest.approx(2 * (other.loglik - fit.loglik), abs=1e-4)


def test_a_site_with_no_plots_counts_in_its_own_equation():
    plots, sites = plots_and_sites()
    found = bp.Model(LEVELS, [plots[plots.site != "s03"], sites]).fit()
    assert found.districts["n_obs"].to_dict() == {"soil": 12, "mass": 88, "birds": 11}


def test_a_mean_takes_in_rows_that_are_dropped_for_another_column():
    data = flat()
    whole = bp.Model(LEVELS, data).fit().coefs().estimate.filter(like="birds")
    data.loc[::5, "shade"] = np.nan
    for missing in ("drop", "district"):
        found = bp.Model(LEVELS, data, missing=missing).fit().coefs().estimate
        assert found.filter(like="birds").to_numpy() == pytest.approx(whole.to_numpy())


def test_within_and_between_are_the_columns_made_by_hand():
    data = flat()
    data["mean"] = data.groupby("site").shade.transform("mean")
    ours = bp.Model("mass ~ within(shade, site) + between(shade, site)", data).fit()
    theirs = bp.Model("mass ~ I(shade - mean) + mean", data).fit()
    assert ours.loglik == pytest.approx(theirs.loglik)
    assert set(ours.model.graph.directed) == {("shade", "mass")}
    slope = ours.coefs().estimate["mass ~ between(shade, site)"]
    assert ours.effects("shade", "mass").total[0] == pytest.approx(slope)


def three_levels():
    rng = np.random.default_rng(2)
    regions = pd.DataFrame({"region": range(8), "heat": rng.normal(size=8)})
    regions["rain"] = regions.heat + rng.normal(size=8)
    sites = pd.DataFrame({"site": range(32), "region": np.arange(32) // 4})
    sites["soil"] = regions.rain.to_numpy()[sites.region] + rng.normal(size=32)
    plots = pd.DataFrame({"site": rng.permutation(np.append(np.arange(32), np.arange(130) % 20))})
    plots["mass"] = sites.soil.to_numpy()[plots.site] + rng.normal(size=162)
    regions["deer"] = rng.normal(size=8)
    return plots, sites, regions


def test_three_nested_levels_count_each_site_once_in_a_regions_mean():
    plots, sites, regions = three_levels()
    text = """
    rain | level(region) ~ heat; soil | level(site) ~ rain + (1 | region)
    mass ~ soil + (1 | site); deer | level(region) ~ between(soil, region)
    """
    found = bp.Model(text, [regions, plots, sites]).fit()
    assert found.districts["n_obs"].to_dict() == {"rain": 8, "soil": 32, "mass": 162, "deer": 8}
    slope = stats.linregress(sites.groupby("region").soil.mean(), regions.deer).slope
    assert found.coefs().estimate["deer ~ between(soil, region)"] == pytest.approx(slope)
    assert np.isfinite([found.chi_square().p_adjusted, found.model.msep().p_adjusted]).all()
    drawn = found.simulate(random_seed=1)
    assert drawn.groupby("region").rain.nunique().max() == 1
    assert drawn.groupby("site").soil.nunique().max() == 1


def test_groups_of_sites_fit_as_they_do_apart():
    data = flat(sites=20).assign(side=lambda d: d.site > "s09")
    text = LEVELS.replace(" + (1 | site)", "")
    apart = sum(bp.Model(text, own).fit().loglik for _, own in data.groupby("side"))
    assert bp.Model(text, data, group="side").fit().loglik == pytest.approx(apart)


def test_the_bootstrap_has_the_spread_of_twelve_sites(fit):
    found = fit.bootstrap(150, random_seed=1).coefs().loc["soil ~ rain", "se"]
    assert 0.7 < found / fit.coefs().loc["soil ~ rain", "se"] < 1.4


def test_a_linear_effect_passes_down_and_up(fit):
    b = fit.coefs().estimate
    product = b["soil ~ rain"] * b["mass ~ soil"] * b["birds ~ between(mass, site)"]
    assert fit.effects("rain", "birds").total[0] == pytest.approx(product)


def test_a_curved_effect_on_a_site_is_that_of_brute_force_though_rows_were_dropped():
    data = flat(sites=30).assign(birds=lambda d: np.round(np.exp(1 + 0.4 * d.birds)))
    data["light"] = np.where(np.arange(len(data)) % 7, np.cos(np.arange(len(data))), np.nan)
    text = "mass ~ shade + light; birds | level(site) ~ between(mass, site) + between(shade, site)"
    found = bp.Model(text + "; birds: poisson", data).fit()
    b, kept = found.parameters().estimate, data.dropna()
    up, direct = b["birds ~ between(mass, site)"], b["birds ~ between(shade, site)"]
    mass = b["mass ~ 1"] + b["mass ~ shade"] * kept.shade + b["mass ~ light"] * kept.light
    eta = (b["birds ~ 1"] + up * mass + direct * kept.shade).groupby(kept.site)
    mean = np.exp(eta.mean() + (up * b["mass[sigma]"]) ** 2 / (2 * eta.size())).mean()
    expected = mean * (direct + up * b["mass ~ shade"])
    assert found.effects("shade", "birds").total[0] == pytest.approx(expected, rel=0.01)


def test_a_copied_response_is_flagged_with_the_line_that_mends_it():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = bp.Model("soil ~ rain + shade; mass ~ soil + (1 | site)", flat())
    line = "soil | level(site) ~ rain + between(shade, site)"
    assert any(line in str(own.message) for own in caught)
    (fix,) = model.fit().check().query("check == 'constant'").fix
    assert fix == line
    assert model.update(fix).fit().districts.loc["soil", "n_obs"] == 12


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mass | level(site) ~ rain", r"varies within site 's00'.*row 1 and .* row 2"),
        ("soil | level(site) ~ shade", r"(?s)site 's00'.*between\(shade, site\)"),
        ("soil | level(site) ~ rain; mass ~ shade; soil ~~ mass", "different levels"),
        ("mass ~ between(shade)", r"Write between\(x, site\)"),
    ],
)
def test_a_model_that_does_not_fit_its_levels_is_refused(text, words):
    with pytest.raises(bp.PsemError, match=words):
        bp.Model(text, flat())


def test_a_saved_fit_keeps_its_levels(fit, tmp_path):
    fit.save(tmp_path / "fit.psem")
    assert str(bp.load(tmp_path / "fit.psem").summary()) == str(fit.summary())


def test_the_diagram_labels_a_band_for_each_level(fit):
    texts = [text.get_text() for text in fit.plot().axes[0].texts]
    assert {"site", "n = 12", "rows", "n = 96"} <= set(texts)


@pytest.mark.bayes
def test_the_posterior_counts_sites(fit):
    post = fit.model.sample(400, 400, 2, random_seed=1, progressbar=False)
    loo = post.loo()
    assert loo.pointwise.groupby("district").size().to_dict() == {
        "soil": 12,
        "mass": 96,
        "birds": 12,
    }
    assert "site=s00" in post.waic().pointwise["soil"].index
    sites = loo.pointwise["soil"] + loo.pointwise["birds"]
    assert loo.se == pytest.approx(np.sqrt(12 * sites.var() + 96 * loo.pointwise["mass"].var()))
    assert len(post.loo(by="site").by_row()[0]) == 12
    sd = post.coefs().loc["soil ~ rain", "sd"]
    assert 0.8 < sd / fit.coefs().loc["soil ~ rain", "se"] < 1.5
    assert bp.compare({"a": post, "b": post}).delta.max() == 0
    assert "site" in str(post.summary())
    assert post.to_arviz("soil").observed_data["soil"].size == 12
    assert post.posterior_predictive().posterior_predictive["soil"].shape[-1] == 12
