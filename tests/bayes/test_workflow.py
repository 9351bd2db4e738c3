"""Priors, predictive checks, kept draws and imputation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from bayes_support import sample
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.samplers import jobs

pytestmark = pytest.mark.bayes
TRUE = "a ~ x; b ~ z; c ~ a; a ~~ b; b ~~ c; over ~ x; over: nb; bin ~ x; bin: bernoulli"


@pytest.fixture(scope="module")
def true():
    return sample(bp.Model(TRUE, oracle_data()), draws=500, tune=300)


def test_priors_by_kind_and_label():
    narrow, wide = bp.Prior("Normal", sigma=0.1), bp.Prior("StudentT", nu=3, sigma=5)
    model = bp.Model("a ~ x + z; over ~ x", oracle_data(), priors={"slopes": narrow, "a ~ z": wide})
    table = model.priors()
    assert table["prior"][["a ~ x", "a ~ z", "over ~ x"]].tolist() == [narrow, wide, narrow]
    assert table.loc["a ~ 1", "default"] and "means" in table.loc["a ~ 1", "on"]
    drawn = model.prior_predictive(4000, random_seed=1)
    assert float(drawn.prior["over_slope"].std()) == pytest.approx(0.1, rel=0.05)
    assert drawn.prior_predictive["a"].shape == (1, 4000, 120)


@pytest.mark.parametrize(
    ("label", "words"), [("a ~ xx", "Did you mean"), ("a[sigma]", "does not fit")]
)
def test_bad_priors_are_refused_at_once(label, words):
    with pytest.raises(bp.SpecError, match=words):
        bp.Model("a ~ x", oracle_data(), priors={label: bp.Prior("Normal")})


def test_prior_draws_keep_a_copula_valid(tmp_path):
    model = bp.Model(TRUE, oracle_data())
    assert np.isfinite(model.prior_predictive(random_seed=1).prior_predictive["c"]).all()
    assert len(model.plot_prior_predictive(tmp_path / "prior.png", random_seed=1).axes) == 7


def test_power_scaling_is_the_closed_form():
    prior = {"a ~ 1": bp.Prior("Normal", mu=0.5, sigma=0.15)}
    posterior = sample(
        bp.Model("a ~ 1", oracle_data(), priors=prior, fixed={"a[sigma]": 1}), draws=4000
    )
    row, share = posterior.parameters().iloc[0], 0.15**-2 / (120 + 0.15**-2)
    found = posterior.prior_sensitivity().iloc[0]
    assert found["shift"] == pytest.approx(share * (0.5 - row["estimate"]) / row["sd"], rel=0.1)
    assert found["prior_share"] == pytest.approx(share, rel=0.3) and found["finding"]


def test_the_checks_pass_the_true_model(true):
    table = true.predictive_check({"r": lambda d: d.a.corr(d.c)})
    assert table["p"].min() > 0.01 and (true.prior_sensitivity()["finding"] == "").all()
    assert set(table["check"]) == {
        "spread",
        "lower tail",
        "upper tail",
        "zeros",
        "missing edge",
        "own",
    }


def test_the_checks_flag_overdispersion_and_a_missing_arrow():
    model = bp.Model("over ~ x; over: poisson; c ~ 1; a ~ x; y ~ b; z ~ f", oracle_data())
    p = sample(model).predictive_check().set_index(["check", "of"])["p"]
    assert (
        max(
            p["spread", "over"],
            p["zeros", "over"],
            p["missing edge", "c, a"],
            p["missing edge", "f, y"],
        )
        < 0.01
    )


def test_both_kinds_of_replicate(true, tmp_path):
    frame = oracle_data()
    given, forward = (
        true.posterior_predictive(kind).posterior_predictive for kind in ("conditional", "forward")
    )
    assert np.corrcoef(given["c"].mean(["chain", "draw"]), frame.a)[0, 1] > 0.99
    assert np.corrcoef(forward["c"].mean(["chain", "draw"]), frame.x)[0, 1] > 0.98
    a, b = (given[node] - given[node].mean(["chain", "draw"]) for node in "ab")
    tied = true.dependence()["estimate"].iloc[0]
    assert np.corrcoef(a.values.ravel(), b.values.ravel())[0, 1] == pytest.approx(tied, abs=0.02)
    assert len(true.plot_ppc(tmp_path / "checks.png").axes) == 7


def test_new_groups_forget_the_old_ones():
    frame = oracle_data("mixed")
    posterior = sample(bp.Model("a ~ 1 + (1 | site)", frame))
    old, new = (
        posterior.posterior_predictive(groups=g).posterior_predictive["a"]
        for g in ("existing", "new")
    )
    assert (
        float(old.mean(["chain", "draw"]).std()) > 0.4
        and float(new.mean(["chain", "draw"]).std()) < 0.05
    )
    sd, sigma = posterior.parameters()["estimate"][["sd(a ~ 1 | site)", "a[sigma]"]]
    assert np.corrcoef(new[..., 0].values.ravel(), new[..., 1].values.ravel())[
        0, 1
    ] > 0.8 * sd**2 / (sd**2 + sigma**2)


def test_units_change_no_standardised_summary():
    text, frame = "a ~ x + z; count ~ a + x; count: poisson", oracle_data()[:30]
    one, two = (
        sample(bp.Model(text, d)).coefs() for d in (frame, frame.assign(x=frame.x * 1e6 + 1e6))
    )
    columns = ["std_estimate", "std_lower", "std_upper"]
    assert_allclose(one[columns], two[columns], atol=0.04)


def test_draws_depend_on_the_seed_and_not_on_the_cores():
    model = bp.Model("a ~ x; c ~ a", oracle_data())
    one, two, other = (
        sample(model, cores=c, random_seed=s).coefs() for c, s in ((1, 1), (8, 1), (1, 2))
    )
    assert one.equals(two) and not one.equals(other)


def test_unchanged_and_finished_districts_keep_their_draws(monkeypatch):
    model, made, build = bp.Model("a ~ x; b ~ z; c ~ a", oracle_data()), [], jobs.Job._best

    def interrupted(job):
        made.append(job.name)
        if made == ["a", "b"]:
            raise KeyboardInterrupt
        return build(job)

    monkeypatch.setattr(jobs.Job, "_best", interrupted)
    monkeypatch.setattr(jobs, "_last_look", lambda job: None)
    with pytest.raises(KeyboardInterrupt), pytest.warns(bp.PsemWarning, match="1 of 3 districts"):
        sample(model, random_seed=None)
    first = sample(model, random_seed=None).coefs()
    second = sample(model.update("c ~ a + z"), random_seed=None).coefs()
    assert made == ["a", "b", "b", "c", "c"] and first[:4].equals(second[:4])


def test_a_district_that_diverges_is_sampled_again():
    with pytest.warns(bp.PsemWarning, match="sampled again with smaller steps"):
        posterior = sample(bp.Model("a ~ x", oracle_data()[:12]), target_accept=0.2)
    assert posterior.divergences == 0 and "sampled again" in posterior.summary()


def with_gaps(n=300):
    rng = np.random.default_rng(4)
    x = rng.normal(size=n)
    m = x + rng.normal(size=n)
    y = m + rng.normal(0, 0.5, n)
    return pd.DataFrame({"x": x, "m": np.where(y > 0.8, np.nan, m), "y": y}), m


@pytest.mark.filterwarnings("ignore:There are missing values")
def test_imputation_is_full_information_maximum_likelihood():
    frame, truth = with_gaps()
    posterior = sample(bp.Model("m ~ x; y ~ m", frame, missing="impute"))
    seen = frame.m.notna()

    def loglik(a, b, s, c, d, t):
        mean = a + b * frame.x
        whole = stats.norm.logpdf(frame.m, mean, s) + stats.norm.logpdf(frame.y, c + d * frame.m, t)
        return np.where(
            seen, whole, stats.norm.logpdf(frame.y, c + d * mean, np.hypot(d * s, t))
        ).sum()

    best, table = (
        optimize.minimize(lambda p: -loglik(*p), [0, 1, 1, 0, 1, 0.5]).x,
        posterior.parameters(),
    )
    assert np.all(abs(table["estimate"] - best) < 0.3 * table["sd"])
    values = posterior.imputed().loc["m"]
    assert np.mean((values["lower"] < truth[~seen]) & (truth[~seen] < values["upper"])) > 0.88
    assert (
        len(posterior.loo().pointwise) == seen.sum() and "Predictive checks" in posterior.summary()
    )
    assert posterior.idata.observed_data["m"].isnull().sum() == len(values)


@pytest.mark.filterwarnings("ignore:There are missing values")
def test_positive_gaps_stay_positive_and_discrete_ones_are_summed_out():
    frame = oracle_data()
    frame.loc[:9, "pos"], frame.loc[5:14, "count"], frame.loc[20:24, "prop"] = (
        np.nan,
        np.nan,
        np.nan,
    )
    text = (
        "pos ~ x; pos: gamma; count ~ log(pos); count: poisson; prop ~ x; prop: beta; prop ~~ pos"
    )
    values = sample(bp.Model(text, frame, missing="impute"), draws=1500, tune=500).imputed()
    assert len(values) == 15 and values["lower"].min() > 0 and values.loc["prop", "upper"].max() < 1


@pytest.mark.filterwarnings("ignore:.*(effective draws|chains disagree)")
def test_pymc_works_on_a_submodel_that_is_extended_by_hand():
    frame = oracle_data()
    model = bp.Model("a ~ x", frame)
    submodel, slope = model.to_pymc()["a"], model.fit().coefs().loc["a ~ x"]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        with submodel:
            pm.Deterministic("double", 2 * submodel["a_slope"][0])
            options = {
                "draws": 100,
                "tune": 100,
                "chains": 1,
                "random_seed": 1,
                "progressbar": False,
            }
            trace = pm.sample(nuts_sampler="pymc", compute_convergence_checks=False, **options)
        with pm.do(submodel, {"x_data": np.full(120, 5.0)}):
            drawn = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
        own = model.sample(nuts_sampler="pymc", **options).coefs().loc["a ~ x", "estimate"]
    assert float(trace.posterior["double"].mean()) / 2 == pytest.approx(
        slope["estimate"], abs=slope["se"]
    )
    assert own == pytest.approx(slope["estimate"], abs=slope["se"])
    assert float(drawn.posterior_predictive["a"].mean()) == pytest.approx(
        5 * slope["estimate"], rel=0.15
    )
    assert "a_slope -> a" in pm.model_to_graphviz(submodel).source


def test_a_posteriors_effects_and_predictions(true):
    slopes = true.idata.posterior
    product = (slopes["a_slope"][..., 0] * slopes["c_slope"][..., 0]).values
    found = true.effects("x", "c").iloc[0]
    expected = [product.mean(), *np.quantile(product, [0.025, 0.975])]
    assert found[["total", "total_lower", "total_upper"]].tolist() == pytest.approx(expected)
    replicated = (
        true.posterior_predictive("forward").posterior_predictive["over"].mean(["chain", "draw"])
    )
    assert_allclose(true.predict()["over"], replicated, rtol=0.08)


def test_a_wild_replicate_does_not_squeeze_the_joint_panel():
    rng = np.random.default_rng(0)
    data = {"a": np.exp(rng.standard_t(2, 60) / 3), "b": rng.normal(size=60)}
    posterior = sample(bp.Model("log(a) ~ 1; a: student_t; b ~ 1; a ~~ b", data))
    assert posterior.plot_ppc().axes[2].get_xlim()[1] < 5 * data["a"].max() + 30
