"""`nl()` against SciPy's least squares, equivalent linear models and simulation."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import EXAMPLES, oracle_data

import bayes_psem as bp
from bayes_psem.assess.independence import regressions

CURVES = {
    "a * x / (b + x)": (lambda x, a, b: a * x / (b + x), (900, 40)),
    "a * x * exp(-b * x)": (lambda x, a, b: a * x * np.exp(-b * x), (30, 0.02)),
    "a * x^b": (lambda x, a, b: a * x**b, (3, 1.2)),
    "a / (1 + exp((b - x) / c))": (lambda x, a, b, c: a / (1 + np.exp((b - x) / c)), (700, 90, 15)),
}


def curved(expression):
    rng, (function, truth) = np.random.default_rng(1), CURVES[expression]
    x, z = rng.uniform(1, 200, 80), rng.normal(size=80)
    return pd.DataFrame({"x": x, "z": z, "y": function(x, *truth) + rng.normal(0, 30, 80)})


@pytest.mark.parametrize("expression", CURVES)
def test_starts_are_found_and_the_fit_is_scipys(expression):
    frame, (function, truth) = curved(expression), CURVES[expression]
    values, covariance = optimize.curve_fit(function, frame.x, frame.y, truth)
    table = bp.Model(f"y ~ nl({expression})", frame).fit().coefs()
    assert_allclose(table["estimate"], values, rtol=1e-4)
    assert_allclose(table["se"], np.sqrt(covariance.diagonal()), rtol=0.05)


@pytest.mark.parametrize(
    ("node", "family", "inverse"),
    [
        ("pos", "gamma", "exp"),
        ("over", "nb", "exp"),
        ("prop", "beta", "expit"),
        ("bin", "binary", "expit"),
    ],
)
def test_a_curve_can_stand_for_a_link_with_random_effects(node, family, inverse):
    curve = f"{node} ~ nl({inverse}(p + q * x)); {node}[p] ~ z + (1 | site); {node}: {family}"
    line = f"{node} ~ x + z + (1 | site); {node}: {family}"
    one, two = (bp.Model(text, oracle_data("mixed")).fit() for text in (curve, line))
    assert one.loglik == pytest.approx(two.loglik, abs=1e-4)


@pytest.mark.parametrize("expression", ["a * x^b", "a * x / (b + x)"])
def test_default_priors_do_not_depend_on_units(expression):
    frame = curved(expression)[:12]
    fits = [
        bp.Model(f"y ~ nl({expression})", frame.assign(x=frame.x * k, y=frame.y * k)).fit("map")
        for k in (1, 1000)
    ]
    assert fits[0].loglik - fits[1].loglik == pytest.approx(12 * np.log(1000), abs=1e-3)


def test_claims_keep_the_curve():
    frame = curved("a * x / (b + x)")
    values, covariance = optimize.curve_fit(
        lambda _, a, b, c: a * frame.x / (b + frame.x) + c * (frame.z - frame.z.mean()),
        frame.x, frame.y, (900, 40, 0),
    )  # fmt: skip
    expected = 2 * stats.t.sf(abs(values[2]) / np.sqrt(covariance[2, 2]), 77)
    model = bp.Model("x ~ z; y ~ nl(a * x / (b + x))", frame)
    assert model.msep().p == pytest.approx(expected, rel=0.01)


def test_the_score_test_is_the_f_test_for_a_line():
    model = bp.Model("a ~ f; y ~ nl(p + q * a)", oracle_data())
    wide = regressions.widened(model._prepared.problem, "y", {None: ["f"]})
    district = regressions._compile(wide)
    outcome, index = regressions.ClaimTest("y", "f", ""), regressions._tested(district, "f", None)
    found = regressions._score(outcome, regressions._own_equation(district), index)
    assert np.exp(found.log_p) == pytest.approx(bp.Model("a ~ f; y ~ a", oracle_data()).msep().p)


def test_bad_curves_are_named():
    frame = oracle_data()
    with pytest.raises(bp.FitError, match="cannot identify 'y ~ p', 'y ~ q'"):
        bp.Model("y ~ nl(p * q * x)", frame).fit()
    with pytest.raises(bp.FitError, match="'pos'.*range"):
        bp.Model("pos ~ nl(p * x); pos: gamma", frame).fit()
    with pytest.warns(bp.PsemWarning, match="Did you mean 'effort'"):
        bp.Model("y ~ nl(p * x + efort)", frame)


def test_the_food_web_is_recovered():
    make = runpy.run_path(str(EXAMPLES / "make_data.py"))["food_web"]
    # The carnivores' two nearly constant powers take some 20,000 rows to tell apart.
    text, fixed = (
        (EXAMPLES / "food_web.txt").read_text(),
        {"carnivores ~ b": 0.13, "carnivores ~ d": 0.28},
    )
    model = bp.Model(text, make(np.random.default_rng(2), 3000), fixed=fixed)
    truth = {"diversity ~ 1": 2.42, "plants[shape]": 57.57, "parasitoids ~ plants": 1.3e-3}
    truth |= {"parasitoids ~~ carnivores": 0.4, "parasitoids ~~ omnivores": 0.14}
    truth |= {"herbivores ~~ litter": 0.2, "saprophages ~~ grazers": 0.32}
    for node, values in {
        "plants": (171.87, 0.28),
        "herbivores": (165.18, 0.16, 78, 0.56),
        "predators": (1.28, 0.75, 4.41, 0.54),
        "grazers": (3.15, 0.24),
    }.items():
        truth |= {f"{node} ~ {name}": value for name, value in zip("abcd", values, strict=False)}
    table = model.fit().parameters().loc[list(truth)]
    assert len(model.graph.districts) == 6
    assert np.all(abs(table["estimate"] - list(truth.values())) < 3.5 * table["se"])
