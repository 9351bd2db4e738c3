"""Hypotheses, means, contrasts and effects through a mediator, against R and closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.questions.arithmetic import read_arithmetic

DATA, R = oracle_data("questions"), oracle_answers("questions")
PATHS = "m ~ x; w ~ x + m; y ~ x + m + w + f"


@pytest.fixture(scope="module")
def fit():
    return bp.Model(PATHS, DATA).fit()


@pytest.mark.parametrize(
    ("case", "text", "by", "at", "tolerance"),
    [
        ("ancova", "y ~ x + g + f", "f", None, 1e-5),
        ("interaction", "y ~ x*f", "f", {"x": 1}, 1e-5),
        ("mixed", "ys ~ x + soil + (1 | site)", "soil", None, 2e-3),
        ("counts", "k ~ f; k: poisson", "f", None, 1e-4),
    ],
)
def test_means_and_contrasts_are_those_of_emmeans(case, text, by, at, tolerance):
    fit, y = bp.Model(text, DATA).fit("reml" if case == "mixed" else "ml"), text.split()[0]
    means, pairs = fit.means(y, by, at=at), fit.contrasts(y, by, at=at)
    assert means.index.tolist() == sorted(set(DATA[by]))
    for name in ("estimate", "se") if case == "counts" else ("estimate", "se", "lower", "upper"):
        assert means[name].tolist() == pytest.approx(R[case]["means"][name], abs=tolerance)
    want = pd.DataFrame(R[case]["contrasts"])
    for ours, theirs in (("estimate", -want.estimate), ("se", want.se), ("lower", -want.upper)):
        assert pairs[ours].tolist() == pytest.approx(theirs.tolist(), abs=tolerance)
    assert pairs["p"].tolist() == pytest.approx(want.p.tolist(), abs=tolerance)


def test_a_mean_count_has_the_interval_of_its_log():
    means = bp.Model("k ~ f; k: poisson", DATA).fit().means("k")
    counts = DATA.groupby("f")["k"]
    lower = counts.mean() * np.exp(-1.96 / np.sqrt(counts.sum()))
    assert means["lower"].tolist() == pytest.approx(lower.tolist(), rel=0.01)


def test_a_mean_averages_over_the_rows_and_the_sites():
    rng = np.random.default_rng(0)
    data = DATA.assign(k=rng.poisson(np.exp(1 + 0.4 * DATA.x + rng.normal(size=12)[DATA.site])))
    fit = bp.Model("k ~ x + g + (1 | site); k: poisson", data).fit()
    b = fit.parameters()["estimate"]
    base = np.exp(b["k ~ 1"] + b["k ~ x"] * data.x + b["sd(k ~ 1 | site)"] ** 2 / 2).mean()
    want = [base, base * np.exp(b["k ~ g[v]"])]
    assert fit.means("k")["estimate"].tolist() == pytest.approx(want, rel=3e-3)


def test_means_undo_a_transformation_and_count_weights():
    data = DATA.assign(p=np.exp(DATA.y / 3), n=1 + (DATA.x > 0))
    weighted = bp.Model("log(p) | weights(n) ~ x + g", data).fit()
    b = weighted.parameters()["estimate"]
    each = np.exp(b["p ~ 1"] + b["p ~ x"] * data.x + b["p[sigma]"] ** 2 / 2)
    assert weighted.means("p")["estimate"]["u"] == pytest.approx(np.average(each, weights=data.n))


def test_a_categorical_response_has_a_mean_for_each_of_its_levels():
    means = bp.Model("f ~ g; f: categorical", DATA).fit().means("f", "g")
    want = pd.crosstab(DATA.g, DATA.f, normalize="index").T.to_numpy().ravel()
    assert means["estimate"].tolist() == pytest.approx(want.tolist(), abs=1e-5)
    assert means["outcome"].tolist()[::2] == ["f[a]", "f[b]", "f[c]", "f[d]"]


@pytest.mark.parametrize("text", ["F =~ x + m + w; y ~ F + f", "y ~ x + f; x: measured(sd=0.5)"])
def test_means_beside_a_hidden_cause_average_to_the_responses_mean(text):
    fit = bp.Model(text, DATA).fit()
    shares = DATA.f.value_counts(normalize=True)
    assert fit.means("y")["estimate"] @ shares == pytest.approx(DATA.y.mean(), abs=1e-4)
    assert bp.average({"a": fit, "b": fit}).plot().axes


def test_the_mean_of_a_date_is_a_date():
    data = DATA.assign(day=pd.Timestamp("2020-05-01") + pd.to_timedelta(DATA.k, "D"))
    found = bp.Model("day ~ g", data).fit().means("day")["estimate"]
    assert (found - data.groupby("g")["day"].mean()).abs().max() < pd.Timedelta(seconds=1)


def test_groups_are_compared_on_the_same_rows():
    fit = bp.Model("y ~ x", DATA, group="g").fit()
    lines = [np.polyfit(own.x, own.y, 1) for _, own in DATA.groupby("g")]
    want = [np.polyval(line, DATA.x.mean()) for line in lines]
    assert fit.means("y", "g")["estimate"].tolist() == pytest.approx(want)
    assert fit.contrasts("y", "g").loc["v - u", "estimate"] == pytest.approx(want[1] - want[0])


def test_letters_are_shared_exactly_by_the_pairs_that_do_not_differ(fit):
    letters, pairs = fit.means("y")["letters"], fit.contrasts("y")
    shared = [bool(set(letters[name[0]]) & set(letters[name[-1]])) for name in pairs.index]
    assert shared == (pairs["p_adjusted"] > 0.05).tolist() and len(set(shared)) == 2


def test_adjustments_can_be_chosen(fit):
    plain, bonferroni = (fit.contrasts("y", adjust=how) for how in ("none", "bonferroni"))
    assert plain.loc["b - a", "p"] == pytest.approx(fit.coefs().loc["y ~ f[b]", "p"])
    assert bonferroni["p"].tolist() == pytest.approx(np.minimum(6 * plain["p"], 1).tolist())


def test_a_level_of_zeros_and_an_empty_cell_are_flagged():
    with pytest.warns(bp.PsemWarning):
        zeros = bp.Model("k ~ f; k: poisson", DATA.assign(k=DATA.k * (DATA.f != "b"))).fit()
        gap = bp.Model("y ~ f*g", DATA[(DATA.f != "b") | (DATA.g != "v")]).fit()
    with pytest.warns(bp.PsemWarning, match="infinite"):
        means, slope = zeros.means("k"), zeros.hypothesis("`k ~ f[b]` - `k ~ f[c]`").iloc[0]
    assert means.loc["b", "estimate"] < 1e-6 < means.loc["b", "upper"] < 1
    assert slope["estimate"] == slope["lower"] == -np.inf and slope["upper"] < 0
    with pytest.warns(bp.PsemWarning, match="cannot be estimated"):
        assert gap.means("y", "f")["estimate"].isna().tolist() == [False, True, False, False]


def test_two_paths_differ_as_by_the_f_test(fit):
    def squares(*columns):
        design = np.column_stack([*columns, pd.get_dummies(DATA.f)]).astype(float)
        return np.linalg.lstsq(design, DATA.y)[1][0]

    free, equal = squares(DATA.x, DATA.m, DATA.w), squares(DATA.x, DATA.m + DATA.w)
    df = len(DATA) - 7
    p = stats.f.sf((equal - free) / free * df, 1, df)
    rows = fit.hypothesis(
        ["`y ~ m` - `y ~ w`", "`y~m` = `y~w`", "`y ~ m` > `y ~ w`", "`y~m` < `y~w`"]
    )
    assert rows["p"].iloc[:2].tolist() == pytest.approx([p, p])
    assert sorted(rows["p"].iloc[2:]) == pytest.approx([p / 2, 1 - p / 2])


def test_one_label_is_its_row_of_the_coefficients():
    fit = bp.Model("ys ~ x + soil + (1 | site)", DATA).fit()
    names = ["estimate", "se", "df", "p", "p_adjusted", "lower", "upper"]
    for label in ("ys ~ x", "ys ~ soil[loam]"):
        found = fit.hypothesis(f"`{label}`")[names].iloc[0].tolist()
        assert found == pytest.approx(fit.coefs().loc[label, names].tolist(), rel=1e-5)
    scaled = fit.hypothesis("`ys ~ x`", standardize="scale")["estimate"].iloc[0]
    assert scaled == pytest.approx(fit.coefs().loc["ys ~ x", "std_estimate"])


def test_products_and_ratios_are_lavaans():
    fit, product = bp.Model("m ~ x; y ~ m + x", DATA).fit(), "`m ~ x` * `y ~ m`"
    found = fit.hypothesis([product, f"{product} / ({product} + `y ~ x`)"])
    assert found["estimate"].tolist() == pytest.approx(R["defined"]["est"], rel=1e-5)
    # lavaan divides its residual variances by n, and least squares by n less 2 or 3.
    assert np.all(np.abs(found["se"] / R["defined"]["se"] - np.sqrt(96 / 93.5)) < 0.003)
    ends = fit.effects("x", "y")[["indirect_lower", "indirect_upper"]].iloc[0].tolist()
    assert found[["lower", "upper"]].iloc[0].tolist() == pytest.approx(ends)


def test_a_path_differs_between_groups_as_by_welch():
    fit = bp.Model("y ~ x", DATA, group="g").fit()
    u, v = (stats.linregress(own.x, own.y) for _, own in DATA.groupby("g"))
    se = np.hypot(u.stderr, v.stderr)
    df = 46 * se**4 / (u.stderr**4 + v.stderr**4)
    found = fit.hypothesis("`y ~ x`[u] - `y ~ x`['v']")[["estimate", "se", "df"]].iloc[0]
    assert found.tolist() == pytest.approx([u.slope - v.slope, se, df], rel=1e-4)
    each = fit.hypothesis("2 * `y ~ x`")["estimate"].droplevel(1).to_dict()
    assert each == pytest.approx({"u": 2 * u.slope, "v": 2 * v.slope})
    with pytest.raises(bp.SpecError, match="no group 'w'"):
        fit.hypothesis("`y ~ x`[w]")


def test_a_bootstrap_answers_from_its_refits(fit):
    refits = fit.bootstrap(60, "rows", random_seed=1, workers=1, progressbar=False)
    names = ["estimate", "p", "lower", "upper"]
    found = refits.hypothesis("`y ~ x`")[names].iloc[0].tolist()
    assert found == pytest.approx(refits.coefs().loc["y ~ x", names].tolist())


@pytest.mark.bayes
def test_a_posterior_answers_from_its_draws(fit):
    post = fit.model.sample(random_seed=1, progressbar=False)
    b = post.coefs()["estimate"]
    found = post.hypothesis("`y ~ m` - `y ~ w`").iloc[0]
    assert found["estimate"] == pytest.approx(b["y ~ m"] - b["y ~ w"])
    for ours, theirs in (
        (own.contrasts("y") for own in (post, fit)),
        (own.means("y") for own in (post, fit)),
    ):
        gaps = (ours[["estimate", "se", "lower"]] - theirs[["estimate", "se", "lower"]]).abs()
        assert (gaps.max(axis=1) < 0.5 * theirs["se"]).all()
    through = (own.effects("x", "y", through="m")["indirect"][0] for own in (post, fit))
    assert abs(np.subtract(*through)) < 0.02
    with pytest.warns(bp.PsemWarning, match="ML fit"):
        assert (
            post.sensitivity("y ~ m").robustness_value == fit.sensitivity("y ~ m").robustness_value
        )


@pytest.mark.parametrize(
    "text",
    ["__import__('os').system('true')", "`y ~ m`.real", "`y ~ m` + _0", "open(`y ~ m`)", "y ~ m",
     "(lambda: `y ~ m`)()", "`y ~ m` # + 1", "`y ~ m` < 1 < 2", "`y ~ m` if 1 else 0", "1 + 1", "",
     "(" * 300 + "`y ~ m`" + ")" * 300, "`y ~ m` * 1" + "0" * 400, "`y ~ m` `y ~ w`",
     "`y ~ m` + 1j", 3],
    ids=range(16),
)  # fmt: skip
def test_only_arithmetic_is_read(fit, text):
    with pytest.raises(bp.SpecError, match="arithmetic of labels"):
        fit.hypothesis(text)


@given(st.text("`ab~ +-*/^()[]<>=.1e_'\\\n\0", max_size=20))
def test_any_text_is_arithmetic_or_refused(text):
    try:
        found = read_arithmetic(text)
    except bp.SpecError as error:
        assert "hypothesis" in str(error)
    else:
        assert np.ndim(found([2.0] * len(found.labels))) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.hypothesis("`y ~ mm`"), "Did you mean 'y ~ m'"),
        (lambda f: f.hypothesis("`y ~ f`[b]"), "inside the backticks"),
        (lambda f: f.hypothesis("`y ~ f[b]`", standardize="scale"), "Only slopes on numbers"),
        (lambda f: f.means("x", "f"), "has no equation"),
        (lambda f: f.means("m", "f"), "does not use 'f'"),
        (lambda f: f.means("y", "x"), "Choose its values"),
        (lambda f: f.means("m"), "with by="),
        (lambda f: f.contrasts("y", adjust="holm"), "Unknown adjust"),
        (lambda f: f.effects("x", "y", through="mm"), "Did you mean 'm'"),
        (lambda f: f.effects("x", "y", through="y"), "cannot be the cause"),
    ],
)
def test_bad_questions_name_their_cause(fit, call, message):
    with pytest.raises(bp.SpecError, match=message):
        call(fit)


@pytest.mark.parametrize("through", ["m", "w", ["m", "w"]])
def test_the_part_through_a_mediator_is_the_sum_of_its_routes(fit, through):
    routes, row = fit.routes("x", "y"), fit.effects("x", "y", through=through).iloc[0]
    passing = routes["route"].str.contains("|".join(through))
    assert row["indirect"] == pytest.approx(routes["estimate"][passing].sum())
    assert row["direct"] + row["indirect"] + row["other"] == pytest.approx(row["total"])
    assert row["total"] == pytest.approx(fit.effects("x", "y")["total"][0])


def test_through_keeps_the_pairs_that_the_mediator_lies_between(fit):
    assert fit.effects(through="w")[["cause", "outcome"]].to_numpy().tolist() == [
        ["x", "y"],
        ["m", "y"],
    ]
    row = fit.effects("x", "w", through="y").iloc[0]
    assert (row["indirect"], row["note"]) == (0, "no route passes y")


def test_under_a_log_link_each_route_has_its_share_of_the_slope():
    fit = bp.Model("m ~ x; w ~ x + m; k ~ x + m + w; k: poisson", DATA).fit()
    b, row = fit.coefs()["estimate"], fit.effects("x", "k", through="m").iloc[0]
    through = b["m ~ x"] * (b["k ~ m"] + b["w ~ m"] * b["k ~ w"])
    total = b["k ~ x"] + b["w ~ x"] * b["k ~ w"] + through
    assert row["indirect"] / row["total"] == pytest.approx(through / total, rel=1e-4)


def test_a_binary_mediator_at_values_of_a_moderator():
    fit = bp.Model("d ~ x*z; d: bernoulli; w ~ x; y ~ d + w", DATA.assign(d=1 * (DATA.m > 0))).fit()
    b = fit.coefs()["estimate"]
    for z in (-1, 1):
        low, slope = b["d ~ 1"] + b["d ~ z"] * z, b["d ~ x"] + b["d ~ x:z"] * z
        rise = fit.effects("x", "y", through="d", values=(0, 2), at={"z": z}).iloc[0]
        want = b["y ~ d"] * (special.expit(low + 2 * slope) - special.expit(low))
        assert rise["indirect"] == pytest.approx(want, rel=0.01)
        assert rise["other"] == pytest.approx(2 * b["w ~ x"] * b["y ~ w"])
        p = special.expit(low + slope * DATA.x)
        found = fit.effects("x", "y", through="d", at={"z": z})["indirect"][0]
        assert found == pytest.approx(b["y ~ d"] * slope * np.mean(p * (1 - p)), rel=1e-3)
