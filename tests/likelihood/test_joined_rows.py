"""Neighbours, the globe, and `~~` between correlated rows, against dense matrices."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.assess.goodness.chi_square import chi_square
from bayes_psem.bayes.pointwise import log_likelihood_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
D = oracle_data("parity").head(60).assign(id=range(60))
X = np.column_stack([np.ones(60), D.z])
APART = np.hypot(*(D[c].to_numpy()[:, None] - D[c].to_numpy() for c in ("lon", "lat")))
NEAR = np.argsort(APART, axis=1)[:, 1:4]
LINKS = pd.DataFrame({"from": np.repeat(range(60), 3), "to": NEAR.ravel()})
WEIGHTS = np.eye(60)[NEAR].mean(axis=1)
SAME_SITE = 1.0 * (D.site.to_numpy()[:, None] == D.site.to_numpy())


def estimates(text, data=D, **options):
    fit = bp.Model(text, data, **options).fit()
    return fit, fit.parameters()["estimate"]


def line(at, node):
    return X @ at[[f"{node} ~ 1", f"{node} ~ z"]].to_numpy()


def joined_normal(at):
    """`wave` is a series in each site, and `patch` is spatial, each with a site effect."""
    series = at["wave[rho]"] ** abs(D.year.to_numpy()[:, None] - D.year.to_numpy()) * SAME_SITE
    space = (1 - at["patch[nugget]"]) * np.exp(-APART / at["patch[range]"])
    np.fill_diagonal(space, 1)
    root = linalg.block_diag(
        at["wave[sigma]"] * np.linalg.cholesky(series), at["patch[sigma]"] * linalg.sqrtm(space)
    )
    r = at["wave ~~ patch"]
    sites = np.diag([at.get(f"sd({node} ~ 1 | site)", 0) ** 2 for node in ("wave", "patch")])
    covariance = root @ np.kron([[1, r], [r, 1]], np.eye(60)) @ root.T + np.kron(sites, SAME_SITE)
    return np.append(D.wave - line(at, "wave"), D.patch - line(at, "patch")), covariance


JOINED = "wave ~ z + ar1(year | site){0}; patch ~ z + spatial(lon, lat){0}; wave ~~ patch"


@pytest.mark.parametrize("random", ["", " + (1 | site)"])
def test_joined_rows_have_the_dense_normals_likelihood_and_peak(random):
    fit, at = estimates(JOINED.format(random))

    def height(at):
        left, covariance = joined_normal(at)
        return stats.multivariate_normal(cov=covariance).logpdf(left)

    assert fit.loglik == pytest.approx(height(at), abs=1e-6)
    for name in at.index[(at.abs() > 1e-3)]:
        assert (
            max(height(at.mask(at.index == name, at[name] * k)) for k in (0.98, 1.02)) < fit.loglik
        )
    shuffled = bp.Model(JOINED.format(random), D.sample(frac=1, random_state=0)).fit()
    assert shuffled.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_a_nugget_near_zero_beside_a_dependent_error_has_the_lone_equations_errors():
    rng = np.random.default_rng(3)
    places = rng.uniform(0, 100, (50, 2))
    places = np.vstack([places, places[:15] + rng.normal(0, 0.01, (15, 2))])
    kernel = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 3000) + 2e-5 * np.eye(65)
    y, other = np.linalg.cholesky(kernel) @ rng.normal(size=65), rng.normal(size=65)
    data, text = {"e": places[:, 0], "n": places[:, 1], "y": y, "b": other}, "y ~ spatial(e, n)"
    alone = bp.Model(text, data).fit().parameters().filter(like="y[", axis=0)
    joined = bp.Model(f"{text}; b ~ 1; y ~~ b", data, fixed={"y ~~ b": 1e-9}).fit().parameters()
    assert 0 < alone.estimate["y[nugget]"] < 0.01
    for column in ("estimate", "se"):
        assert_allclose(joined[column][alone.index], alone[column], rtol=5e-4)


def test_equal_rows_at_one_place_are_named_as_the_cause_of_a_failure():
    twice = D.iloc[[*range(60), 4, 9, 20]]
    with pytest.raises(bp.FitError, match="no peak, because rows at one place.*rows 5, 61"):
        bp.Model("patch ~ z + spatial(lon, lat)", twice).fit()


def test_the_saturated_model_takes_arrows_between_a_kernel_and_a_large_field():
    data = oracle_data("parity").head(70).assign(seen=lambda d: np.arange(70) % 5)
    text = "patch ~ z + spatial(lon, lat); seen ~ z + spatial(lon, lat); seen: poisson"
    fit = bp.Model(text, data).fit()._fitted
    test = chi_square(fit.problem, fit.optima, correct=False)[0]
    assert test.saturated == "directed" and "correlated effects of 'seen'" in test.notes[0]


def test_a_joined_row_is_predicted_from_all_the_others():
    fit, at = estimates(JOINED.format(""))
    left, covariance = joined_normal(at)
    precision, want = np.linalg.inv(covariance), []
    for own in ([i, i + 60] for i in range(60)):
        spread = np.linalg.inv(precision[np.ix_(own, own)])
        want.append(stats.multivariate_normal(cov=spread).logpdf(spread @ precision[own] @ left))
    assert_allclose(log_likelihood_at(fit._fitted.points[0], np.arange(60))[0], want, atol=1e-5)


def test_the_saturated_model_joins_correlated_rows():
    text = "wave ~ z + ar1(year | site); count ~ z + (1 | site); count: negative_binomial"
    apart, joined = (bp.Model(text + tie, D).fit() for tie in ("", "; wave ~~ count"))
    test = apart.chi_square(progressbar=False)
    assert (test.saturated, test.df) == ("copula", 1)
    assert test.statistic == pytest.approx(2 * (joined.loglik - apart.loglik), abs=1e-4)


@pytest.mark.parametrize("kind", ["error", "lag"])
def test_neighbours_give_the_dense_normals_likelihood_and_effects(kind):
    fit, at = estimates(f"patch ~ z + sar(id, type={kind})", neighbours=LINKS)
    spill = np.linalg.inv(np.eye(60) - at["patch[rho]"] * WEIGHTS)
    mean = spill @ line(at, "patch") if kind == "lag" else line(at, "patch")
    normal = stats.multivariate_normal(mean, at["patch[sigma]"] ** 2 * spill @ spill.T)
    assert fit.loglik == pytest.approx(normal.logpdf(D.patch), abs=1e-8)
    assert_allclose(fit.predict()["patch"], mean, atol=1e-8)
    impact = at["patch ~ z"] * (spill.sum() / 60 if kind == "lag" else 1)
    assert fit.effects("z", "patch")["total"].item() == pytest.approx(impact)


def test_neighbours_come_as_libpysal_holds_them_and_are_saved(tmp_path):
    given = SimpleNamespace(
        neighbors=dict(enumerate(NEAR)), weights=dict.fromkeys(range(60), [2] * 3)
    )
    fit = bp.Model("patch ~ z + sar(id)", D, neighbours=given).fit()
    fit.save(tmp_path / "fit")
    want = estimates("patch ~ z + sar(id)", neighbours=LINKS)[0].loglik
    assert bp.load(tmp_path / "fit").model.fit().loglik == pytest.approx(want)


def test_distances_on_the_globe_cross_the_date_line():
    wrapped = D.assign(lon=(D.lon + 180) % 360 - 180)
    text = "patch ~ z + spatial(lon, lat, kernel=matern, distance=great_circle)"
    fit, at = estimates(text, wrapped)
    lon, lat = np.radians([D.lon, D.lat])
    ends = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x = np.sqrt(3) * 6371 * np.arccos(np.minimum(ends.T @ ends, 1)) / at["patch[range]"]
    shared = (1 - at["patch[nugget]"]) * (1 + x) * np.exp(-x) + at["patch[nugget]"] * np.eye(60)
    normal = stats.multivariate_normal(line(at, "patch"), at["patch[sigma]"] ** 2 * shared)
    assert fit.loglik == pytest.approx(normal.logpdf(D.patch), abs=1e-5)


def test_a_tree_may_have_tips_of_length_zero():
    tree, d = "((a:0,b:0):1,(c:0.5,d:0.5):0.5,e:1,f:1);", D.head(6).assign(species=[*"abcdef"])
    held = bp.Model("y ~ phylo(species)", d, tree=tree, fixed={"y[lambda]": 0}).fit()
    assert held.loglik == pytest.approx(bp.Model("y ~ 1", d).fit().loglik)
    for model in ("brownian", "ou"):
        with pytest.raises(bp.DataError, match=r"rows 1, 2 share a place or tip \('a', 'b'\)"):
            bp.Model(f"y ~ phylo(species, model={model})", d, tree=tree)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ sar(id)", {"neighbours": LINKS.replace({"to": {7: 77}})}, "'77', which no row has"),
        ("y ~ sar(id)", {"neighbours": LINKS[3:]}, "'0' in 'id' has no neighbour"),
        ("y ~ spatial(year)", {"fixed": {"y[nugget]": 0}}, "share a place.*Average"),
        ("count ~ sar(id, type=lag); count: poisson", {"neighbours": LINKS}, "type=error"),
    ],
)
def test_a_mistake_is_named(text, options, message):
    with pytest.raises(bp.PsemError, match=message):
        bp.Model(text, D, **options)
