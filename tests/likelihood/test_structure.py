"""Further families, smooths and correlated rows, against R and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats
from support import ORACLES, oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.data.trees import read_tree
from bayes_psem.families import FAMILIES
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.likelihood.marginal.row_density import log_density

ANSWERS, D, TREE = oracle_answers("structure"), oracle_data("structure"), ORACLES / "structure.nwk"


def model(text, data=D, **options):
    return bp.Model(text, data, **{"tree": TREE, **options})


def cases(kind):
    return pytest.mark.parametrize("case", ANSWERS[kind], ids=lambda case: case["text"])


@cases("cases")
def test_equation(case):
    fit = model(case["text"]).fit()
    slope, table = fit.coefs().filter(regex=r"^\w+ ~ x$", axis=0).iloc[0], fit.parameters()
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-3)
    assert fit.n_params == case["n_params"]
    assert slope["estimate"] == pytest.approx(case["estimate"], abs=1e-3)
    assert slope["se"] == pytest.approx(case["se"], rel=0.01)
    for label, value in (case["extra"] or {}).items():
        assert table.loc[label, "estimate"] == pytest.approx(value, rel=2e-3)
    if "cuts" in case:
        assert_allclose(fit.thresholds()["estimate"], case["cuts"], atol=1e-4)


@cases("smooths")
def test_smooth(case):
    fit = model(case["text"]).fit()
    assert fit.smooths()["edf"].item() == pytest.approx(case["edf"], abs=0.1)
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.1)
    assert fit.n_params == pytest.approx(case["n_params"], abs=0.25)
    assert_allclose(fit.predict(D[:10]).iloc[:, 0], case["fitted"], rtol=0.005, atol=0.005)


def test_a_smooth_of_a_line_is_a_line_in_any_unit():
    frame = D.assign(y=2 * D.x + D.fan - np.polyval(np.polyfit(D.x, D.fan, 9), D.x))
    fit, line = model("y ~ s(x)", frame).fit(), model("y ~ x", frame).fit()
    assert fit.aic == pytest.approx(line.aic, abs=0.02)
    one, two = (model("wave ~ s(x)", d).fit() for d in (D, D.assign(x=1e6 * (D.x + 1e3))))
    assert one.aic == pytest.approx(two.aic, abs=0.01)


def test_a_smooth_is_one_node():
    smooth, straight = (model(f"wave ~ {x}; fan ~ wave").msep() for x in ("s(x)", "x"))
    assert smooth.claims.equals(straight.claims)


def test_a_purely_quadratic_arrow_is_found():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 200)
    hidden = model(
        "m ~ x; y ~ m", {"x": x, "m": rng.normal(size=200), "y": x**2 / 2 + rng.normal(size=200)}
    )
    assert hidden.msep().p > 0.1 and hidden.msep("smooth").p < 1e-6


def test_claims_keep_the_correlation():
    claims = model("x ~ z; serial ~ x + ar1(time | unit)").msep().claims
    assert claims["statistic"].item() == pytest.approx(ANSWERS["claim"], abs=1e-3)


def test_counts_on_a_tree_have_laplaces_likelihood():
    fit = model("c_trait ~ x + phylo(species); c_trait: poisson").fit()
    a, b, share, sd = fit.parameters()["estimate"]
    tree = read_tree(TREE)
    scales = sd * tree.scales(D.species)
    prior = share * tree.correlation(D.species) + (1 - share) * np.eye(150)
    prior *= np.outer(scales, scales)
    effects = np.zeros(150)
    for _ in range(30):
        mean = np.exp(a + b * D.x.to_numpy() + effects)
        curvature = np.linalg.inv(prior) + np.diag(mean)
        effects += np.linalg.solve(curvature, D.c_trait - mean - np.linalg.solve(prior, effects))
    height = (
        stats.poisson.logpmf(D.c_trait, mean).sum() - effects @ np.linalg.solve(prior, effects) / 2
    )
    assert fit.loglik == pytest.approx(
        height - np.linalg.slogdet(curvature @ prior)[1] / 2, abs=1e-5
    )


def test_a_curve_with_serial_errors():
    curve, line = (model(f"serial ~ {x} + ar1(time | unit)").fit() for x in ("nl(p + q * x)", "x"))
    assert_allclose(curve.parameters()["estimate"], line.parameters()["estimate"], atol=1e-4)


def test_order_and_units_of_time_and_the_form_of_the_tree_change_nothing():
    text = "serial ~ x + ar1(time | unit); trait ~ x + phylo(species)"
    shuffled = D.sample(frac=1, random_state=1).assign(time=lambda d: d.time * 365.25)
    scales = (tree := read_tree(TREE)).scales(D.species)
    shared = 3 * tree.correlation(D.species) * np.outer(scales, scales)
    covariance = pd.DataFrame(shared, D.species, D.species)
    assert model(text, shuffled, tree=covariance).fit().loglik == pytest.approx(
        model(text).fit().loglik, abs=1e-5
    )


def test_a_nexus_file_is_read(tmp_path):
    text = (
        "#NEXUS\nBEGIN TREES;\nTRANSLATE 1 Pan_t, 2 'Homo s', 3 Gorilla;\nTREE a = [&R] "
        "((1:1,2:1):3,3:4);\nEND;"
    )
    (tmp_path / "tree.nex").write_text(text)
    found = read_tree(tmp_path / "tree.nex").correlation(["Homo_s", "Gorilla", "Pan t"])
    assert_allclose(found, [[1, 0, 0.75], [0, 1, 0], [0.75, 0, 1]])


@pytest.mark.parametrize("term", ["ar1(time | unit)", "spatial(east, north)", "phylo(species)"])
def test_simulated_rows_are_correlated(term):
    node = {"a": "serial", "s": "placed", "p": "trait"}[term[0]]
    fit = model(f"{node} ~ 1 + {term}", D[:40]).fit("map")
    structure = fit._fitted.optima[0].district.correlation
    expected = structure.precision(structure.values(fit._fitted.optima[0].theta))
    drawn = np.array([fit.simulate(random_seed=seed)[node] for seed in range(400)])
    expected = np.linalg.inv(expected.toarray() if term[0] == "a" else expected)
    assert (
        np.abs(np.corrcoef(drawn.T) - expected).mean() < 0.05 < np.abs(expected - np.eye(40)).max()
    )


def test_the_chi_square_of_correlated_residuals_frees_their_correlation():
    text = "serial ~ x + ar1(time | unit); fan ~ x"
    fit, joined = model(text).fit(), model(f"{text}; serial ~~ fan").fit()
    assert fit.chi_square().saturated == "copula"
    assert fit.chi_square().statistic == pytest.approx(2 * (joined.loglik - fit.loglik), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "data", "tree", "words"),
    [
        (
            "trait ~ phylo(species)",
            D.replace({"t1": "yeti", "t2": "kraken"}),
            TREE,
            "kraken', 'yeti",
        ),
        ("trait ~ phylo(species)", D, None, "needs the tree"),
        ("trait ~ phylo(species)", D, "((t1,t2),t3);", "needs a length"),
        (
            "trait ~ phylo(species)",
            D,
            pd.DataFrame(2 - np.eye(len(D)), D.species, D.species),
            "not positive definite",
        ),
        ("serial ~ ar1(time | half)", D, None, "repeated within a unit: half l, time"),
        ("wave ~ s(n)", D, None, "only 8 distinct values"),
        ("wave ~ s(x):z", D, None, "interaction"),
        (
            "placed ~ spatial(east, north)",
            pd.concat([D] * 40),
            None,
            r"6,000 points needs .* 1.6 GB",
        ),
        ("half ~ x; half: gamma", D, None, "is a factor"),
    ],
)
def test_bad_input_is_named(text, data, tree, words):
    with pytest.raises(bp.PsemError, match=words):
        model(text, data, tree=tree)


def test_text_levels_are_ordinal_only_if_declared():
    frame = D.assign(y=np.array(["low", "mid", "high", "top"])[D.grade - 1])
    with pytest.raises(bp.DataError, match="declare y: ordinal"):
        model("y ~ x", frame)
    with pytest.warns(bp.PsemWarning, match="high < low < mid < top"):
        model("y ~ x; y: ordinal", frame)
    fit = model(
        "y ~ x; y: ordinal", frame.astype({"y": pd.CategoricalDtype(["low", "mid", "high", "top"])})
    ).fit()
    assert fit.loglik == pytest.approx(model("grade ~ x; grade: ordinal").fit().loglik)
    assert set(fit.simulate(random_seed=1)["y"]) == set(frame.y)


def test_a_cause_of_zeros_alone_has_an_effect_on_the_mean():
    zeros = model("zip ~ 1; zip[zi] ~ z; zip: zip")
    base, a, b = zeros.fit().coefs()["estimate"]
    p = special.expit(a + b * D.z)
    assert zeros.graph.directed == (("z", "zip"),) and zeros.msep().df == 0
    assert zeros.fit().effects()["total"].item() == pytest.approx(
        -b * np.exp(base) * np.mean(p * (1 - p)), rel=1e-4
    )


@pytest.mark.parametrize("name", [n for n, f in FAMILIES.items() if not f.nominal])
def test_a_familys_density_scores_quantiles_and_moments_agree(name):
    family = FAMILIES[name].suited_to(np.array([1.0, 2, 4, 7]))
    p = {
        "mu": Linked(LINKS[family.links[0]], np.array([0.6])),
        "trials": Linked(LINKS["identity"], np.array([9.0])),
    }
    p |= {
        e.name: Linked(
            LINKS[e.link],
            np.array([0.3 if e.name == "sigma" else -0.8 if e.link == "logit" else 1.2]),
        )
        for e in family.extras
    }
    with np.errstate(all="ignore"):
        y = family.quantile(special.ndtri((np.arange(100_000) + 0.5) / 100_000), p)
        assert y.mean() == pytest.approx(family.mean(p)[0], rel=2e-3)
        assert y.var() == pytest.approx(family.variance(p)[0], rel=0.05)
        low, high = np.quantile(y, [0.5, 0.8], method="lower")[:, None]
        if family.discrete:
            lower, upper = special.ndtr(np.broadcast_arrays(*family.interval(high, p)))
            assert_allclose(
                [np.exp(family.logpdf(high, p)), upper - lower], np.mean(y == high), atol=1e-4
            )
        else:
            mass = integrate.quad(
                lambda x: np.exp(family.logpdf(np.array([x]), p))[0], low[0], high[0]
            )[0]
            assert_allclose([mass, special.ndtr(family.score(high, p))[0]], [0.3, 0.8], atol=1e-4)


def test_a_hurdle_in_a_copula_has_the_mixed_density():
    fit = model("hurdle ~ 1; hurdle: hurdle_gamma; zip ~ 1; hurdle ~~ zip").fit()
    log_mean, shape, zi, r, centre, sigma = fit.parameters()["estimate"][
        ["hurdle ~ 1", "hurdle[shape]", "hurdle[zi]", "hurdle ~~ zip", "zip ~ 1", "zip[sigma]"]
    ]
    gamma, other = stats.gamma(shape, scale=np.exp(log_mean) / shape), (D.zip - centre) / sigma
    z, given = (
        special.ndtri(zi + (1 - zi) * gamma.cdf(D.hurdle)),
        stats.norm(r * other, np.sqrt(1 - r * r)),
    )
    own = np.where(
        D.hurdle > 0,
        (1 - zi) * gamma.pdf(D.hurdle) * given.pdf(z) / stats.norm.pdf(z),
        given.cdf(z),
    )
    (district,) = fit.model._prepared.districts
    found = log_density(district, district.etas(fit._fitted.optima[0].theta), district.observed)
    assert_allclose(found, np.log(own * stats.norm.pdf(other) / sigma), atol=1e-7)


def test_a_users_family(monkeypatch):
    monkeypatch.setitem(FAMILIES, "logistic", FAMILIES["gaussian"])
    del FAMILIES["logistic"]

    @bp.register_family
    class Logistic(bp.Family):
        name, links, extras = "logistic", ("identity",), (bp.Extra("scale"),)

        def logpdf(self, y, p):
            z = (y - p["mu"].value) / p["scale"].value
            return -z - 2 * bp.ops.softplus(-z) - p["scale"].log

        def score(self, y, p):
            return bp.ops.ndtri_exp(-bp.ops.softplus((p["mu"].value - y) / p["scale"].value))

        def quantile(self, z, p):
            return p["mu"].value + p["scale"].value * special.logit(special.ndtr(z))

        def variance(self, p):
            return (np.pi * p["scale"].value) ** 2 / 3

    best = optimize.minimize(
        lambda t: -stats.logistic.logpdf(D.heavy, t[0] + t[1] * D.x, t[2]).sum(), [0, 1, 1]
    )
    assert model("heavy ~ x; heavy: logistic").fit().loglik == pytest.approx(-best.fun)
    assert model("heavy ~ x; heavy: logistic; fan ~ x").fit().chi_square().df == 1
    with pytest.raises(bp.SpecError, match="must define 'links', 'logpdf'"):
        bp.register_family(type("Half", (bp.Family,), {"name": "half"}))
