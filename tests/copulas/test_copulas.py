"""Copulas against pyvinecopulib, SciPy and simulation."""

import numpy as np
import pandas as pd
import pytest
import pyvinecopulib as pv
from numpy.testing import assert_allclose
from scipy import special, stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.copulas.vine import Vine
from bayes_psem.copulas.vine_order import find_vine
from bayes_psem.likelihood import estimate as estimating
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.notes import Kind, Note

PAIRS = [
    ("gaussian", 0, [0.6]), ("student", 0, [-0.4, 5.0]), ("frank", 0, [4.0]), ("frank", 0, [-7.0]),
    *((name, turn, [2.2]) for name in ("clayton", "gumbel") for turn in (0, 90, 180, 270)),
]  # fmt: skip
SCORES = np.random.default_rng(0).normal(size=(3, 50))
pairs = pytest.mark.parametrize(("name", "rotation", "theta"), PAIRS)


def theirs(name, rotation, theta):
    family = getattr(pv.BicopFamily, name)
    return pv.Bicop(family=family, rotation=rotation, parameters=np.array(theta)[:, None])


def chain():
    """a ~~ b and b ~~ c, with a and c independent."""
    steps = find_vine([0, 2, 1], {frozenset((0, 1)), frozenset((1, 2))})
    return Vine(tuple(steps), ((0, 1), (1, 2)), (PairCopula("clayton", 90), PairCopula("gumbel")))


@pairs
def test_a_pair_is_pyvinecopulibs(name, rotation, theta):
    ours, other, u = (
        PairCopula(name, rotation),
        theirs(name, rotation, theta),
        special.ndtr(SCORES[:2].T),
    )
    assert_allclose(ours.log_density(*SCORES[:2], theta), np.log(other.pdf(u)), atol=1e-7)
    assert_allclose(special.ndtr(ours.second_given(*SCORES[:2], theta)), other.hfunc1(u), atol=1e-8)
    assert ours.sign * ours.family.tau(np.float64(theta[0])) == pytest.approx(other.tau, abs=1e-6)


@pairs
def test_two_intervals_have_the_rectangles_probability(name, rotation, theta):
    vine = Vine(((0, ()), (1, (0,))), ((0, 1),), (PairCopula(name, rotation),))
    low, other = SCORES[:2] * 0.7, theirs(name, rotation, theta)
    ends = [(z, z + 0.9) for z in low]
    corners = [
        (-1) ** (i + j) * other.cdf(special.ndtr(np.column_stack([ends[0][i], ends[1][j]])))
        for i in (0, 1)
        for j in (0, 1)
    ]
    assert_allclose(np.exp(vine.log_density(ends, theta)), sum(corners), atol=1e-6)


def test_a_vine_is_pyvinecopulibs():
    first, second = theirs("clayton", 90, [1.5]), theirs("gumbel", 0, [1.8])
    # A D-vine in the order b, a, c: the pairs b-a and a-c, then b-c given a.
    layers = [[theirs("clayton", 270, [1.5]), pv.Bicop()], [second]]
    other = pv.Vinecop.from_structure(pv.DVineStructure([2, 1, 3]), pair_copulas=layers)
    found = chain().log_density(list(SCORES), [1.5, 1.8])
    assert first.tau < 0
    assert_allclose(found, np.log(other.pdf(special.ndtr(SCORES.T))), atol=1e-6)


def test_a_vine_keeps_unjoined_pairs_independent():
    a, b, c = chain().correlate(np.random.default_rng(1).normal(size=(3, 20_000)), [1.5, 1.8])
    assert stats.kendalltau(a, b)[0] == pytest.approx(-1.5 / 3.5, abs=0.015)
    assert abs(stats.kendalltau(a, c)[0]) < 0.015 and stats.kstest(b, "norm").pvalue > 0.01


@pytest.mark.parametrize(("size", "error"), [(2, 1e-6), (3, 1e-3), (5, 1e-2)])
def test_rectangles_are_scipys(size, error):
    lower = np.random.default_rng(size).normal(-0.5, 0.6, (size, 4))
    joined = tuple(zip(*np.triu_indices(size, 1), strict=True))
    copula = GaussianCopula(tuple(range(size)), joined)
    found = copula.log_density([(z, z + 1) for z in lower], [0.4] * len(joined))
    normal = stats.multivariate_normal(cov=0.6 * np.eye(size) + 0.4, seed=1, abseps=1e-7)
    assert_allclose(found, np.log([normal.cdf(z + 1, lower_limit=z) for z in lower.T]), atol=error)


