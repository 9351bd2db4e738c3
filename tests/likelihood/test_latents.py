"""Latents, composites, known errors and gaps: against lavaan, closed forms and brute force."""

import numpy as np
import pandas as pd
import pytest
from latent_support import plants, with_gaps
from level_support import plots_and_sites
from numpy.testing import assert_allclose
from scipy import special, stats
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.compiler.forms import form_units, linear_form
from bayes_psem.likelihood.hidden.nodes import Nodes
from bayes_psem.likelihood.hidden.starts import prepared
from bayes_psem.likelihood.marginal.fixed import FixedLikelihood
from bayes_psem.likelihood.marginal.mixture import MixtureLikelihood
from bayes_psem.likelihood.marginal.moments import by_moments
from bayes_psem.likelihood.search.coordinates import Coordinates

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
LAVAAN, D = oracle_answers("latents"), plants().assign(rain=lambda d: d.rain - d.rain.mean())
V = "vigour =~ height + leaves + roots\n"
GRID = np.linspace(-8, 8, 1601)[:, None]


@pytest.fixture(scope="module", params=LAVAAN)
def pair(request):
    case = LAVAAN[request.param]
    return bp.Model(case["text"], oracle_data("latents"), **case["options"] or {}).fit(), case


def test_the_likelihood_and_indices_are_lavaans(pair):
    fit, theirs = pair[0], pair[1]["measures"]
    ours = fit.fit_indices()
    assert fit.loglik == pytest.approx(theirs["logl"], abs=1e-4)
    names = ["chi_square", "df", "cfi", "tli", "rmsea", "rmsea_lower", "rmsea_upper", "srmr"]
    assert_allclose(ours[names], list(theirs.values())[:8], atol=2e-4)


def test_the_estimates_are_lavaans(pair):
    fit, theirs = pair[0], pd.DataFrame(pair[1]["coefs"])
    keys = theirs.label
    if pair[1]["options"] and "group" in pair[1]["options"]:
        keys = list(zip(theirs.group.map({1: "north", 2: "south"}), keys, strict=True))
    ours = fit.coefs().loc[keys]
    assert_allclose((ours.estimate.to_numpy() - theirs.est) / theirs.se, 0, atol=2e-3)
    assert_allclose(ours.se, theirs.se, rtol=2e-3)


@pytest.mark.parametrize("name", ["factors", "second_order"])
def test_standardised_loadings_r2_and_scores_are_lavaans(name):
    case = LAVAAN[name]
    fit = bp.Model(case["text"], oracle_data("latents")).fit()
    assert_allclose(fit.r2().r2[list(case["r2"])], list(case["r2"].values()), atol=1e-4)
    theirs = pd.DataFrame(case["coefs"]).query("not label.str.endswith('~ 1')")
    assert_allclose(fit.coefs().std_estimate[theirs.label], theirs["std.all"], atol=1e-4)
    assert_allclose(
        fit.scores().iloc[0][list(case["scores"])], [*case["scores"].values()], atol=1e-3
    )


def test_omega_and_the_scores_errors_are_their_closed_forms():
    fit = bp.Model("vigour =~ height + leaves + mass", D).fit()
    b, names = fit.parameters().estimate, ["height", "leaves", "mass"]
    loadings, errors = (
        b[[f.format(n) for n in names]].to_numpy() for f in ("{} ~ vigour", "{}[sigma]")
    )
    common = (loadings.sum() * b["vigour[sigma]"]) ** 2
    left = 1 / (b["vigour[sigma]"] ** -2 + np.sum((loadings / errors) ** 2))
    row = fit.reliability().loc["vigour"]
    assert row.omega == pytest.approx(common / (common + errors @ errors))
    assert row.scores == pytest.approx(1 - left / b["vigour[sigma]"] ** 2)
    assert_allclose(fit.scores().vigour_se, np.sqrt(left), rtol=1e-6)


