"""Families against scipy.stats, and the copula likelihood against brute force."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.families import FAMILIES
from bayes_psem.families.links import LINKS, Linked

# The response's column, and SciPy's distribution from mu, the extra parameter and the trials.
SCIPY = {
    "gaussian": ("a", lambda m, s, n: stats.norm(m, s)),
    "lognormal": ("pos", lambda m, s, n: stats.lognorm(s, scale=np.exp(m))),
    "gamma": ("pos", lambda m, s, n: stats.gamma(s, scale=m / s)),
    "beta": ("prop", lambda m, s, n: stats.beta(m * s, (1 - m) * s)),
    "poisson": ("count", lambda m, s, n: stats.poisson(m)),
    "negative_binomial": ("over", lambda m, s, n: stats.nbinom(s, s / (s + m))),
    "bernoulli": ("bin", lambda m, s, n: stats.bernoulli(m)),
    "binomial": ("k", lambda m, s, n: stats.binom(n, m)),
}


@pytest.mark.parametrize(("name", "link"), [(n, k) for n in SCIPY for k in FAMILIES[n].links])
def test_family(name, link):
    family, rng = FAMILIES[name], np.random.default_rng(2)
    mu, z, trials = rng.uniform(0.2, 0.8, 40), rng.normal(size=40), np.full(40, 7.0)
    p = {"mu": Linked(LINKS[link], LINKS[link].apply(mu))}
    p |= {extra.name: Linked(LINKS["log"], np.log(2.5)) for extra in family.extras}
    p |= {"trials": Linked(LINKS["identity"], trials)} if family.has_trials else {}
    known = SCIPY[name][1](mu, 2.5, trials)
    y = known.ppf(special.ndtr(z))
    assert_allclose(family.quantile(z, p), y, rtol=1e-8)
    assert_allclose([family.mean(p), family.variance(p) + 0 * mu], known.stats())
    if family.discrete:
        assert_allclose(family.logpdf(y, p), known.logpmf(y))
        assert_allclose(special.ndtr(family.interval(y, p)), known.cdf([y - 1, y]), atol=1e-10)
    else:
        assert_allclose(family.logpdf(y, p), known.logpdf(y))
        assert_allclose(family.score(y, p), z, atol=1e-8)


def brute_force(names, values, data):
    """Integrate the bivariate normal density over each discrete margin's interval."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grids, total = [], 0.0
    for name in names:
        family, (node, make) = FAMILIES[name], SCIPY[name]
        mu = LINKS[family.links[0]].inverse(values[f"{node} ~ 1"] + values[f"{node} ~ x"] * data.x)
        extra = values[f"{node}[{family.extras[0].name}]"] if family.extras else None
        known, y = make(np.asarray(mu), extra, data.n.to_numpy()), data[node].to_numpy()
        if family.discrete:
            low, high = np.clip(special.ndtri(known.cdf([y - 1, y])), -9, 9)[..., None]
            grids.append((low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2))
        else:
            z = special.ndtri(known.cdf(y))[:, None]
            grids.append((z, 1 / stats.norm.pdf(z)))
            total += known.logpdf(y).sum()
    (u, du), (v, dv) = grids
    r = values[next(label for label in values.index if "~~" in label)]
    density = stats.norm.pdf(u[:, :, None]) * stats.norm.pdf(
        v[:, None, :], r * u[:, :, None], np.sqrt(1 - r * r)
    )
    return total + np.log(np.einsum("ni,nij,nj->n", du, density, dv)).sum()


PAIRS = [p for p in combinations_with_replacement(SCIPY, 2) if SCIPY[p[0]][0] != SCIPY[p[1]][0]]


@pytest.mark.parametrize("names", PAIRS, ids="-".join)
def test_copula_fit_is_the_peak_of_the_true_likelihood(names):
    data, nodes = oracle_data(), [SCIPY[name][0] for name in names]
    lines = [
        f"{node}{' | trials(n)' * (name == 'binomial')} ~ x; {node}: {name}"
        for node, name in zip(nodes, names, strict=True)
    ]
    fit = bp.Model("\n".join([*lines, " ~~ ".join(nodes)]), data).fit()
    table = fit.parameters()
    assert fit.loglik == pytest.approx(brute_force(names, table["estimate"], data), abs=1e-6)
    step = 1e-3 * table["se"] * np.random.default_rng(3).normal(size=len(table))
    assert all(brute_force(names, table["estimate"] + s, data) < fit.loglik for s in (step, -step))


def test_an_outlier_gives_a_finite_likelihood():
    data = oracle_data()
    data.loc[0, "count"] = 400
    fit = bp.Model("count ~ x; bin ~ x; count ~~ bin; count: poisson; bin: bernoulli", data).fit()
    assert fit.converged and np.isfinite(fit.loglik)


def test_map_is_near_ml_and_no_higher():
    model = bp.Model("a ~ x; count ~ z; a ~~ count; count: poisson", oracle_data())
    assert 0 < model.fit().loglik - model.fit("map").loglik < 0.5