@pytest.mark.parametrize("copula", ["gaussian", "student", "clayton", "gumbel", "frank"])
@pytest.mark.parametrize("second", ["pos: gamma", "count: poisson"])
@pytest.mark.filterwarnings("ignore:.*end of its range")
def test_an_outlier_has_a_finite_likelihood(copula, second):
    node, frame = second.split(":")[0], oracle_data()
    text = f"a ~ x; {node} ~ x; {second}; a ~~ {node}: {copula}"
    theta = bp.Model(text, frame).fit("map")._fitted.optima[0].theta
    frame.loc[:1, "a"], frame.loc[1:2, node] = [-33.0, 33.0], 120
    (district,) = bp.Model(text, frame)._prepared.districts
    assert np.isfinite(log_density(district, district.etas(theta), district.observed)).all()


def clayton_data(n=500):
    rng = np.random.default_rng(3)
    u, x = theirs("clayton", 0, [2.0]).sample(n, seeds=[1]).T, rng.normal(size=n)
    return pd.DataFrame({"x": x, "a": x + special.ndtri(u[0]), "b": stats.poisson.ppf(u[1], 9)})


def test_the_table_finds_the_copula(tmp_path):
    fit = bp.Model("a ~ x; b ~ 1; b: poisson; a ~~ b", clayton_data()).fit()
    table = fit.compare_copulas("a", "b")
    assert table.index[0] == "clayton" and table["estimate"].iloc[0] == pytest.approx(2, abs=0.35)
    assert table.loc["gaussian", "aic"] == pytest.approx(fit.aic) and len(table) == 12
    data, model = fit.plot_dependence("a", "b", tmp_path / "tails.png").axes[1].lines[::-1]
    assert (
        data.get_ydata()[0] > model.get_ydata()[0] and data.get_ydata()[-1] < model.get_ydata()[-1]
    )


def test_a_pattern_with_no_vine_is_refused():
    text = "a ~ 1; b ~ 1; c ~ 1; y ~ 1; x ~ 1; a ~~ b: frank; b ~~ c; c ~~ y; y ~~ x; x ~~ a"
    with pytest.raises(bp.SpecError, match="cannot form a vine"):
        bp.Model(text, oracle_data())


def test_many_counts_have_a_chi_square():
    text = "count ~ x; over ~ x; bin ~ x; k | trials(n) ~ x; count, over: poisson; bin: bernoulli"
    test = bp.Model(text, oracle_data()).fit().chi_square()
    assert (test.saturated, test.df) == ("copula", 6) and 0 < test.statistic < 20


TWO = "a ~ x; pos ~ z; pos: gamma; a ~~ pos"


def test_ifm_keeps_the_separate_margins():
    with pytest.warns(bp.PsemWarning, match="IFM"):
        fit = bp.Model(TWO, oracle_data()).fit("ifm")
    apart = bp.Model(TWO.rpartition(";")[0], oracle_data()).fit()
    assert_allclose(fit.coefs()["estimate"], apart.coefs()["estimate"], atol=1e-6)
    assert apart.loglik < fit.loglik < bp.Model(TWO, oracle_data()).fit().loglik


def test_the_fallback_to_ifm_is_labelled_everywhere(monkeypatch):
    joint, no = estimating._joint, Note(Kind.NO_CONVERGENCE, "", "no")
    monkeypatch.setattr(
        estimating, "_joint", lambda *a: estimating.replace(joint(*a), converged=False, failure=no)
    )
    with pytest.warns(bp.PsemWarning, match="joint optimum was not found"):
        fit = bp.Model(TWO, oracle_data()).fit()
    assert not fit.converged and fit.to_dict()["method"] == "ifm" and "IFM" in fit.summary()
    for table in (fit.coefs(), fit.dependence(), fit.parameters(), fit.r2()):
        assert set(table["fitted_by"]) == {"ifm"}


def test_directed_and_own_saturated_models():
    fit = bp.Model("a ~ x; pos ~ a; pos: gamma; count ~ pos; count: poisson", oracle_data()).fit()
    full = "a ~ x; pos ~ a + x; pos: gamma; count ~ pos + a + x; count: poisson"
    own = bp.Model(full, oracle_data())
    expected = 2 * (own.fit().loglik - fit.loglik)
    for test in (fit.chi_square("directed"), fit.chi_square(own)):
        assert (test.statistic, test.df) == (pytest.approx(expected), 3)


def test_a_perfect_correlation_is_named():
    with pytest.raises(bp.FitError, match="'a ~~ twin' runs to"):
        bp.Model("a ~ x; twin ~ x; a ~~ twin", oracle_data().assign(twin=lambda d: 2 * d.a)).fit()
