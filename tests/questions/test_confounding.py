"""Sensitivity, against confounders that are built to have the strength that it reports."""

import numpy as np
import pandas as pd
import pytest
from support import oracle_data

import bayes_psem as bp
from bayes_psem.questions.confounding import _Path

DATA = oracle_data("questions")


def left(y, *columns):
    design = np.column_stack([np.ones(len(y)), *columns])
    rest = np.asarray(y - design @ np.linalg.lstsq(design, y)[0])
    return rest / np.linalg.norm(rest)


def adjusted(of_cause, of_outcome):
    """The slope of y on m, beside x and a cause with exactly these partial R²."""
    m, y = left(DATA.m, DATA.x), left(DATA.y, DATA.x, DATA.m)
    rest = np.sqrt(of_outcome) * y + np.sqrt(1 - of_outcome) * left(DATA.z, DATA.x, m, y)
    data = DATA.assign(u=np.sqrt(of_cause) * m + np.sqrt(1 - of_cause) * rest)
    return bp.Model("y ~ m + x + u", data).fit().coefs().loc["y ~ m"]


@pytest.fixture(scope="module")
def found():
    return bp.Model("m ~ x; y ~ m + x", DATA).fit().sensitivity("y ~ m")


def test_a_cause_of_the_robustness_value_explains_the_path_away(found):
    assert adjusted(*[found.robustness_value] * 2)["estimate"] == pytest.approx(0, abs=1e-9)
    assert adjusted(*[found.robustness_value_interval] * 2)["p"] == pytest.approx(0.05)
    assert f"{found.robustness_value:.1%}" in str(found)


def test_the_table_and_the_benchmarks_are_regressions_with_such_causes(found):
    row, names = found.table.iloc[4], ["estimate", "se", "lower", "upper"]
    assert adjusted(*[row.strength] * 2)[names].tolist() == pytest.approx(row[names].tolist())
    like = found.benchmarks.loc["y ~ x"]
    shared = np.corrcoef(DATA.m, DATA.x)[0, 1] ** 2
    assert like.cause_share == pytest.approx(shared / (1 - shared))
    assert adjusted(like.cause_share, like.outcome_share).estimate == pytest.approx(like.estimate)


def test_refits_with_a_fixed_tie_agree_with_the_formula(found):
    fit = bp.Model("y ~ m + x", DATA).fit()
    refitted = _Path(fit._fitted, "y ~ m", 0.95).by_refits()
    assert refitted.robustness_value == pytest.approx(found.robustness_value, abs=5e-4)


def test_a_planted_confounder_of_a_binary_outcome_is_found():
    rng, r = np.random.default_rng(0), -0.4
    x, e = rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 3000).T
    fit = bp.Model(
        "y ~ x; y: bernoulli(link=probit)", pd.DataFrame({"x": x, "y": 1 * (e > 0)})
    ).fit()
    found, b = fit.sensitivity("y ~ x"), fit.coefs().loc["y ~ x", "estimate"]
    assert found.correlation == pytest.approx(abs(b) * x.std() / np.hypot(1, b * x.std()), abs=1e-3)
    assert found.correlation == pytest.approx(-r, abs=0.04)
    assert found.table["estimate"].is_monotonic_increasing and found.table["correlation"].max() == 0
    assert len(found.plot().axes) == 1


def test_where_no_tie_can_be_fitted_the_formula_stands_in_with_a_warning():
    fit = bp.Model("k ~ f; k: poisson", DATA).fit()
    with pytest.warns(bp.PsemWarning, match="only approximate"):
        assert fit.sensitivity("k ~ f[d]").method.endswith("approximate")


def test_a_cause_of_sites_is_judged_on_the_sites():
    data = DATA.assign(rain=DATA.groupby("site")["ys"].transform("first"))
    mixed = bp.Model("ys ~ rain + (1 | site)", data).fit("reml").sensitivity("ys ~ rain")
    sites = bp.Model("ys ~ rain", data.groupby("site")[["ys", "rain"]].mean()).fit()
    want = sites.sensitivity("ys ~ rain").robustness_value
    assert mixed.robustness_value == pytest.approx(want, abs=1e-3)


def test_the_figure_has_the_curve_and_the_contours(found, tmp_path):
    assert len(found.plot(tmp_path / "s.svg").axes) == 2
    assert "like x" in (tmp_path / "s.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("label", "options", "message"),
    [
        ("y ~ mm", {}, "Did you mean"),
        ("y ~ 1", {}, "slope of a mean"),
        ("y[sigma]", {}, "slope of a mean"),
        ("y ~ m", {"group": "g"}, "name the group"),
        ("y ~ m", {"fixed": {"y ~ m": 1}}, "is fixed"),
    ],
)
def test_what_has_no_sensitivity_is_refused(label, options, message):
    with pytest.raises(bp.SpecError, match=message):
        bp.Model("y ~ m", DATA, **options).fit().sensitivity(label)


@pytest.mark.parametrize("cause", ["", "x ~ 1"])
def test_a_tie_beside_an_arrow_is_still_refused_unless_it_is_fixed(cause):
    with pytest.raises(bp.SpecError, match="instrument"):
        bp.Model(f"k ~ x; k: poisson; x ~~ k; {cause}", DATA)
