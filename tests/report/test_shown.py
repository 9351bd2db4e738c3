"""What the summary, figures and report say of scales, joint tests and inestimable coefficients."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from scipy import stats

import bayes_psem as bp
from bayes_psem.cli import main
from bayes_psem.figures import paths
from bayes_psem.figures.diagram.options import Style

MINUS = "\u2212"
TEXT = """
    log(mass) ~ x + soil
    fate ~ log(mass) + z; fate: bernoulli
    seeds ~ z; seeds: poisson
    height ~ x + z; height: lognormal
"""


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    x, z, e1, e2 = rng.normal(size=(4, 120))
    frame = pd.DataFrame({"x": x, "z": z, "soil": ["clay", "peat", "sand"] * 40})
    frame["mass"], frame["height"] = np.exp(0.5 * x + e1), np.exp(0.4 * x + e2)
    frame["fate"] = np.where(np.log(frame["mass"]) + rng.logistic(size=120) > 0, "alive", "dead")
    return frame.assign(seeds=rng.poisson(np.exp(0.4 * z)), block=["n", "s"] * 60)


def flat(text):
    return " ".join(str(text).split())


def words(figure):
    return flat(" ".join(text.get_text() for text in figure.findobj(Text)))


def diagram(result, **options):
    (panel, *_), key = paths.describe_result(result._fitted, Style(**options))
    links = {(link.a, link.b): link for link in panel.links}
    return {box.name: box.note for box in panel.boxes}, links, " ".join(key)


def test_every_output_names_transformations_events_and_references(data, tmp_path, capsys):
    fit = bp.Model(TEXT, data).fit()
    fit.report(tmp_path / "report.html")
    (tmp_path / "model.txt").write_text(TEXT)
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "model.txt"), str(tmp_path / "data.csv")]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8").replace("&#x27;", "'")
    forest = words(fit.plot_coefs(standardize="none"))
    for text in map(flat, (fit.summary(), page, capsys.readouterr().out, forest)):
        assert "mass is transformed: coefficients are for log(mass)." in text
        assert "fate: the event is 'dead', against 'alive'." in text
        assert "seeds: coefficients are on the log scale." in text
        assert "height is lognormal: coefficients are for log(height)." in text
        assert "soil: the reference level is 'clay'." in text
    boxes, _, key = diagram(fit)
    assert boxes["mass"].startswith("fitted as log(mass)\nR²") and "conditional" not in key
    assert (boxes["soil"], boxes["fate"].split("\n")[0]) == ("reference: clay", "event: dead")
    assert diagram(fit, standardize="none")[1]["mass", "fate"].label.endswith("\nlog(mass)")
    assert fit.plot_effect("z", "fate").axes[0].get_ylabel() == "P(fate = dead)"
    record = fit.to_dict()
    assert [row["transformed"] for row in record["responses"]] == ["log(mass)", "", "", ""]
    assert record["reference_levels"] == [{"factor": "soil", "response": "mass", "level": "clay"}]


@pytest.mark.parametrize(
    "code",
    [
        lambda alive: np.where(alive, "alive", "dead"),
        lambda alive: pd.Categorical(np.where(alive, "alive", "dead"), ["dead", "alive"]),
        lambda alive: alive,
        lambda alive: 1 - alive.astype(int),
    ],
)
def test_the_named_event_is_the_one_whose_odds_are_modelled(data, code):
    frame = data.assign(y=code(data["x"] > 0.6))
    fit = bp.Model("y ~ 1; y: bernoulli", frame).fit()
    event = fit.to_dict()["responses"][0]["event"]
    share = np.mean(frame["y"].astype(str).replace({"True": "1", "False": "0"}) == event)
    assert fit.coefs()["estimate"]["y ~ 1"] == pytest.approx(np.log(share / (1 - share)), abs=1e-4)


def test_a_factor_with_no_contrasts_has_no_reference(data):
    assert "reference" not in bp.Model("x ~ 0 + soil", data).fit().summary()


@pytest.mark.parametrize("step", [0.2, 0.7])
def test_a_factors_arrow_follows_its_f_test(step):
    g = np.repeat(["mid", "low", "high"], [4, 30, 30])
    y = step * ((g == "high") - 1.0 * (g == "low")) + np.random.default_rng(3).normal(size=64)
    p = stats.f_oneway(*(y[g == level] for level in set(g))).pvalue
    assert (p > 0.05) == (step < 0.5)
    for order in (["mid", "low", "high"], ["low", "mid", "high"]):
        fit = bp.Model("y ~ g", pd.DataFrame({"y": y, "g": pd.Categorical(g, order)})).fit()
        _, links, key = diagram(fit)
        assert links["g", "y"].uncertain == (p > 0.05) == ("adjusted p > 0.05" in key)
        assert "Joint tests of terms" in fit.summary()
        assert fit.to_dict()["term_tests"][0]["p"] == pytest.approx(p)


@pytest.mark.parametrize("terms", ["x*z", "x + I(x**2) + z + I(z**2)", "s(x) + s(z)"])
@pytest.mark.parametrize("origin", [0, 200])
def test_an_arrow_of_several_terms_follows_their_joint_test(data, terms, origin):
    frame = data.assign(x=data["x"] + origin, z=data["z"] + origin)
    _, links, _ = diagram(bp.Model(f"log(mass) ~ {terms}", frame).fit())
    assert (links["x", "mass"].uncertain, links["z", "mass"].uncertain) == (False, True)


ALIASED = {"estimate": np.nan, "lower": np.nan, "upper": np.nan, "note": "Others determine it."}
ABOVE = {"estimate": np.inf, "lower": 0.75, "upper": np.inf, "note": "It splits the rows."}
BELOW = {"estimate": -np.inf, "lower": -np.inf, "upper": -0.5, "note": "All are zero."}


def with_odd_rows(data, **options):
    """A fit whose tables hold coefficients that are missing or infinite."""
    fit = bp.Model(TEXT, data, **options).fit()
    odd = {"height ~ z": ALIASED, "fate ~ log(mass)": ABOVE, "mass ~ soil[sand]": BELOW}
    odd = {k: row | dict.fromkeys(("se", "df", "p"), np.nan) for k, row in odd.items()}
    found = [
        [row | odd.get(row["label"], {}) for row in own] for own in fit._fitted.parameter_rows(0.95)
    ]
    fit._fitted.parameter_rows = lambda level: found
    return fit


@pytest.mark.parametrize("group", [None, "block"])
def test_inestimable_coefficients_are_shown_with_their_reasons(data, group, tmp_path):
    fit = with_odd_rows(data, group=group)
    assert set(fit.coefs()["note"]) == {"", ALIASED["note"], ABOVE["note"], BELOW["note"]}
    assert set(fit.parameters()["note"]) == set(fit.coefs()["note"])
    summary, forest = flat(fit.summary()), words(fit.plot_coefs(standardize="none"))
    assert max(map(len, fit.summary().splitlines())) <= 80
    assert "mass ~ soil[sand] -inf (1)" in summary and "(1) All are zero." in summary
    assert "fate ~ log(mass) +inf (2)" in summary and "is all values above 0.7500." in summary
    assert "height ~ z not estimable (3)" in summary and "(3) Others determine it." in summary
    for shown in (f"{MINUS}inf (1)", "+inf (2)", "not estimable (3)", "(2) It splits the rows."):
        assert shown in forest
    assert "+inf (1)" in words(fit.plot_coefs())
    for standardize in ("scale", "none"):
        _, links, key = diagram(fit, standardize=standardize, hide=0.01)
        assert (links["z", "height"].label, links["z", "height"].faint) == ("not estimable", True)
        assert links["mass", "fate"].label == "+inf\nlog(mass)"
        assert not links["mass", "fate"].uncertain
        assert links["soil", "mass"].label == "factor \u2021"
        assert "Others determine it." in key and "It splits the rows." in key
    fit.report(tmp_path / "report.html")
    assert "not estimable" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "It splits the rows." in json.dumps(fit.to_dict(), allow_nan=False)


@pytest.mark.parametrize(("value", "dashed"), [(0, True), (0.5, False)])
def test_a_fixed_coefficient_is_no_matter_of_doubt(data, value, dashed):
    fit = bp.Model("log(mass) ~ x*z", data, fixed={"mass ~ z": value}).fit()
    assert diagram(fit)[1]["z", "mass"].uncertain == dashed
