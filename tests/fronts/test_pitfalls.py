"""What users of path analysis run into, for models with fixed effects."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ORACLES, headline, oracle_data

import bayes_psem as bp

MIXED = "a ~ x; count ~ z + f; bin ~ a; a ~~ count; count: poisson; bin: bernoulli"


@pytest.fixture
def data():
    return oracle_data()


def test_order_and_names_change_nothing(data):
    other = data.sample(frac=1, random_state=1).iloc[:, ::-1].rename(columns={"a": "zz"})
    text = "bin: bernoulli; count ~~ zz; bin ~ zz; count ~ f + z; zz ~ x; count: poisson"
    assert_allclose(headline(text, other), headline(MIXED, data), atol=1e-5)


@pytest.mark.parametrize("name", ["soil pH", "a.b", "x1", "C", "I", "lambda", "größe", "a~b"])
def test_odd_names(data, name):
    text, other = f"`{name}` ~ x; y ~ `{name}`", data.rename(columns={"a": name})
    assert_allclose(headline(text, other), headline("a ~ x; y ~ a", data))
    assert f"y ~ {name}" in bp.Model(text, other).fit().coefs().index


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("name", ["x", "z", "a"])
@pytest.mark.parametrize(("times", "plus"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
@pytest.mark.filterwarnings("ignore:This uses the likelihood at the MAP")
def test_units_change_nothing(data, name, times, plus, method):
    other = data.assign(**{name: data[name] * times + plus})
    fits = [bp.Model(MIXED, frame).fit(method) for frame in (data, other)]
    slopes = [f.coefs().loc[["a ~ x", "count ~ z", "bin ~ a"], ["p", "std_estimate"]] for f in fits]
    assert_allclose(*slopes, atol=1e-5)
    assert_allclose(*(f.chi_square().statistic for f in fits), atol=1e-4)
    assert_allclose(*(f.model.msep().statistic for f in fits), atol=1e-4)


def test_siblings_are_tested_both_ways(data):
    model = bp.Model("count ~ x; bin ~ x; count: poisson; bin: bernoulli", data)
    both = model.msep().regressions["p"]
    assert len(both) == 2
    assert model.msep().p == pytest.approx(np.sqrt(both.prod()))
    assert model.msep(direction="conserve").p == pytest.approx(both.min())
    assert all(word in str(model.fit().summary()) for word in ("count", "bin"))


@pytest.mark.parametrize("term", ["a:b", "offset(log(effort))"])
def test_refits_keep_the_equation(data, term):
    rows = bp.Model(f"a ~ x; y ~ a + b + {term}", data).msep().regressions
    assert term in rows.loc[rows["response"] == "y", "regression"].item()


def test_saturated(data):
    fit = bp.Model("a ~ x; y ~ a + x", data).fit()
    assert fit.chi_square().df == 0 and np.isnan(fit.chi_square().p)
    assert all(words in str(fit.summary()) for words in ("cannot be tested", "y ~ a"))


def test_small_samples(data):
    claims = bp.Model("a ~ x + z + b + c + pos; y ~ z + b + c + pos + a", data[:20]).msep().claims
    assert claims["df"].item() == 13
    with pytest.warns(bp.PsemWarning, match="AICc is infinite"):
        assert bp.Model("y ~ x + z + a + b + c + pos", data[:9]).fit().aicc == np.inf


def test_a_missing_factor_is_one_claim(data):
    model = bp.Model("a ~ f + x; y ~ a + x", data)
    assert model.msep().claims["df_test"].item() == model.fit().chi_square().df == 2
    assert np.isfinite(model.fit().coefs().loc["a ~ x", "std_estimate"])


@pytest.mark.parametrize("dtype", [str, object, "string", "Float64"])
def test_numbers_however_stored(data, dtype):
    other = data.astype(dict.fromkeys(["x", "count", "bin"], dtype))
    assert_allclose(headline(MIXED, other), headline(MIXED, data))


def test_gaps(data):
    gappy = data.assign(x=data.x.mask(data.index == 0), y=data.y.mask(data.index == 1), b=np.nan)
    with pytest.warns(bp.PsemWarning, match="118"):
        found = headline("a ~ x; y ~ a", gappy)
    assert_allclose(found, headline("a ~ x; y ~ a", data[2:]))


@pytest.mark.parametrize("weights", [1, 2, "w", "w - 1"])
def test_weights_are_repeated_rows(data, weights):
    data = data.eval(f"w = {weights}")
    text, repeated = MIXED.replace(" ~ ", " | weights(w) ~ "), data.loc[data.index.repeat(data.w)]
    assert_allclose(headline(text, data), headline(MIXED, repeated), atol=1e-5)
    fits = bp.Model(text, data).fit(), bp.Model(MIXED, repeated).fit()
    assert_allclose(*(f.coefs()[["se", "std_estimate"]] for f in fits), atol=1e-5)
    assert_allclose(*(f.r2()["r2"] for f in fits), atol=1e-5)


@pytest.mark.parametrize("tie", ["a ~~ pos", "log(pos) ~~ a", "a ~~ pos; pos ~~ a"])
def test_a_tie_adds_one_parameter(data, tie):
    model = bp.Model(f"a ~ x; log(pos) ~ x; y ~ a; {tie}", data)
    assert (model.fit().n_params, model.msep().df) == (10, 4)
    residuals = [
        y - np.polyval(np.polyfit(data.x, y, 1), data.x) for y in (data.a, np.log(data.pos))
    ]
    assert_allclose(model.fit().dependence()["estimate"], np.corrcoef(residuals)[0, 1], atol=1e-6)
    assert_allclose(model.fit().coefs().loc["y ~ a", "estimate"], np.polyfit(data.a, data.y, 1)[0])


@pytest.mark.parametrize(
    ("text", "column", "cell", "cause"),
    [
        ("y ~ x", "x", "oops", "'x'.*row 4.*oops"),
        ("y ~ x", "x", np.inf, "'x'.*row 4"),
        ("y ~ x", "y", -np.inf, "'y'.*row 4"),
        ("count ~ x; count: poisson", "count", -1, "'count'.*row 4.*gaussian"),
        ("over ~ x; over: nbinom2", "over", 0.5, "'over'.*row 4.*gaussian"),
        ("prop ~ x; prop: beta", "prop", 0, "'prop'.*row 4.*binomial"),
        ("prop ~ x; prop: beta", "prop", 1, "'prop'.*row 4.*binomial"),
        ("pos ~ x; pos: gamma", "pos", 0, "'pos'.*row 4.*gaussian"),
        ("log(pos) ~ x", "pos", 0, "pos.*row 4.*gaussian"),
        ("y ~ offset(log(pos))", "pos", 0, "pos.*row 4"),
        ("k | trials(n) ~ x", "k", 99, "'k'.*row 4"),
        ("y | weights(w) ~ x", "w", -1, "'w'.*row 4"),
        ("f ~ x", "f", "a", "'f' is a factor"),
    ],
)
def test_bad_cells_are_named(data, text, column, cell, cause):
    data[column] = data[column].astype(object).mask(data.index == 3, cell)
    with pytest.raises(bp.DataError, match=f"(?s){cause}"):
        bp.Model(text, data)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y ~ x + z + total", "total"),
        ("y ~ x + same", "same"),
        ("same ~ x", "constant"),
        ("total ~ x + z", "total"),
        ("sign ~ x; sign: bernoulli", "x.*method=.map"),
        ("sign ~ x; sign: bernoulli(link=probit); a ~ x; a ~~ sign", "method=.map"),
        ("quasi ~ f; quasi: bernoulli", "f.*method=.map"),
    ],
)
def test_degenerate_equations_are_named(data, text, cause):
    data = data.assign(
        total=data.x + data.z, same=3, sign=data.x > 0, quasi=data.bin * (data.f != "c")
    )
    with pytest.raises((bp.PsemError, bp.PsemWarning), match=f"(?s){cause}"):
        bp.Model(text, data).fit()


def test_map_survives_separation(data):
    fit = bp.Model("bin ~ x; bin: bernoulli", data.assign(bin=data.x > 0)).fit("map")
    assert np.isfinite(fit.coefs()["se"]).all()


@pytest.mark.parametrize("bad", [None, [1], "absent.csv", {"x": [], "y": []}, {"x": [1], "y": [2]}])
def test_unusable_data(bad):
    with pytest.raises(bp.DataError):
        bp.Model("y ~ x", bad).fit()


def test_the_model_keeps_its_own_copy(data):
    model = bp.Model(MIXED, data)
    assert data.equals(oracle_data())
    data.loc[:, "x"] = 0.0
    assert model.fit().aic == bp.Model(MIXED, oracle_data()).fit().aic


def test_fitting_loads_no_bayesian_library():
    code = (
        "import sys, bayes_psem as bp; m = bp.Model(*sys.argv[1:]); m.msep(); m.fit('map');"
        "m.fit().summary(); print({'pymc', 'arviz', 'pytensor'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, MIXED, ORACLES / "fixed.csv"]
    assert subprocess.check_output(command, text=True).strip() == "set()"


def test_a_repeated_header_is_refused_only_if_used(data, tmp_path):
    data.rename(columns={"z": "x"}).to_csv(tmp_path / "twice.csv")
    assert bp.Model("y ~ a", tmp_path / "twice.csv").fit().n_obs == 120
    with pytest.raises(bp.DataError, match="2 columns named 'x'"):
        bp.Model("y ~ x", tmp_path / "twice.csv")


@pytest.mark.parametrize("name", ["x", "y"])
@pytest.mark.parametrize(("times", "size"), [(1e200, "large"), (1e-200, "small")])
def test_values_beyond_floating_point(data, name, times, size):
    with pytest.raises(bp.DataError, match=f"'{name}'.* too {size}"):
        bp.Model("y ~ x", data.assign(**{name: data[name] * times}))


def test_all_weights_zero(data):
    with pytest.raises(bp.DataError, match="No row with a weight above 0"):
        bp.Model("y | weights(w) ~ x", data.assign(w=0))