def test_the_three_ways_of_integrating_agree():
    text = V + "vigour ~ rain; log(error) ~ vigour*side; wax ~ log(error); leaves ~~ roots"
    model = bp.Model(text, with_gaps(D, ["height", "error", "leaves"], 0.08), missing="fiml")
    district, start = prepared(model._prepared.districts[0])
    exact, nodes = linear_form(district), Nodes(district, start.theta, []).form()
    steps = Coordinates(district, start.theta, start.units)
    steps = steps.basis[district.representative]
    one, two = (
        Coordinates(f, start.theta, form_units(f, start.units), steps) for f in (exact, nodes)
    )
    x = np.random.default_rng(0).normal(0, 0.02, one.size)
    first, *others = FixedLikelihood(one), by_moments(one), MixtureLikelihood(two)
    for other in others:
        assert other(x)[0] == pytest.approx(first(x)[0], abs=1e-4)
        assert_allclose(other(x)[1], first(x)[1], atol=2e-3)
        assert_allclose(other.information(x), first.information(x), atol=0.05)


def is_the_peak(fit, loglik):
    """Whether a function of the parameters has the fit's value there, and is level."""
    table = fit.parameters()
    b = table.estimate
    assert loglik(b) == pytest.approx(fit.loglik, abs=2e-3)
    for label, se in table.se[table.free].items():
        ahead, behind = (loglik(b + s * se * (b.index == label)) for s in (0.01, -0.01))
        assert abs(ahead - behind) / 0.02 < 0.02, label
    return True


def integral(density, step=0.01):
    return np.log(density.sum(axis=0) * step).sum()


def test_counted_binary_and_ordinal_indicators_are_those_of_brute_force():
    text = "vigour =~ seeds + flowered + grade; vigour ~ rain; mass ~ vigour + I(vigour^2)"
    fit = bp.Model(text + "; seeds: poisson; flowered: bernoulli; grade: ordinal", D).fit()

    def loglik(b):
        f = b["vigour ~ rain"] * D.rain.to_numpy() + b["vigour[sigma]"] * GRID[::4]
        eta = {
            n: b[f"{n} ~ 1"] + b[f"{n} ~ vigour"] * f
            for n in ("seeds", "flowered", "grade", "mass")
        }
        cuts = (
            np.cumsum([-np.inf, 0, 0, 0, 0]),
            np.cumsum([0, b["grade[width2]"], b["grade[width3]"]]),
        )
        cuts = np.array([-np.inf, *cuts[1], np.inf])
        grade = np.subtract(*(special.expit(cuts[D.grade + k] - eta["grade"]) for k in (1, 0)))
        density = (
            stats.norm.pdf(GRID[::4]) * grade * stats.poisson.pmf(D.seeds, np.exp(eta["seeds"]))
        )
        density *= stats.bernoulli.pmf(D.flowered, special.expit(eta["flowered"]))
        mean = eta["mass"] + b["mass ~ I(vigour**2)"] * f**2
        return integral(density * stats.norm.pdf(D.mass, mean, b["mass[sigma]"]), 0.04)

    assert is_the_peak(fit, loglik)


def test_a_latents_random_intercept_is_integrated_out_exactly():
    data, names = D[:80], ["height", "leaves", "roots"]
    fit = bp.Model(V + "vigour ~ rain + (1 | site)", data).fit()

    def loglik(b):
        a, loadings, errors = (
            b[[f.format(n) for n in names]].to_numpy()
            for f in ("{} ~ 1", "{} ~ vigour", "{}[sigma]")
        )
        same = data.site.to_numpy()[:, None] == data.site.to_numpy()
        latent = b["vigour[sigma]"] ** 2 * np.eye(80) + b["sd(vigour ~ 1 | site)"] ** 2 * same
        covariance = np.kron(latent, np.outer(loadings, loadings)) + np.diag(np.tile(errors**2, 80))
        mean = a + np.outer(b["vigour ~ rain"] * (data.rain - data.rain.mean()), loadings)
        return stats.multivariate_normal.logpdf(
            data[names].to_numpy().ravel(), mean.ravel(), covariance
        )

    assert is_the_peak(fit, loglik)


