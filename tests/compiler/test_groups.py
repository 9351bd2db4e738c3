"""Multigroup models and constraints, against lavaan and separate fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import EXAMPLES, oracle_answers, oracle_data

import bayes_psem as bp

PATHS = "a ~ x; b ~ z; c ~ a; y ~ b + c"
TIED = PATHS + "; a ~~ b"
CASES = {
    "graphs": (
        {"u": PATHS, "v": "a ~ x; b ~ z; c ~ a + b; y ~ c"},
        {"group": "h", "group_equal": ["c ~ a"]},
    ),
    "equations": (PATHS, {"equal": [("a ~ x", "b ~ z"), ("c ~ a", "y ~ b")]}),
    "both": (PATHS, {"group": "h", "equal": [("a ~ x", "b ~ z")]}),
    "tied": (TIED, {"group": "h"}),
    "tied_in_one": ({"u": TIED, "v": PATHS}, {"group": "h"}),
    "tied_slopes": (TIED, {"group": "h", "group_equal": "slopes"}),
    "tied_all": (
        TIED,
        {"group": "h", "group_equal": ["slopes", "intercepts", "dispersions", "dependence"]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_lavaan(name):
    (text, options), answer = CASES[name], oracle_answers("groups")[name]
    fit = bp.Model(text, oracle_data(), **options).fit()
    found = [fit.loglik, fit.chi_square().statistic, fit.chi_square().df]
    assert_allclose(found, [answer[key] for key in ("loglik", "chisq", "df")], atol=1e-4)
    estimates = fit.coefs()["estimate"]
    if "group" in options:
        estimates.index = [" ".join(key) for key in estimates.index]
    assert estimates[list(answer["estimate"])].to_dict() == pytest.approx(
        answer["estimate"], abs=1e-4
    )


def test_the_papers_table_of_claims():
    shared = "X1 ~ 1; X2 ~ 1; X3 ~ X1 + X2; X4 ~ X3; X5 ~ X3"
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(80, 5)), columns=["X1", "X2", "X3", "X4", "X5"])
    d["g"] = np.repeat([1, 2], 40)
    options = {"group": "g", "group_equal": ["X5 ~ X3", "X5[sigma]"]}
    result = bp.Model({1: shared, 2: shared + " + X4"}, d, **options).msep()
    assert result.groups["df"].tolist() == [12, 10] and result.df == 22
    assert result.statistic == pytest.approx(result.groups["statistic"].sum())
    claims = result.claims.query("a == 'X2' and b == 'X5'")
    assert claims["given"].tolist() == [("X3",), ("X3", "X4")]
    # X5 ~ (c, c) X3 + (0, e) X4 + (z1, z2) X2
    one, two = d.g == 1, d.g == 2
    design = np.column_stack([one, two, d.X3, two * d.X4, one * d.X2, two * d.X2]).astype(float)
    values, (squares,), *_ = np.linalg.lstsq(design, d.X5)
    t = values / np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / 74)
    assert_allclose(claims["p"], 2 * stats.t.sf(abs(t[4:]), 74), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*on the boundary")
def test_the_dormouse_design():
    model = bp.Model(
        (EXAMPLES / "dormouse.txt").read_text(), EXAMPLES / "dormouse.csv", group="sex"
    )
    fit = model.fit()
    table, differences = fit.parameters(), fit.group_differences("bonferroni")
    assert list(differences.index[differences["p_adjusted"] < 0.05]) == ["bred ~ age"]
    assert model.msep().df == 16 and model.msep().p > 0.01
    for key, value in {
        ("male", "mass[sigma]"): 14,
        ("female", "mass[sigma]"): 8,
        ("male", "bred ~ age"): 0.2,
        ("female", "bred ~ age"): 0.8,
        ("female", "onset ~ bred"): 18,
        ("all", "sd(onset ~ 1 | year)"): 5,
    }.items():
        assert abs(table.loc[key, "estimate"] - value) < 3 * table.loc[key, "se"]


def test_groups_that_share_no_level_are_separate_fits():
    frame = oracle_data("mixed").assign(half=lambda d: d.site > "s07")
    text = "a ~ x + (1 | site); count ~ a + (1 | site); count: poisson"
    apart = [bp.Model(text, rows) for _, rows in frame.groupby("half")]
    model = bp.Model(text, frame, group="half")
    assert model.fit().loglik == pytest.approx(sum(m.fit().loglik for m in apart), abs=1e-5)
    assert model.msep().statistic == pytest.approx(sum(m.msep().statistic for m in apart), rel=1e-3)


def test_group_differences_are_likelihood_ratios():
    model = bp.Model("y ~ b + f; b ~ z", oracle_data(), group="h")
    table, free = model.fit().group_differences(), model.fit().loglik
    held = model.update(group_equal=["y ~ f[b]", "y ~ f[c]"]).fit().loglik
    assert table.loc["y ~ f", ["statistic", "df"]].tolist() == pytest.approx(
        [2 * (free - held), 2], abs=1e-6
    )
    assert_allclose(table["p_adjusted"], stats.false_discovery_control(table["p"]))


def test_the_ladder():
    table = bp.Model(TIED, oracle_data(), group="h").ladder()
    answers = oracle_answers("groups")
    assert table["against"].tolist() == ["", "graph", "slopes", "intercepts"]
    assert table["lrt_df"].tolist()[1:] == [5, 4, 5]
    expected = [answers[name]["loglik"] for name in ("tied", "tied_slopes", "tied_all")]
    assert_allclose(table["loglik"].iloc[[0, 1, 3]], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (None, {"group_equal": ["y ~ bb"]}, "Did you mean 'y ~ b'"),
        (None, {"equal": [("y ~ b", "y ~ c")], "fixed": {"y ~ b": 1, "y ~ c": 2}}, "contradict"),
        ("h == 'u' or index < 6", {}, "rows in group 'v'"),
    ],
)
def test_bad_input_is_named(rows, options, words):
    with pytest.raises(bp.PsemError, match=words):
        bp.Model("y ~ b + c + f", oracle_data().query(rows or "n > 0"), group="h", **options)
