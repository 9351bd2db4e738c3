"""The compiled density and gradient 40 standard deviations out, against mpmath."""

import numpy as np
import pymc as pm
import pytest
from bayes_support import sample
from numpy.testing import assert_allclose
from tail_support import FAMILY_LINKS, PAIR_CASES, margin_case, pair_case

import bayes_psem as bp
from bayes_psem.bayes.density import Density
from bayes_psem.bayes.submodels import symbolic  # noqa: F401 (it gives `ops` their PyTensor versions)
from bayes_psem.bayes.submodels.observed import observed_variable
from bayes_psem.families import FAMILIES

pytestmark = pytest.mark.bayes


def check(model, inputs, directions, expected, slopes):
    """Every row has parameters of its own, so the gradient is checked row by row."""
    value, gradient = Density(model, {})(inputs.ravel())
    assert value == pytest.approx(expected.sum(), rel=1e-7)
    along = np.sum(gradient.reshape(inputs.shape) * directions, axis=0)
    assert_allclose(along, slopes, rtol=1e-6, atol=1e-6)


def flat(inputs):
    return [pm.Flat(f"input{k}", dims="row") for k in range(len(inputs))]


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True], ids=["alone", "joined"])
@pytest.mark.parametrize(("name", "link"), FAMILY_LINKS)
def test_a_margin(name, link, joined):
    case = margin_case(name, link, joined)
    nodes, y = case.district.nodes, case.values["y"]
    data = np.column_stack([case.values[node] for node in nodes]) if joined else y
    with pm.Model(coords={"row": range(len(y)), "response": nodes}) as model:
        dims = ("row", "response")[: data.ndim]
        observed_variable(case.district, "y", dims, data, flat(case.etas), case.values)
    check(model, case.etas, case.directions, case.expected, case.slopes)


@pytest.mark.parametrize(("name", "rotation", "intervals"), [c for c in PAIR_CASES if not c[1]])
def test_a_pair(name, rotation, intervals):
    function, inputs, *truth = pair_case(name, rotation, intervals)
    with pm.Model(coords={"row": range(inputs.shape[1])}) as model:
        pm.Potential("pair", function(flat(inputs)).sum())
    check(model, inputs, *truth)


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
@pytest.mark.parametrize("family", ["bernoulli(link=probit)", "zero_inflated_poisson"])
def test_one_outlier_leaves_the_posterior_at_the_optimum(family):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 3000))
    if family in FAMILIES:
        y = rng.poisson(np.exp(2 + 0.3 * x)) * (e > -0.5)
        y[0] = 400
    else:
        y = 1 * (1.5 * x + e > 0)
        x[0], y[0] = 9, 0
    model = bp.Model(f"y ~ x; y: {family}", {"x": x, "y": y})
    posterior, best = sample(model, draws=200, tune=200, chains=1), model.fit().coefs()
    assert posterior.divergences == 0
    assert np.all(abs(posterior.coefs()["estimate"] - best["estimate"]) < 0.3 * best["se"])
    assert_allclose(posterior.coefs()["sd"], best["se"], rtol=0.25)