def test_random_effects_beside_counted_indicators_are_close_to_brute_force():
    text = "vigour =~ height + seeds + leaves; vigour ~ 1 + (1 | site); seeds: poisson"
    fit = bp.Model(text, D).fit()
    b, f, u = fit.parameters().estimate, GRID[::8], np.linspace(-3, 3, 121)
    rows = stats.poisson.pmf(D.seeds, np.exp(b["seeds ~ 1"] + b["seeds ~ vigour"] * f))
    for n in ("height", "leaves"):
        rows *= stats.norm.pdf(D[n], b[f"{n} ~ 1"] + b[f"{n} ~ vigour"] * f, b[f"{n}[sigma]"])
    given = np.log(stats.norm.pdf(f.T, u[:, None], b["vigour[sigma]"]) @ rows * 0.08)
    sites = np.exp(given @ pd.get_dummies(D.site).to_numpy(float))
    prior = stats.norm.pdf(u[:, None], 0, b["sd(vigour ~ 1 | site)"])
    assert fit.loglik == pytest.approx(integral(sites * prior, 0.05), abs=0.02)


def test_an_error_that_differs_by_row_is_that_of_brute_force():
    fit = bp.Model("seeds ~ height + soil; seeds: poisson; height: measured(sd=error)", D).fit()

    def loglik(b):
        x = D.height.to_numpy() + D.error.to_numpy() * GRID[::8]
        true = stats.norm.pdf(
            x, b["height ~ 1"] + b["height ~ soil"] * D.soil.to_numpy(), b["height[sigma]"]
        )
        eta = b["seeds ~ 1"] + b["seeds ~ height"] * x + b["seeds ~ soil"] * D.soil.to_numpy()
        return integral(
            stats.norm.pdf(GRID[::8]) * true * stats.poisson.pmf(D.seeds, np.exp(eta)), 0.08
        )

    assert is_the_peak(fit, loglik)


def test_a_known_error_undoes_the_attenuation_of_a_slope():
    fit = bp.Model("mass ~ height; height: measured(sd=0.6)", D).fit()
    (xx, xy), _ = np.cov(D.height, D.mass, ddof=0)
    assert fit.coefs().estimate["mass ~ height"] == pytest.approx(xy / (xx - 0.36))
    assert fit.reliability().omega["height"] == pytest.approx(1 - 0.36 / xx)
    assert list(fit.simulate(random_seed=1)) == list(D)
    assert list(fit.effects().outcome) == ["mass"]


@pytest.mark.parametrize(
    ("cause", "family", "values", "step"),
    [
        ("flowered", "bernoulli", np.arange(2.0), 1),
        ("seeds", "poisson", np.arange(60.0), 1),
        ("error", "gamma", np.arange(0.0025, 2, 0.005), 0.005),
    ],
)
def test_gaps_in_other_families_are_those_of_brute_force(cause, family, values, step):
    data = with_gaps(D, [cause, "alive"], 0.25).dropna(subset=[cause, "alive"], how="all")
    text = f"{cause} ~ rain; {cause}: {family}; alive ~ {cause}; alive: bernoulli"
    fit, x, y = (
        bp.Model(text, data, missing="fiml").fit(),
        data[cause].to_numpy(),
        data.alive.to_numpy(),
    )

    def loglik(b):
        def joint(x):
            eta, shape = (
                b[f"{cause} ~ 1"] + b[f"{cause} ~ rain"] * data.rain.to_numpy(),
                b.get("error[shape]", 1),
            )
            own = {
                "bernoulli": stats.bernoulli.pmf(x, special.expit(eta)),
                "poisson": stats.poisson.pmf(x, np.exp(eta)),
                "gamma": stats.gamma.pdf(x, shape, scale=np.exp(eta) / shape),
            }[family]
            child = stats.bernoulli.pmf(
                y, special.expit(b["alive ~ 1"] + b[f"alive ~ {cause}"] * x)
            )
            return own * np.where(np.isnan(y), 1, child)

        return np.log(
            np.where(np.isnan(x), step * joint(values[:, None]).sum(axis=0), joint(x))
        ).sum()

    assert fit.n_obs == len(data)
    assert is_the_peak(fit, loglik)


