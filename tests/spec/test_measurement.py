"""Text for latents, composites and known errors, and what is refused."""

import numpy as np
import pytest
from latent_support import plants, with_gaps
from matplotlib.text import Text

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
D, V = plants(), "vigour =~ height + leaves + roots\n"
WHOLE = f"""{V} defence =~ spines + log(error) + wax; place <~ rain + soil
mass ~ vigour + place + tannin; tannin: measured(sd=0.3)"""


def test_a_model_prints_back_as_itself():
    model = bp.Model(WHOLE, D)
    for again in (bp.Model(model.graph.text, D), model.update("")):
        assert again.fit().loglik == pytest.approx(model.fit().loglik)
    assert {"vigour", "defence"} in map(set, model.graph.bidirected)


def test_update_replaces_a_latents_indicators():
    model = bp.Model(V, D).update("vigour =~ leaves + height + mass")
    assert model.fit().coefs().estimate["leaves ~ vigour"] == 1
    assert "roots" not in model.graph.nodes


def test_lavaans_layout_is_read():
    pasted = """
    ! measurement
    vigour =~ height + leaves
              + roots
    defence =~ spines + tannin
    defence =~ wax
    mass + defence ~ vigour
    mass ~ soil
    mass ~~ mass
    leaves + roots ~~ wax
    """
    plain = (
        V + "defence =~ spines + tannin + wax; mass ~ vigour + soil; "
        "defence ~ vigour; wax ~~ leaves + roots"
    )
    assert bp.Model(pasted, D).fit().loglik == pytest.approx(bp.Model(plain, D).fit().loglik)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("F =~ 1*height + leaves + roots", "first loading is 1 already"),
        ("F =~ height + 0.5*leaves + roots", r"fixed=\{'leaves ~ F': 0.5\}"),
        ("F =~ NA*height + leaves + roots", "std_estimate"),
        ("F =~ height + a*leaves + a*roots", r"equal=\[\('leaves ~ F'"),
        ("C <~ 1*rain + soil; mass ~ C", "first weight is 1 already"),
        ("mass ~ 0.5*rain", r"fixed=\{'mass ~ rain': 0.5\}"),
        ("mass ~ b1*rain", "No column 'b1'.*called 'mass ~ rain'"),
        ("mass ~ c(b1, b2)*rain", "group_equal"),
        (V + "vigour ~~ 1*vigour", r"vigour\[sigma\]"),
        (V + "leaves ~~ 0*roots", r"fixed=\{'leaves ~~ roots': 0\}"),
        ("mass ~ rain; ab := a*b", r"fit.effects\(\)"),
    ],
)
def test_lavaans_modifiers_get_our_spelling(text, words):
    with pytest.raises(bp.PsemError, match=words):
        bp.Model(text, D)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("F =~ height; mass ~ F", r"not identified.*height\[sigma\].*height: measured\(sd="),
        ("F =~ height + leaves", r"'leaves ~ F'.*F =~ height \+ b \+ c"),
        ("F =~ flowered; flowered: bernoulli; F ~ rain", "not identified"),
        (V + "leaves ~~ roots", "Remove leaves ~~ roots"),
        ("C <~ rain + soil; mass ~ rain", "'C ~ soil'.*y ~ C"),
        ("C <~ rain + soil; mass ~ C + soil", "reach only through it: mass ~ C"),
        ("height ~ rain; mass ~ height + rain; height ~~ mass", "'mass ~ height'.*height ~ z"),
        ("mass ~ height; height ~~ mass", "instrument"),
    ],
)
def test_what_is_not_identified_is_refused_with_a_cure(text, words):
    with pytest.raises(bp.SpecError, match=words):
        bp.Model(text, D)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("F =~ height + leaves; F ~ rain", {}),
        ("F =~ height + leaves", {"fixed": {"leaves ~ F": 1}}),
        ("F =~ height; mass ~ F", {"fixed": {"height[sigma]": 0.6}}),
        ("F =~ seeds; seeds: poisson; F ~ rain", {}),
    ],
)
def test_few_indicators_can_be_enough(text, options):
    table = bp.Model(text, D, **options).fit().parameters()
    assert (table.se[table.free] > 0).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("mass ~ height; height: measured(sd=5)", "at or above the sd of 'height'"),
        ("mass ~ height; height: measured(sd=0)", "above 0"),
        ("mass ~ height; height: measured(sd=soil)", "above 0.*rows"),
        ("mass ~ height; height: measured", r"measured\(sd=0.8\)"),
        ("mass ~ side; side: measured(sd=0.1)", "continuous"),
        ("mass ~ rain; height: measured(sd=0.1)", "in no equation"),
        ("mass =~ height + leaves + roots", "have a column 'mass'"),
        ("F =~ height + leafs + roots", "Did you mean 'leaves'"),
        (V + "vigour: poisson", "no family"),
        (V + "mass ~ s(vigour)", r"vigour \+ I\(vigour\^2\)"),
        (V + "mass ~ vigour + (vigour | site)", "random slope"),
        (V + "height ~ ar1(rain)", "correlated among rows"),
        (V + "vigour ~ height", "loop|cycle"),
        ("C <~ rain + soil; mass ~ I(C^2)", "ordinary term"),
        ("C <~ rain + soil; mass ~ C; C ~~ wax", "no error"),
        ("C <~ rain + (1 | site); mass ~ C", "plain terms"),
    ],
)
def test_bad_measurement_is_refused_with_its_cause(text, words):
    with pytest.raises(bp.PsemError, match=words):
        bp.Model(text, D)


def test_full_information_counts_the_rows_that_lack_a_given_variable():
    data = with_gaps(D, ["rain", "height"])
    with pytest.warns(bp.PsemWarning, match=f"{data.rain.isna().sum()} of 200 rows were dropped"):
        model = bp.Model("height ~ rain; mass ~ height", data, missing="fiml")
    assert model.fit().n_obs == data.rain.notna().sum()
    assert (
        np.isnan(model.fit().residuals().height).sum()
        == data.dropna(subset="rain").height.isna().sum()
    )


def test_the_diagram_has_ovals_and_hexagons_and_can_hide_indicators():
    fit = bp.Model(WHOLE, D).fit()
    shown, hidden = (
        " ".join(t.get_text() for t in fit.plot(indicators=k).findobj(Text)) for k in (True, False)
    )
    assert "leaves" in shown
    assert "leaves" not in hidden
    assert all(words in hidden for words in ("Oval: latent", "Hexagon: composite", "error sd: 0.3"))
    assert "recorded" not in shown
    assert "not estimable" not in shown


@pytest.mark.parametrize(
    ("text", "best"),
    [("F =~ soil + height + leaves + roots", "height"), ("C <~ error + rain; height ~ C", "rain")],
)
def test_a_weak_first_indicator_or_part_is_reported(text, best):
    with pytest.warns(bp.PsemWarning, match=f"Put '{best}' first"):
        bp.Model(text, D).fit()
