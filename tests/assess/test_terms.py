"""Joint tests of terms and arrows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import term_hypotheses
from bayes_psem.draws import Draws

ANSWERS = oracle_answers("terms")
NUMBERS = ["statistic", "df", "p"]


@pytest.fixture(scope="module")
def data():
    return oracle_data()


def assert_as_in_r(table, answers, rel):
    found = {label.split(" ~ ")[1]: row for label, row in table.iterrows()}
    assert found.keys() == answers.keys()
    for term, answer in answers.items():
        expected = [np.nan if answer[name] is None else answer[name] for name in NUMBERS]
        assert list(found[term][NUMBERS]) == pytest.approx(expected, rel=rel, nan_ok=True), term


def relevelled(frame, **orders):
    return frame.assign(**{k: pd.Categorical(frame[k], list(v)) for k, v in orders.items()})


def squares(frame, *columns):
    design = np.column_stack([np.ones(len(frame)), *columns]).astype(float)
    left = frame["a"] - design @ np.linalg.lstsq(design, frame["a"], rcond=None)[0]
    return left @ left


@pytest.mark.parametrize("text", [text for text in ANSWERS if "~" in text])
def test_terms_agree_with_car(data, text):
    assert_as_in_r(bp.Model(text, data).fit().term_tests(), ANSWERS[text], 1e-4)


def test_mixed_terms_agree_with_lmertest():
    table = bp.Model("a ~ f + year + x + (1 | site)", oracle_data("mixed")).fit().term_tests()
    for term, answer in ANSWERS["satterthwaite"].items():
        row = table.loc[f"a ~ {term}"]
        assert list(row[["statistic", "df"]]) == pytest.approx(
            [answer["statistic"], answer["df"]], rel=1e-4
        )
        assert row["df_residual"] == pytest.approx(answer["df_residual"], rel=0.01)


def test_mixed_interactions_agree_with_car():
    table = bp.Model("a ~ f*year + x + (1 | site)", oracle_data("mixed")).fit().term_tests()
    expected = {f"a ~ {k}": row["statistic"] for k, row in ANSWERS["mixed interaction"].items()}
    assert dict(table["statistic"] * table["df"]) == pytest.approx(expected, rel=1e-4)


def aliased_tests(text, frame):
    with pytest.warns(bp.PsemWarning, match="cannot be estimated"):
        return bp.Model(text, frame).fit().term_tests()


@pytest.mark.parametrize("order", ["abc", "cab", "bca"])
def test_aliased_columns_drop_out_whichever_they_are(data, order):
    holed = relevelled(data.query("not (f == 'a' and h == 'u')"), f=order)
    assert_as_in_r(aliased_tests("a ~ f*h + x", holed), ANSWERS["empty cell"], 1e-4)
    nested = relevelled(data.assign(g=data["f"] + data["h"]), f=order)
    table = aliased_tests("a ~ f + g + x", nested)
    assert_as_in_r(table, ANSWERS["nested"], 1e-4)
    assert "cannot tell it apart" in table["note"]["a ~ f"]


@pytest.mark.parametrize("by", ["term", "arrow"])
@pytest.mark.parametrize(
    "text",
    [
        "a ~ f*h*x + x:z + z",
        "a ~ x + I(x**2) + I(x**3) + z + I(x*z)",
        "a ~ poly(x, 2) + z + x:z",
        "a ~ 0 + f + h",
        "a ~ f:h + f/x",
        "a ~ f*x; a[sigma] ~ f",
        "count ~ f*x; count: poisson; a ~ f*z; a ~~ count",
        "a ~ s(x, k=5) + f + z + x:z",
    ],
)
def test_no_test_depends_on_an_origin_or_a_reference(data, text, by):
    moved = relevelled(data.assign(x=3 * data["x"] + 50, z=7 - data["z"]), f="cab", h="vu")
    one, two = (bp.Model(text, frame).fit().term_tests(by) for frame in (data, moved))
    assert one["statistic"].notna().all()
    pd.testing.assert_frame_equal(one[NUMBERS[:2]], two[NUMBERS[:2]], rtol=2e-3)


def test_a_power_contains_its_variable(data):
    x, table = data["x"], bp.Model("a ~ x + I(x**2)", data).fit().term_tests()
    expected = (squares(data) - squares(data, x)) / (squares(data, x, x**2) / (len(data) - 3))
    assert table["statistic"]["a ~ x"] == pytest.approx(expected)


@pytest.mark.parametrize("text", ["a ~ f*x", "a ~ f/x", "a ~ 0 + f + f:x"])
def test_an_arrow_is_tested_against_the_equation_without_its_cause(data, text):
    levels, x = pd.get_dummies(data["f"]), data["x"]
    full, df = squares(data, levels, levels.mul(x, axis=0)), len(data) - 6
    table = bp.Model(text, data).fit().term_tests("arrow")
    for label, null, k in (("f -> a", squares(data, x), 4), ("x -> a", squares(data, levels), 3)):
        f = (null - full) / k / (full / df)
        assert list(table.loc[label, NUMBERS]) == pytest.approx([f, k, stats.f.sf(f, k, df)])


@pytest.mark.filterwarnings("ignore:REML applies")
@pytest.mark.parametrize("method", ["ml", "reml", "map"])
def test_a_lone_coefficient_keeps_its_own_test(method):
    fit = bp.Model("a ~ x + z + (1 | site); count ~ a; count: poisson", oracle_data("mixed"))
    fit = fit.fit(method)
    table = fit.term_tests()
    assert list(table["test"])[-1] == "Wald chi2"
    assert list(table["p"]) == pytest.approx(list(fit.coefs()["p"][table.index]))


def test_a_smooth_has_the_test_that_smooths_gives(data):
    fit = bp.Model("a ~ s(x) + f; count ~ s(z); count: poisson", data).fit()
    smooths = fit.smooths()
    assert list(fit.term_tests()["p"][smooths.index]) == pytest.approx(list(smooths["p"]))


def test_groups_have_their_own_tests_unless_they_share_the_term(data):
    table = bp.Model("a ~ f*x", data, group="h").fit().term_tests()
    for level, rows in data.groupby("h"):
        alone, names = bp.Model("a ~ f*x", rows).fit().term_tests(), [*NUMBERS, "df_residual"]
        pd.testing.assert_frame_equal(table.loc[level][names], alone[names], rtol=1e-3)
    shared = bp.Model("a ~ f + x", data, group="h", group_equal=["slopes", "dispersions"]).fit()
    pooled = bp.Model("a ~ f + x + h", data).fit().term_tests().loc["a ~ f", NUMBERS]
    for level in "uv":
        found = shared.term_tests().loc[(level, "a ~ f"), NUMBERS]
        assert list(found) == pytest.approx(list(pooled), rel=1e-3)


def test_constraints_lower_the_df(data):
    merged = bp.Model("a ~ f + x", data.replace({"f": {"c": "b"}})).fit().term_tests()
    equal = bp.Model("a ~ f + x", data, equal=[("a ~ f[b]", "a ~ f[c]")]).fit().term_tests()
    pd.testing.assert_frame_equal(equal[NUMBERS], merged[NUMBERS], rtol=1e-3)
    fit = bp.Model("a ~ f + x", data, fixed={"a ~ f[b]": 0.3, "a ~ x": 1}).fit()
    table = fit.term_tests()
    assert list(table["df"]) == [1, 0] and all("fixed" in note for note in table["note"])
    assert list(table["p"]) == pytest.approx([fit.coefs()["p"]["a ~ f[c]"], np.nan], nan_ok=True)


def test_a_bootstrap_tests_by_its_refits(data):
    frame = data.assign(a=data["z"] + 0.1 * data["x"])
    fits = [bp.Model("a ~ f + x", rows).fit() for rows in (frame, relevelled(frame, f="cab"))]
    one, two = (fit.bootstrap(400, random_seed=1, workers=1, progressbar=False) for fit in fits)
    table = one.term_tests()
    assert set(table["test"]) == {"bootstrap"}
    assert table["p"]["a ~ x"] == pytest.approx(one.coefs()["p"]["a ~ x"])
    assert table["p"]["a ~ f"] == pytest.approx(fits[0].term_tests()["p"]["a ~ f"], abs=0.08)
    pd.testing.assert_frame_equal(table, two.term_tests())
    few = fits[0].bootstrap(3, random_seed=1, workers=1, progressbar=False).term_tests()
    assert np.isnan(few["p"]["a ~ f"]) and "too few" in few["note"]["a ~ f"]


def test_a_normal_posterior_gives_the_chi_square_test(data):
    fit = bp.Model("bin ~ f*h + z; bin: bernoulli", data).fit()
    (optimum,), table = fit._fitted.optima, fit.term_tests()
    z = np.random.default_rng(0).normal(size=(40_000, optimum.root.shape[1]))
    draws = Draws(optimum.district, optimum.theta + z @ optimum.root.T, [])
    for hypothesis in term_hypotheses(fit._fitted.problem, optimum.district):
        found = term_tests.posterior_test(draws, hypothesis)
        assert found["p"] == pytest.approx(table["p"][hypothesis.label], abs=0.015)


def test_a_model_with_no_terms_has_an_empty_table(data):
    fit = bp.Model("a ~ 1", data).fit()
    assert fit.term_tests().empty and "p_adjusted" in fit.term_tests("arrow")
    with pytest.raises(bp.SpecError, match="Unknown by 'path'"):
        fit.term_tests("path")


def test_each_label_of_the_groups_differences_can_be_held_equal():
    rng = np.random.default_rng(0)
    data = {"f": rng.choice(["a", "b", "c [x]"], 120), "h": np.arange(120) % 2}
    data |= dict(zip("xzy", rng.normal(size=(3, 120)), strict=True))
    model = bp.Model("y ~ f * x + poly(z, 2)", data, group="h")
    free = model.fit()
    differences = free.group_differences()
    assert len(differences) == 4
    for label, row in differences.iterrows():
        held = model.update(group_equal=[label]).fit()
        assert free.n_params - held.n_params == row["df"]
        assert 2 * (free.loglik - held.loglik) == pytest.approx(row["statistic"], abs=1e-5)