def test_full_information_is_unbiased_where_dropping_rows_is_not():
    rng = np.random.default_rng(3)
    x, e, f = rng.normal(size=(3, 3000))
    y = 0.8 * (m := 0.6 * x + e) + 0.5 * f
    data = {"x": x, "m": np.where(y > 0.3, np.nan, m), "y": y}
    slopes = [
        bp.Model("m ~ x; y ~ m", data, missing=how).fit().coefs().estimate["m ~ x"]
        for how in ("drop", "fiml")
    ]
    assert slopes[0] < 0.45
    assert slopes[1] == pytest.approx(0.6, abs=0.04)


def test_a_composite_with_one_outcome_is_its_regression_in_any_family():
    plain = bp.Model("seeds ~ rain + side + soil; seeds: poisson", D).fit()
    fit = bp.Model("place <~ rain + side + soil; seeds ~ place; seeds: poisson", D).fit()
    a, b = plain.coefs(), fit.coefs()
    assert fit.loglik == pytest.approx(plain.loglik)
    assert b.estimate["place ~ soil"] == pytest.approx(
        a.estimate["seeds ~ soil"] / a.estimate["seeds ~ rain"], rel=1e-4
    )
    assert b.se["seeds ~ place"] == pytest.approx(a.se["seeds ~ rain"], rel=1e-3)
    assert fit.effects("soil", "seeds").total[0] == pytest.approx(
        plain.effects("soil", "seeds").total[0], rel=1e-3
    )


def test_an_instrument_gives_the_ratio_of_covariances():
    fit = bp.Model("height ~ rain; mass ~ height; height ~~ mass", D).fit()
    ratio = D.rain.cov(D.mass) / D.rain.cov(D.height)
    assert fit.coefs().estimate["mass ~ height"] == pytest.approx(ratio)
    assert fit.effects("height", "mass").total[0] == pytest.approx(ratio)
    counted = bp.Model("height ~ rain; seeds ~ height; height ~~ seeds; seeds: poisson", D)
    assert fit.chi_square().df == counted.fit().chi_square().df == counted.msep().df == 0


@pytest.mark.parametrize("family", ["", "; seeds: poisson"])
def test_no_origin_unit_or_row_order_changes_a_result(family):
    text = "vigour =~ height + leaves + seeds; vigour ~ rain; mass ~ vigour + soil" + family
    moved = D.assign(rain=2000 + D.rain, leaves=1e4 * D.leaves).sample(frac=1, random_state=0)

    def numbers(data):
        fit = bp.Model(text, data).fit()
        paths = fit.coefs().dropna(subset="std_estimate")
        tests = fit.chi_square().p_adjusted, fit.model.msep().p_adjusted
        tests += tuple(fit.predict(data.loc[[0]])[["mass_lower", "vigour_upper"]].round(1).iloc[0])
        return [
            *paths.std_estimate,
            *paths.p.dropna(),
            *tests,
            fit.effects("rain", "mass").total[0],
        ]

    assert_allclose(numbers(moved), numbers(D), rtol=2e-3, atol=1e-5)


def test_weights_repeat_rows():
    data = D[:90].assign(w=np.arange(90) % 3 + 1)
    text = (
        "F =~ height + leaves + seeds; seeds: poisson; height{0} ~ 1; leaves{0} ~ 1; seeds{0} ~ 1"
    )
    one, two = (
        bp.Model(text.format(" | weights(w)"), data),
        bp.Model(text.format(""), data.loc[data.index.repeat(data.w)]),
    )
    columns = ["estimate", "se", "std_estimate"]
    assert_allclose(one.fit().coefs()[columns], two.fit().coefs()[columns], rtol=1e-3)


@pytest.mark.parametrize("family", ["", "; seeds: poisson"])
def test_a_variance_at_zero_is_reported(family):
    rng = np.random.default_rng(0)
    f, e = rng.normal(size=(2, 150))
    data = {"a": f, "b": f + e, "seeds": rng.poisson(np.exp(2 + 0.3 * (f - 0.3 * e)))}
    with pytest.warns(bp.PsemWarning, match=r"'a\[sigma\]' is on the boundary, at 0"):
        fit = bp.Model("F =~ a + b + seeds" + family, data).fit()
    observed = bp.Model("a ~ 1; b ~ a; seeds ~ a" + family, data).fit()
    assert fit.loglik == pytest.approx(observed.loglik, abs=0.03)
    assert np.isnan(fit.parameters().se["a[sigma]"])
    assert fit.coefs().se["b ~ F"] == pytest.approx(observed.coefs().se["b ~ a"], rel=0.02)


