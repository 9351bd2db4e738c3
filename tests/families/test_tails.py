"""Log densities and their slopes 40 standard deviations out, against mpmath and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tail_support import (
    FAMILY_LINKS,
    MARGINS,
    PAIR_CASES,
    cdf,
    clayton,
    gumbel,
    margin_case,
    mp,
    pair_case,
    with_slopes,
)

from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.copulas.vine import Vine
from bayes_psem.families import FAMILIES, registered
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.numerics.ops import FAR
from bayes_psem.numerics.tape import differentiate


def check(function, inputs, directions, expected, slopes):
    with np.errstate(all="ignore"):
        found, each = differentiate(function, list(inputs))
    assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    along = sum(slope * step for slope, step in zip(each, directions, strict=True))
    assert_allclose(along, slopes, rtol=1e-6, atol=1e-6)


def test_every_family_has_a_reference():
    assert set(MARGINS) == {n for n, f in FAMILIES.items() if type(f) not in registered()} - {
        "categorical"
    }


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True], ids=["alone", "joined"])
@pytest.mark.parametrize(("name", "link"), FAMILY_LINKS)
def test_a_margin(name, link, joined):
    case = margin_case(name, link, joined)
    observed = [margin.observe(case.values) for margin in case.district.margins]
    check(
        lambda etas: log_density(case.district, etas, observed),
        *(case.etas, case.directions, case.expected, case.slopes),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rotation", "intervals"), PAIR_CASES)
def test_a_pair(name, rotation, intervals):
    check(*pair_case(name, rotation, intervals))


@pytest.mark.parametrize("discrete", [False, True])
def test_a_vine_carries_far_scores_to_its_second_tree(discrete):
    """a ~~ b is Clayton's, c is independent of a, and b ~~ c given a is Gumbel's."""
    copulas = PairCopula("clayton"), PairCopula("gumbel")
    vine = Vine(((0, ()), (1, (0,)), (2, (0, 1))), ((0, 1), (1, 2)), copulas)
    scores = np.vstack([0.3 + 40 * np.eye(3), 0.3 - 40 * np.eye(3)]).T
    inputs = np.vstack([scores, np.outer([0.8, 1.6], np.ones(6))])

    def exact(_, at):
        with mp.workdps(1500):
            first, given, _ = clayton(cdf(at[0]), cdf(at[1]), at[3])
            low, high = (gumbel(given, cdf(at[2] + k), at[4]) for k in (0, 0.25))
            return mp.log(first * (high[1] - low[1] if discrete else low[0]))

    def ours(at):
        return vine.log_density([*at[:2], (at[2], at[2] + 0.25) if discrete else at[2]], at[3:])

    check(ours, inputs, *with_slopes(exact, inputs))


def log_between(lower, upper):
    near, far = np.minimum(upper, -lower), np.minimum(lower, -upper)
    top = special.log_ndtr(near)
    return top + np.log(-np.expm1(special.log_ndtr(far) - top))


ORDINARY = [(-FAR, 0.3), (-0.5, 0.4), (0.2, FAR), (-1.0, 1.0)]


@pytest.mark.parametrize("far", [(40, FAR), (-FAR, -40), (40, 40.2)])
@pytest.mark.parametrize(("size", "error"), [(2, 1e-7), (3, 1e-3), (5, 2e-2)])
def test_several_discrete_margins(size, error, far):
    """Equal correlations are one shared normal factor, so the truth is a single integral."""
    pairs = tuple(zip(*np.triu_indices(size, 1), strict=True))
    copula, (factor, step) = (
        GaussianCopula(tuple(range(size)), pairs),
        np.linspace(-60, 60, 4001, retstep=True),
    )
    for place in range(size):
        box = [*ORDINARY[:place], far, *ORDINARY[place : size - 1]]
        given = sum(log_between(*((end - 0.6 * factor) / 0.8 for end in ends)) for ends in box)
        expected = special.logsumexp(given + stats.norm.logpdf(factor)) + np.log(step)
        scores = [(np.array([a], float), np.array([b], float)) for a, b in box]
        found = copula.log_density(scores, [0.36] * len(pairs))
        assert found == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("far", [(40.0, FAR), (-FAR, -40.0)])
@pytest.mark.parametrize(("name", "theta"), [("student", [0.5, 5.0]), ("clayton", [2.0])])
def test_a_pair_of_open_intervals(name, theta, far):
    """The truth integrates, over the ordinary variable, what `test_a_pair` holds to mpmath."""
    vine = Vine(((0, ()), (1, (0,))), ((0, 1),), (PairCopula(name),))
    ends, (nodes, weights) = tuple(np.array(far)[:, None]), np.polynomial.legendre.leggauss(8)
    z = np.add.outer(np.arange(0.025, 45, 0.05), 0.025 * nodes).ravel()
    with np.errstate(all="ignore"):
        for sign, ordinary in ((1, (0.0, FAR)), (-1, (-FAR, 0.0))):
            given = vine.log_density([sign * z, ends], theta) + stats.norm.logpdf(z)
            expected = special.logsumexp(given, b=np.resize(0.025 * weights, len(z)))
            found = vine.log_density([tuple(np.array(ordinary)[:, None]), ends], theta)
            assert found == pytest.approx(expected, abs=1e-4)
