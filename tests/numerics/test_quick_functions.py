"""Vectorised and tabulated functions against SciPy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from bayes_psem.effects.forward import interpolation
from bayes_psem.families import FAMILIES
from bayes_psem.families.links import LINKS, Linked
from bayes_psem.numerics import chebyshev, kernels, lanes

RNG = np.random.default_rng(0)
A, B = np.exp(RNG.uniform(-5, 8, (2, 1001)))
U = RNG.uniform(1e-3, 1 - 1e-3, 1001)


def slopes(function, arguments, sizes):
    steps = 1e-6 * np.eye(len(arguments))[..., None] * sizes
    return [(function(arguments + h)[0] - function(arguments - h)[0]) / h.sum(0) / 2 for h in steps]


def test_gamma_scores_in_blocks():
    x = np.maximum(special.gammaincinv(A, U), 1e-200)
    found = kernels.gamma_score(arguments := np.array([A, x]))
    assert 0.5 < np.isfinite(lanes.gamma_score(arguments)[0]).mean() < 0.95
    assert_allclose(found[0], special.ndtri(special.gammainc(A, x)), atol=1e-10)
    differences = slopes(kernels.gamma_score, arguments, arguments)
    assert_allclose(found[1:] * arguments, differences * arguments, rtol=1e-4, atol=1e-5)


def test_beta_scores_in_blocks():
    x = np.clip(special.betaincinv(A, B, U), 1e-20, 1 - 1e-4)
    found = kernels.beta_score(arguments := np.array([A, B, special.logit(x)]))
    assert 0.5 < np.isfinite(lanes.beta_score(arguments)[0]).mean() < 0.95
    assert_allclose(special.ndtr(found[0]), special.betainc(A, B, x), rtol=1e-9)
    sizes = np.array([A, B, 1 + 0 * A])
    differences = slopes(kernels.beta_score, arguments, sizes)
    assert_allclose(found[1:] * sizes, differences * sizes, rtol=1e-4, atol=1e-4)


def test_a_table_meets_its_error_or_is_not_made():
    def function(t):
        return np.column_stack([np.exp(3 * t[:, 0]) / (1.3 + t[:, 1]), np.sin(9 * t[:, 0])])

    table, points = chebyshev.tabulate(function, 2, 1e-8, 5000), RNG.uniform(-1, 1, (200, 2))
    found = chebyshev.basis(points, table.shape[:2]) @ table.reshape(-1, 2)
    assert_allclose(found, function(points), rtol=0, atol=3e-8)
    assert chebyshev.tabulate(np.abs, 1, 1e-8, 5000) is None


@pytest.mark.parametrize("repeats", [1, 50])
@pytest.mark.parametrize(
    ("name", "link", "dispersion"),
    [("gamma", "log", 0.5), ("gamma", "log", 9), ("beta", "logit", 9)],
)
def test_interpolated_quantiles_keep_six_figures(name, link, dispersion, repeats):
    rng, family = np.random.default_rng(1), FAMILIES[name]
    z = np.repeat(np.append(rng.normal(size=5000 // repeats - 1), 6), repeats)[None]
    eta = rng.normal(0, 1.5, (20, 5000))
    eta[0, :3] = np.nan, 9, -9
    extra = Linked(LINKS["log"], np.log(dispersion) + rng.normal(0, 0.1, (20, 1)))
    p = {"mu": Linked(LINKS[link], eta), family.extras[0].name: extra}
    found, right = interpolation.quantile(family, z, p), family.quantile(z, p)
    assert_allclose(found, right, rtol=1e-6)
    assert np.mean(found != right) > 0.5


@pytest.mark.parametrize("name", ["hurdle_gamma", "zero_inflated_beta", "ordered_beta"])
def test_so_do_those_of_a_family_with_zeros(name):
    rng, family = np.random.default_rng(1), FAMILIES[name]
    p = {"mu": Linked(LINKS[family.links[0]], rng.normal(0, 1, (20, 5000)))}
    for extra in family.extras:
        centre = -1.5 if extra.link == "logit" else 1.5
        p[extra.name] = Linked(LINKS[extra.link], rng.normal(centre, 0.1, (20, 1)))
    z = rng.normal(size=(1, 5000))
    found, right = family.quantile_by(interpolation.quantile, z, p), family.quantile(z, p)
    assert_allclose(found, right, rtol=1e-6)
    assert np.mean(found != right) > 0.4 and np.mean(right == 0) > 0.1
