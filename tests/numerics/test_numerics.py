"""The tape and the kernels, against SciPy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import central_slopes

from bayes_psem.numerics import ops
from bayes_psem.numerics.tape import differentiate

UNARY = "log log1p exp expm1 sqrt absolute sin cos tan arcsin arctan tanh sinh arcsinh arctanh "
UNARY += "expit softplus gammaln log_ndtr logit"
FUNCTIONS = {name: lambda v, name=name: getattr(ops, name)(v[0]) for name in UNARY.split()} | {
    "arithmetic": lambda v: (1 - v[0]) * v[1] / v[2] + 2 / v[0] - v[1] ** v[2] + 2 ** -v[0],
    "where": lambda v: ops.where(v[0] > v[1], v[0] * v[0], v[2]),
    "log1mexp": lambda v: ops.log1mexp(-3 * v[0]),
    "ndtri_exp": lambda v: ops.ndtri_exp(-9 * v[0]),
    "log_rising": lambda v: ops.log_rising(5 * v[0], 3.0),
    "gamma": lambda v: ops.gamma_score(9 * v[0], 20 * v[1]),
    "beta": lambda v: ops.beta_score(9 * v[0], 5 * v[1], 8 * v[2] - 4),
    "interval": lambda v: ops.log_box([v[0]], [1 + v[1]], [[v[2]]]),
    "rectangle": lambda v: ops.log_box([-v[0], v[1]], [v[1], 2.0], [[1.0], [v[2], v[0]]]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_slopes(name):
    inputs = list(np.random.default_rng(1).uniform(0.1, 0.9, (3, 20)))
    value, slopes = differentiate(FUNCTIONS[name], inputs)
    assert_allclose(value, FUNCTIONS[name](inputs))
    for found, expected in zip(slopes, central_slopes(FUNCTIONS[name], inputs), strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("a", [0.3, 4.0, 2000.0])
def test_scores_hold_in_both_tails(a):
    z = np.array([-8.0, -2, 0, 2, 8])
    x = np.where(z < 0, stats.gamma.ppf(special.ndtr(z), a), stats.gamma.isf(special.ndtr(-z), a))
    assert_allclose(ops.gamma_score(a, x), z, atol=1e-8)
    odds = special.logit(stats.beta.ppf(special.ndtr(z[:4]), a, 3))
    assert_allclose(ops.beta_score(a, 3.0, odds), z[:4], atol=1e-8)
    assert_allclose(ops.beta_score(3.0, a, -odds), -z[:4], atol=1e-8)


@pytest.mark.parametrize("r", [-0.8, 0.0, 0.6])
@pytest.mark.parametrize("box", [(-1, 0, 0, 2), (4, 5, 4, 6), (-7, -6, 1, 2)])
def test_rectangle(box, r):
    a, b, c, d = map(float, box)

    def density(y, x):
        return np.exp(-(x * x - 2 * r * x * y + y * y) / (2 - 2 * r * r))

    s = np.sqrt(1 - r * r)
    expected = integrate.dblquad(density, a, b, c, d, epsabs=0)[0] / (2 * np.pi * s)
    found = ops.log_box([a, c], [b, d], [[1.0], [r, s]])
    assert found == pytest.approx(np.log(expected), abs=1e-7)