def test_a_claim_about_a_latent_frees_its_path():
    text = V + "vigour ~ rain; mass ~ vigour"
    model = bp.Model(text + "; wax ~ soil", D)
    claims = model.msep().claims.set_index(["a", "b"])
    gain = bp.Model(text + " + soil", D).fit().loglik - bp.Model(text, D).fit().loglik
    assert claims.statistic["soil", "mass"] == pytest.approx(2 * gain, rel=1e-5)
    assert claims.test["rain", "wax"] == "t"
    assert "height" not in {name for pair in claims.index for name in pair}


def test_with_counts_the_chi_square_tests_the_paths_and_says_so():
    text = "vigour =~ height + leaves + seeds; seeds: poisson; vigour ~ rain; mass ~ vigour"
    fit, free = bp.Model(text, D).fit(), bp.Model(text + " + rain", D).fit()
    test = fit.chi_square()
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (free.loglik - fit.loglik), abs=1e-3))
    assert "same measurement model" in test.notes[0]


def test_the_rest_of_the_graph_is_fitted_as_before():
    fit = bp.Model(V + "vigour ~ rain; wax ~ height", D).fit()
    alone = bp.Model("wax ~ height", D).fit()
    assert fit.districts.loglik["wax"] == alone.loglik
    assert fit.coefs().se["wax ~ height"] == alone.coefs().se["wax ~ height"]


def test_an_effect_through_a_latent_on_a_binary_outcome_is_that_of_quadrature():
    fit = bp.Model(V + "vigour ~ rain; alive ~ vigour; alive: bernoulli", D).fit()
    b = fit.parameters().estimate
    f = b["vigour ~ rain"] * D.rain.to_numpy() + b["vigour[sigma]"] * GRID
    p = special.expit(b["alive ~ 1"] + b["alive ~ vigour"] * f)
    slope = b["alive ~ vigour"] * np.mean(0.01 * stats.norm.pdf(GRID.T) @ (p * (1 - p)))
    assert fit.effects("vigour", "alive").total[0] == pytest.approx(slope, rel=0.005)
    assert fit.effects("rain", "alive").total[0] == pytest.approx(
        slope * b["vigour ~ rain"], rel=0.005
    )


def test_a_standardised_effect_on_a_latent_is_its_standardised_path():
    fit = bp.Model(V + "vigour ~ rain", D).fit()
    effect = fit.effects("rain", "vigour", standardize=True).total[0]
    assert effect == pytest.approx(fit.coefs().std_estimate["vigour ~ rain"])


def test_a_model_with_a_latent_compares_with_one_of_the_same_columns():
    fits = {
        "latent": bp.Model(V, D).fit(),
        "chain": bp.Model("height ~ 1; leaves ~ height; roots ~ leaves", D).fit(),
    }
    assert bp.compare(fits).index[0] == "latent"


def test_simulated_data_give_back_the_loadings():
    fit = bp.Model(V + "vigour ~ rain", plants(n=4000)).fit()
    again = bp.Model(V + "vigour ~ rain", fit.simulate(random_seed=1)).fit()
    a, b = fit.parameters(), again.parameters()
    assert ((a.estimate - b.estimate).abs() <= 4 * a.se).all()


def test_power_and_the_bootstrap_take_latents():
    values = {"b ~ F": 0.8, "c ~ F": 0.8, "F ~ x": 0.5}
    assert bp.power(
        "F =~ a + b + c; F ~ x", n=60, values=values, replicates=3, random_seed=1, progressbar=False
    )
    fit = bp.Model(V + "vigour ~ rain", with_gaps(D, ["height"]), missing="fiml").fit()
    found = fit.bootstrap(60, random_seed=1, progressbar=False).coefs().se["leaves ~ vigour"]
    assert found == pytest.approx(fit.coefs().se["leaves ~ vigour"], rel=0.35)


