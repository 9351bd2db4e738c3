"""R's terms, families, responses and correlations give R's fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import ORACLES, oracle_answers, oracle_data

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
ANSWERS, R_FILE = oracle_answers("parity"), ORACLES / "parity.RData"


@pytest.mark.parametrize("text", ANSWERS["fits"])
def test_a_fit_is_rs(text):
    want, fit = ANSWERS["fits"][text], bp.Model(text, oracle_data("parity"), tree=R_FILE).fit()
    assert fit.loglik == pytest.approx(want["loglik"], abs=2e-3)
    assert_allclose(fit.coefs()["estimate"], want["estimate"], atol=2e-3)


@pytest.mark.parametrize("text", ANSWERS["curves"])
def test_a_smooth_is_mgcvs(text):
    found = bp.Model(text, oracle_data("parity")).fit().predict()["y"]
    want = np.array(ANSWERS["curves"][text])
    assert np.std(found - want) < 0.01 * want.std()


def test_a_surface_is_nearer_to_mgcvs_t2_than_mgcvs_own_te_is():
    found = bp.Model("y ~ te(x, z)", oracle_data("parity")).fit().predict()["y"]
    te, t2 = (np.array(ANSWERS["surfaces"][name]) for name in ("te", "t2"))
    assert np.std(found - t2) < np.std(te - t2)


def test_curves_by_two_factors_keep_their_shared_part():
    d = oracle_data("parity").assign(half=lambda d: np.where(d.site > 4, "u", "v"))
    text, other = "y ~ f + half + s(x, by=f, k=5) + s(x, by=half, k=5)", {"u": "z", "v": "v"}
    first, second = (bp.Model(text, own).fit() for own in (d, d.assign(half=d.half.map(other))))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-3)
    assert len(first.smooths()) == 5


def test_a_relevelled_factor_keeps_its_labels_and_its_test():
    d = oracle_data("parity")
    plain, fit = (bp.Model(f"y ~ {f} * z", d).fit() for f in ("f", "relevel(f, ref='c')"))
    assert {"y ~ f[a]", "y ~ f[b]:z"} <= set(fit.coefs().index)
    assert_allclose(fit.term_tests()["p"], plain.term_tests()["p"])
    assert fit.effects("f", "y")["contrast"].tolist() == ["a - c", "b - c"]


def test_the_effect_of_a_step_is_its_height():
    fit = bp.Model("y ~ I(x > 5)", oracle_data("parity")).fit()
    height = fit.coefs().loc["y ~ I(x > 5)", "estimate"]
    assert fit.effects("x", "y")["total"].item() == pytest.approx(height)


def test_a_categorical_responses_levels_each_have_a_probability_and_an_effect():
    d = oracle_data("parity")
    fit = bp.Model("habitat ~ z; habitat: categorical", d).fit()
    a, b = fit.coefs()["estimate"].to_numpy().reshape(2, 2).T
    odds = np.exp(np.column_stack([0 * d.z, a + np.outer(d.z, b)]))
    p, slopes = odds / odds.sum(axis=1, keepdims=True), np.append(0, b)
    names = [f"habitat[{level}]" for level in ("bog", "heath", "wood")]
    assert_allclose(fit.predict()[names], p, atol=1e-6)
    effects = fit.effects("z", "habitat").set_index("outcome")["total"]
    assert_allclose(
        effects[names], np.mean(p * (slopes - (p @ slopes)[:, None]), axis=0), atol=1e-4
    )
    assert fit.term_tests()["df"].tolist() == [2]


@pytest.mark.parametrize(("level", "end"), [("wood", -np.inf), ("bog", np.inf)])
def test_a_level_that_one_treatment_lacks_is_infinite(level, end):
    d = oracle_data("parity").query(f"not (habitat == '{level}' and f == 'b')")
    fit = bp.Model("habitat ~ f; habitat: categorical", d).fit()
    counts = pd.crosstab(d.f, d.habitat)
    shares = counts.div(counts.sum(axis=1), axis=0).replace(0, 1)
    assert fit.loglik == pytest.approx((counts * np.log(shares)).to_numpy().sum(), abs=1e-5)
    assert fit.coefs().loc["habitat[wood] ~ f[b]", "estimate"] == end
    assert "rule out one of its levels" in fit.summary()


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize(("side", "end"), [("left", -np.inf), ("right", np.inf)])
def test_a_treatment_that_is_censored_throughout_is_infinite(family, side, end):
    d = oracle_data("parity").assign(limit=lambda d: d.limit.where(d.f != "b", side))
    text = f"dose | cens(limit) ~ f + z; dose: {family}"
    fit, rest = bp.Model(text, d).fit(), bp.Model(text, d[d.f != "b"]).fit()
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-5)
    assert_allclose(
        fit.coefs()["estimate"][rest.coefs().index], rest.coefs()["estimate"], atol=1e-4
    )
    row = fit.coefs().loc["dose ~ f[b]"]
    assert row["estimate"] == end and np.isfinite(row["upper" if side == "left" else "lower"])
    assert "is censored in all the rows" in fit.summary()


def test_simulated_values_are_censored_at_the_studys_limits():
    fit = bp.Model("log(dose) | cens(limit) ~ z", oracle_data("parity")).fit()
    drawn = fit.simulate(random_seed=1)
    assert (drawn.dose.min(), drawn.dose.max()) == (0.5, 4)
    assert ((drawn.limit == "left") == (drawn.dose == 0.5)).all()


def test_rows_that_vary_only_by_their_known_errors_give_the_weighted_mean():
    d = oracle_data("parity").assign(s=lambda d: 2 + d.w)
    fit = bp.Model("y | se(s) ~ 1", d).fit()
    row = fit.coefs().loc["y ~ 1"]
    assert row["estimate"] == pytest.approx(np.average(d.y, weights=d.s**-2), abs=1e-4)
    assert row["se"] == pytest.approx(np.sum(d.s**-2) ** -0.5, rel=1e-3)
    assert "known errors" in " ".join(fit.notes)


def test_rs_files_keep_their_types_and_their_trees():
    d = bp.read_data(ORACLES / "parity.rds")
    assert (
        d.f.cat.categories.tolist() == ["b", "a"] and d.s[0] == "é" and d.z.tolist() == [-1, 0, 1]
    )
    assert d.isna().sum().tolist() == [1, 0, 1, 1, 1, 1, 0, 0]
    assert d.day[0] == pd.Timestamp("2020-01-02") and d["row.names"].tolist() == [*"ABC"]
    assert bp.read_data(R_FILE, sheet="kinds").equals(d)
    text = "trait ~ z + phylo(species, model=brownian)"
    with pytest.warns(bp.PsemWarning, match="'traits' is read"):
        model = bp.Model(text, R_FILE)
    assert model.fit().loglik == pytest.approx(ANSWERS["fits"][text]["loglik"], abs=1e-4)


def test_a_file_of_rs_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "d.rds").write_bytes(b"X\n\0\0\0\3\0\4\2\2\0\3\5\0\0\0\0\5UTF")
    with pytest.raises(bp.DataError, match="damaged"):
        bp.read_data(tmp_path / "d.rds")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y | se(z) ~ x", r"se\(z\) is -.* in rows .* 0 or more"),
        ("y | precision(z) ~ x", "A precision is above 0"),
        ("y | cens(f) ~ x", "'f' is 'a' in rows 1, 4.* Write left"),
        ("count | precision(w) ~ x; count: poisson", "offset"),
        ("cover ~ x; cover: beta", "zero_inflated_beta or ordered_beta"),
        ("catch ~ x; catch: gamma", "tweedie or hurdle_gamma"),
        ("habitat ~ x; y ~ x; habitat: categorical; y ~~ habitat", "have no order"),
        ("y ~ relevel(f, ref='d')", "'f' has no level 'd'"),
        ("y ~ I(f == 'B')", "no level 'B'.*'b'"),
        ("y ~ x > 5", r"inside I\(\)"),
        ("y ~ s(x, z)", r"te\(x, z\)"),
        ("y ~ arma(year | site)", "Give an order"),
        ("y ~ arma(x | site, p=1)", "whole steps"),
        ("y ~ spatial(lon, lat, kernel=cubic)", "No kernel 'cubic'"),
        ("y ~ spatial(lat, lon, distance=great_circle)", "longitude and then latitude"),
        ("y ~ sar(species)", "needs neighbours="),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(bp.PsemError, match=message):
        bp.Model(text, oracle_data("parity"))
