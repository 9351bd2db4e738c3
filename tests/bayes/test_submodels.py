"""The PyMC submodels against the NumPy likelihood."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytensor
import pytest
from bayes_support import check_submodel
from numpy.testing import assert_allclose
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.submodels.plan import plan_all
from bayes_psem.families import FAMILIES

pytestmark = pytest.mark.bayes

RESPONSES = {
    "gaussian": "a",
    "lognormal": "pos2",
    "gamma": "pos",
    "beta": "prop",
    "poisson": "count",
    "negative_binomial": "over",
    "bernoulli": "bin",
    "binomial": "k",
}


def data():
    return oracle_data().assign(pos2=lambda d: d.pos * np.exp(d.z / 3), times=lambda d: d.index % 3)


def line(family, right="x", link=None):
    node = RESPONSES[family]
    left = node + " | trials(n)" * FAMILIES[family].has_trials
    return node, f"{left} ~ {right}; {node}: {family}" + (f"(link={link})" if link else "")


def joined(*families, ties=None):
    nodes, lines = zip(*map(line, families), strict=True)
    pairs = combinations(nodes, 2) if ties is None else [(nodes[i], nodes[j]) for i, j in ties]
    return "; ".join([*lines, *(f"{a} ~~ {b}" for a, b in pairs)])


CASES = [
    *(line(name, "x * z")[1] for name in RESPONSES),
    *(line(n, "1", k)[1] for n in RESPONSES for k in FAMILIES[n].links[1:]),
    *(joined(*pair) for pair in combinations(RESPONSES, 2)),
    joined("gaussian", "gamma", "beta", "poisson", ties=[(0, 1), (1, 2), (2, 3), (3, 0)]),
    joined("gamma", "bernoulli", "poisson"),
    "log(pos) ~ poly(x, 2) + C(times); sqrt(pos2) ~ z; pos ~~ pos2",
    "log(pos) ~ x",
    "pos ~ nl(p * n^q + r * (times + 1)^s); pos: gamma",
    "count ~ nl(exp(p + q * x)); count[p] ~ z; count: poisson",
    joined("negative_binomial", "bernoulli", "poisson", "binomial"),
    *(f"{joined('gamma', 'poisson')}: {c}" for c in ("student", "frank", "clayton(90)", "gumbel")),
    joined("negative_binomial", "poisson") + ": clayton",
    "a ~ x; pos ~ z; prop ~ 1; a ~~ pos: clayton; pos ~~ prop: frank",
    "count | weights(times) ~ x + offset(log(n)); count: poisson",
    "a | weights(times) ~ x; bin | weights(times) ~ z; a ~~ bin; bin: bernoulli",
    "a ~ x; pos ~ a; prop ~ pos; a ~~ prop; pos ~~ z; prop: beta",
]


@pytest.mark.parametrize("text", CASES)
def test_the_likelihood_is_the_optimisers(text):
    assert check_submodel(bp.Model(text, data()))


@pytest.mark.parametrize(
    ("text", "priors"),
    [
        ("a ~ x + z", {"a ~ x": bp.Prior("Normal", mu=0, sigma=0.1)}),
        (joined("gamma", "poisson"), None),
        ("pos ~ nl(p * n^q); pos: gamma", None),
    ],
)
def test_map_is_find_map(text, priors):
    model = bp.Model(text, data(), priors=priors)
    (plan,), (submodel,) = (
        plan_all(model._prepared.districts, model._prepared.priors),
        model.to_pymc().values(),
    )
    ours = plan.values(model.fit("map")._fitted.optima[0].theta)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        theirs = pm.find_MAP(
            model=submodel, progressbar=False, options={"ftol": 1e-15, "gtol": 1e-9}
        )
    for name, value in ours.items():
        assert_allclose(theirs[name], value, atol=1e-5)


def test_observed_variables_can_be_drawn_from():
    model = bp.Model(joined("gamma", "poisson") + "; bin ~ z; bin: bernoulli", data())
    joint = model.to_pymc(joint=True)
    assert [v.name for v in joint.observed_RVs] == ["pos_count", "bin"]
    assert joint.coords["pos_count_response"] == ("pos", "count")
    drawn = pm.draw(joint.observed_RVs, draws=3, random_seed=1, mode="FAST_COMPILE")
    assert drawn[0].shape == (3, len(data()), 2) and set(np.unique(drawn[1])) == {0, 1}
    assert np.all(drawn[0][..., 0] > 0) and np.all(drawn[0][..., 1] % 1 == 0)


def test_odd_names_make_valid_variables():
    frame = data().rename(columns={"a": "a/b::c", "x": "row", "z": "chain"})
    (submodel,) = bp.Model("`a/b::c` ~ row + chain", frame).to_pymc().values()
    assert ("a/b::c ~ row", "a/b::c ~ chain") in submodel.coords.values()