def test_every_fix_that_a_check_offers_can_be_fitted():
    data = D.assign(bent=(D.height + D.leaves - 14) ** 2 + D.soil)
    model = bp.Model(V + "bent ~ vigour", data)
    fixes = model.fit().check().query("flagged and fix != ''").fix
    assert "bent ~ vigour + I(vigour**2)" in set(fixes)
    assert all(model.update(fix) for fix in fixes)


def test_a_latent_of_sites_counts_sites():
    plots, sites = plots_and_sites(sites=40)
    noise = np.random.default_rng(0).normal(0, 0.6, (3, 40))
    sites = sites.assign(**dict(zip("NPK", sites.soil.to_numpy() + noise, strict=True)))
    text = "fertility =~ N + P + K; fertility{} ~ rain"
    fit = bp.Model(text.format(" | level(site)") + "; mass ~ N + (1 | site)", [plots, sites]).fit()
    assert fit.districts.loglik.iloc[0] == pytest.approx(
        bp.Model(text.format(""), sites).fit().loglik
    )
    assert "fertility" in str(fit.summary())
    with pytest.raises(bp.SpecError, match="must be on its level"):
        fit.model.update("mass ~ fertility + (1 | site)")


def test_gaps_that_nothing_depends_on_are_integrated_out_of_the_saturated_model():
    data = with_gaps(D, ["mass"], 0.3)
    fit, free = (
        bp.Model("height ~ rain; mass ~ rain" + more, data, missing="fiml").fit()
        for more in ("", " + height")
    )
    assert fit.chi_square().statistic == pytest.approx(2 * (free.loglik - fit.loglik))
    assert fit.chi_square().p_adjusted >= fit.chi_square().p


def test_the_ladder_tests_each_step_of_invariance():
    table = bp.Model(V + "mass ~ vigour", D, group="side").ladder()
    assert list(table.against[["loadings", "intercepts"]]) == ["graph", "slopes"]
    assert list(table.lrt_df[["loadings", "intercepts"]]) == [2, 3]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("F =~ height + leaves + twice", "copy"),
        ("F =~ height + leaves; G =~ roots + seeds", "apart"),
    ],
)
def test_a_model_with_no_optimum_says_why(text, words):
    with pytest.raises(bp.FitError, match=words):
        bp.Model(text, D.assign(twice=2 * D.height)).fit()


def _with_an_idle_first(seed, n=80):
    r = np.random.default_rng(seed)
    x = r.normal(size=n)
    f, z = 0.5 * x + r.normal(size=n), r.normal(size=n)
    a, b, c, e = (
        slope * f + sd * r.normal(size=n) for slope, sd in [(0.03, 1), (1, 0.7), (1, 0.7), (-1, 1)]
    )
    k, eta = r.poisson(np.exp(0.5 + 0.6 * f)), 0.4 * b + 0.3 * e
    y, w = r.gamma(2, np.exp(eta) / 2), eta + r.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "a": a, "b": b, "c": c, "e": e, "k": k, "y": y, "w": w})


@pytest.mark.parametrize(
    ("seed", "text"),
    [
        (0, "C <~ {} + c + e; y ~ C; y: gamma; z ~ y"),
        (1, "C <~ {} + c + e; y ~ C; w ~ C; y: lognormal"),
        (4, "C <~ {} + c + e; y ~ C; w ~ C; y: lognormal"),
        (11, "F =~ {} + c + e; F ~ x + z"),
    ],
)
def test_a_first_part_that_says_little_changes_no_fit(seed, text):
    data = _with_an_idle_first(seed)
    weak, strong = (bp.Model(text.format(own), data).fit() for own in ("a + b", "b + a"))
    assert weak.loglik == pytest.approx(strong.loglik, abs=1e-5)
    assert weak.chi_square().statistic == pytest.approx(strong.chi_square().statistic, abs=1e-3)
    assert any("'a' sets the units" in note for note in weak.notes)
