"""Smooths of long-tailed predictors, against mgcv and the true curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from support import oracle_answers, oracle_data

import bayes_psem as bp
from bayes_psem.data.splines import spline_basis
from bayes_psem.storage.first_splines import first_columns, from_first_splines

ANSWERS, D = oracle_answers("smooths"), oracle_data("smooths")


def cases(kind):
    return pytest.mark.parametrize("case", ANSWERS[kind], ids=lambda case: case["text"])


def curve(fit):
    """The predictor in each row, and its standard error given the random effects."""
    (optimum,) = fit._fitted.optima
    channel = optimum.district.channels[0]
    errors = np.linalg.norm(channel.design @ optimum.root[channel.index], axis=1)
    return optimum.district.etas(optimum.theta, optimum.effects)[0], errors


def assert_follows(fit, case, edf=0.1, errors=0.1):
    """The curve is within `errors` standard errors of mgcv's."""
    assert fit.converged and not any("settle" in note for note in fit.notes)
    assert_allclose(fit.smooths()["edf"], case["edf"], atol=edf)
    assert np.abs((curve(fit)[0][:12] - case["link"]) / case["se"]).max() < errors


@cases("fixed")
@pytest.mark.parametrize("method", ["ml", "map"])
def test_the_curve_is_mgcvs(case, method):
    fit = bp.Model(case["text"], D).fit(method)
    assert_follows(fit, case)
    assert fit.loglik == pytest.approx(case["loglik"], abs=0.3)
    if "gamma" not in case["text"]:  # there mgcv has the expected information, not the observed
        assert_allclose(curve(fit)[1][:12], case["se"], rtol=0.1)


@cases("mixed")
def test_with_random_effects(case):
    assert_follows(bp.Model(case["text"], D).fit(), case)


def test_each_group_has_its_own_curve():
    a, b = ANSWERS["groups"]
    fit = bp.Model(a["text"], D, group="half").fit()
    assert_allclose(fit.smooths()["edf"], a["edf"] + b["edf"], atol=0.01)
    assert_allclose(curve(fit)[0].reshape(2, -1)[:, :12], [a["link"], b["link"]], atol=1e-3)


def test_a_small_sample_is_smoothed_as_by_reml():
    case = ANSWERS["small"]
    assert_follows(bp.Model(case["text"], D[:30]).fit(), case, edf=0.01, errors=0.01)


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_a_far_row_of_a_binary_response_is_not_separation(far):
    case, frame = ANSWERS["binary"], D.assign(far=D.far.replace(1000, far))
    fit = bp.Model(case["text"], frame).fit()
    assert fit.converged
    assert np.abs((curve(fit)[0][:12] - case["link"]) / case["se"]).max() < 0.4
    assert_allclose(curve(fit)[1][:12], case["se"], rtol=0.15)


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("text", ["y_vast ~ s(vast)", "count ~ s(area); count: poisson"])
def test_origin_unit_and_order_do_not_matter(text, method):
    moved = D.assign(vast=-1e-6 * (D.vast + 2000), area=1e9 * (D.area - 50))[::-1]
    one, two = (bp.Model(text, frame).fit(method) for frame in (D, moved))
    assert one.aic == pytest.approx(two.aic, abs=1e-4)
    assert_allclose(np.array(curve(one)), np.array(curve(two))[:, ::-1], atol=1e-4)


def test_a_line_on_a_long_tail_stays_a_line():
    frame = D.assign(y=1e-3 * D.vast + np.random.default_rng(1).normal(size=len(D)))
    fit, line = (bp.Model(text, frame).fit() for text in ("y ~ s(vast)", "y ~ vast"))
    assert fit.aic == pytest.approx(line.aic, abs=0.02)


def test_a_claim_enters_a_long_tail_as_mgcvs_spline():
    claim = bp.Model("y_far ~ vast; y_vast ~ y_far", D).msep("smooth").claims.iloc[0]
    assert claim["statistic"] == pytest.approx(ANSWERS["claim"], rel=1e-6)


def test_the_basis_has_an_even_penalty_however_long_the_tail():
    x = np.exp(4 * np.random.default_rng(0).normal(size=200))
    _, *columns = spline_basis(x, 10, np.ones(len(x)))
    knots, values = np.array(columns[0].knots), np.array([column(x) for column in columns])
    assert_allclose(np.corrcoef([x, *values]), np.eye(9), atol=1e-5)
    spline = CubicSpline(knots, np.transpose([c(knots) for c in columns]), bc_type="natural")
    nodes, weights = np.polynomial.legendre.leggauss(2)
    gaps = np.diff(knots)[:, None]
    bends = spline((knots[:-1, None] + gaps * (nodes + 1) / 2).ravel(), 2)
    penalty = (bends.T * (gaps * weights).ravel()) @ bends
    assert_allclose(penalty / penalty[0, 0], np.eye(8), atol=1e-5)


@pytest.mark.parametrize("width", [0.5, 2, 4.5])
def test_coefficients_saved_in_version_1_keep_their_curve(width):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.exp(width * rng.normal(size=200)), "y": rng.normal(size=200)})
    (district,) = bp.Model("y ~ s(x)", frame)._prepared.districts
    index, design = district.smooths[0].index, district.channels[0].design[:, 2:]
    change = from_first_splines(district)[np.ix_(index, index)]
    assert_allclose(
        design @ change, first_columns(frame.x.to_numpy(), 10, np.full(200, 1 / 200)), atol=1e-6
    )
    if width < 3:
        assert_allclose(change, np.eye(8), atol=1e-3)


def test_a_tail_of_sure_successes_does_not_hide_a_curve():
    found = 1 * (np.log1p(D.tied) + np.random.default_rng(2).logistic(size=len(D)) / 1.5 > 1.3)
    fit = bp.Model("found ~ s(tied); found: bernoulli", D.assign(found=found)).fit()
    assert fit.smooths()["p"].item() < 1e-4
