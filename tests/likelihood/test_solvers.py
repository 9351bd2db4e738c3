"""Every fast solver against the general one, and the kinds of failure that they report."""

from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ORACLES, oracle_data

import bayes_psem as bp
from bayes_psem.compiler.district import District
from bayes_psem.compiler.response import Response
from bayes_psem.compiler.row_parts import Channel, Joint, Margin
from bayes_psem.compiler.rows import Rows
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.likelihood.estimate import estimate
from bayes_psem.likelihood.features import FEATURES, LINEAR_GAUSSIAN, features_of
from bayes_psem.likelihood.search.starts import find_start
from bayes_psem.likelihood.solvers import SOLVERS, solve, solver_for
from bayes_psem.notes import Kind

D = oracle_data("structure")
D["size"] = np.exp(D.serial / 2)
D["times"] = 1 + np.arange(len(D)) % 3
D["nested"] = D.serial + D.unit.astype("category").cat.codes % 5
TIED = {"group": "half", "group_equal": ["nested ~ x"]}
BROWNIAN, ON_TREE = "phylo(species, model=brownian)", {"tree": ORACLES / "structure.nwk"}

CASES = {
    "least squares": [
        ("fan ~ x + half", {}),
        ("log(size) | weights(times) ~ x + offset(z)", {}),
        ("size ~ x; size: lognormal", {}),
        ("fan | precision(times) + weights(times) ~ x", {}),
        (f"trait | precision(times) ~ x + {BROWNIAN}", ON_TREE),
    ],
    "Gaussian profile": [
        ("fan | weights(times) ~ x + offset(z); fan[sigma] ~ z", {}),
        ("log(size) ~ x + z", {"fixed": {"size ~ z": 0.1}}),
        ("nested ~ x + z", TIED),
        ("nested | precision(times) ~ x + (1 | unit)", {}),
        ("nested | weights(times) ~ x + (1 | unit)", {}),
        ("size ~ x; fan ~ z; size ~~ fan; size: lognormal", {}),
        ("nested ~ x + (1 | unit); fan ~ z; nested ~~ fan", {}),
    ],
    "generalised least squares": [
        ("log(size) ~ x + offset(z) + ar1(time | unit); size[sigma] ~ z", {}),
        ("nested ~ x + z + (1 | unit) + ar1(time | unit)", {"fixed": {"nested ~ z": 0.1}}),
        (f"trait | precision(times) ~ x + (1 | unit) + {BROWNIAN}", ON_TREE),
        ("nested ~ x + (1 | unit) + spatial(east, north)", {}),
    ],
    "whitened profile": [
        (f"trait ~ x + {BROWNIAN}; placed ~ z + {BROWNIAN}; trait ~~ placed", ON_TREE),
        (
            f"trait ~ x + z + {BROWNIAN}; log(size) ~ offset(z); trait ~~ size",
            ON_TREE | {"fixed": {"trait ~ z": 0.1}},
        ),
    ],
}

GENERAL = {
    "other family or link": ("zip ~ x; zip: poisson", {}),
    "curve": ("size ~ nl(a * exp(b * x))", {}),
    "smooths": ("wave ~ s(x)", {}),
    "mean tied to variance": (
        "fan ~ x + z; fan[sigma] ~ z",
        {"equal": [["fan ~ z", "fan[sigma] ~ z"]]},
    ),
    "other copula": ("serial ~ x; fan ~ z; serial ~~ fan: frank", {}),
    "random effects outside the mean": ("fan ~ x; fan[sigma] ~ (1 | unit)", {}),
    "correlated rows beside other responses": (
        "serial ~ x + ar1(time | unit); fan ~ z; serial ~~ fan",
        {},
    ),
    "hidden values": ("F =~ serial + placed + trait", {}),
    "correlated levels": ("c_serial ~ x + ar1(time | unit); c_serial: poisson", {}),
}

# The fields that FEATURES was written for. Those that no feature reads are labels, or act only
# through a channel's design and offset, or through `source` and `fixed`. Every solver takes the
# stand-ins in `gaps` as data, since such a district is fitted only to start a sampler. A response's
# `known` acts through its family.
DESCRIBED = {
    District: "margins joints channels random parameters source fixed rows gaps smooths "
    "correlations aliases points form",
    Margin: "response family link channels curve levels role",
    Response: "node transform label trials known",
    Rows: "table weights groups level hidden",
    Channel: "owner name columns design index offsets offset extra",
    Joint: "members copula ties channels links",
    RandomTerm: "factor levels keys codes effects z stratum sd cor structure centring",
}


def district_of(text, options, data=D):
    (district,) = bp.Model(text, data, **options)._prepared.districts
    return district


@pytest.mark.parametrize("part", DESCRIBED, ids=lambda part: part.__name__)
def test_every_field_has_been_considered_as_a_feature(part):
    new = {field.name for field in fields(part)} - set(DESCRIBED[part].split())
    assert not new, f"If {new} can change the likelihood, add it to FEATURES. Then list it here."


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "general"])
def test_a_fast_solver_has_a_case_for_each_feature_that_it_accepts(name):
    covered = set().union(*(features_of(district_of(*case)) for case in CASES[name]))
    assert covered == SOLVERS[name].accepts
    assert covered <= LINEAR_GAUSSIAN | {"known correlation beside other responses"}


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_is_accepted_by_a_fast_solver_or_goes_to_the_general_one(feature):
    if not any(feature in SOLVERS[name].accepts for name in CASES):
        district = district_of(*GENERAL[feature])
        assert feature in features_of(district) and solver_for(district) == "general"
    else:
        assert feature not in GENERAL


def test_a_new_feature_goes_to_the_general_solver(monkeypatch):
    monkeypatch.setitem(FEATURES, "censoring", lambda district: True)
    assert {solver_for(district_of(*cases[0])) for cases in CASES.values()} == {"general"}


def test_a_curve_without_parameters_is_not_lost_to_least_squares():
    curve, offset = (
        estimate(district_of(text, {}))
        for text in ("fan ~ nl(x**2) + z", "fan ~ 0 + offset(x**2) + z")
    )
    assert curve.loglik == pytest.approx(offset.loglik, abs=1e-7)
    assert_allclose(curve.theta, offset.theta, atol=1e-5)


def covariance(optimum):
    """That of the free parameters, without lm's factor of n / (n - p), and which are the mean's."""
    district = optimum.district
    mean = np.isin(district.representative, district.channels[0].index)
    root = optimum.root[district.representative]
    if np.isfinite(optimum.df_residual):
        assert optimum.df_residual == district.rows.count - mean.sum()
        root[mean] *= np.sqrt(optimum.df_residual / district.rows.count)
    return root @ root.T, mean


@pytest.mark.parametrize(
    ("name", "text", "options"), [(name, *case) for name in CASES for case in CASES[name]]
)
def test_a_fast_solver_equals_the_general_one(name, text, options):
    district = district_of(text, options)
    assert solver_for(district) == name
    with np.errstate(all="ignore"):
        start = find_start(district)
        fast, general = solve(district, start), SOLVERS["general"].run(district, start, False, True)
    assert not (fast.failure or general.failure or fast.unsettled or general.unsettled)
    assert fast.loglik == pytest.approx(general.loglik, abs=1e-7)
    assert_allclose(fast.theta, general.theta, atol=1e-5)
    for own, other in zip(
        fast.effects + fast.effect_sds, general.effects + general.effect_sds, strict=True
    ):
        assert_allclose(own, other, atol=1e-5)
    (found, mean), (expected, _) = covariance(fast), covariance(general)
    if len(district.margins) == 1:
        # As in lme4, a lone equation's coefficients take the variances as known.
        known = np.linalg.inv(np.linalg.inv(expected)[np.ix_(mean, mean)])
        expected[mean] = expected[:, mean] = 0.0
        expected[np.ix_(mean, mean)] = known
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(found / scale, expected / scale, atol=1e-4)


def test_least_squares_and_the_profile_agree_on_reml():
    district = district_of(*CASES["least squares"][1])
    start = find_start(district)
    closed, searched = (
        SOLVERS[name].run(district, start, True, True)
        for name in ("least squares", "Gaussian profile")
    )
    assert closed.method == searched.method == "reml"
    assert closed.loglik == pytest.approx(searched.loglik, abs=1e-7)
    assert_allclose(closed.theta, searched.theta, atol=1e-5)
    assert_allclose(closed.root @ closed.root.T, searched.root @ searched.root.T, atol=1e-7)


TROUBLE = D.assign(
    twin=2 * D.fan + D.x,
    split=1 * (D.x > 0),
    hinge=np.round(8 * np.maximum(D.x, 0)),
    level=D.fan - D.groupby("unit").fan.transform("mean"),
)


@pytest.mark.parametrize(
    ("text", "kind", "place"),
    [
        ("fan ~ x; twin ~ x; fan ~~ twin", Kind.RUNS_OFF, "fan ~~ twin"),
        ("hinge ~ x; hinge: poisson(link=identity)", Kind.OUT_OF_RANGE, "hinge"),
        ("fan ~ nl(a * b * x)", Kind.NOT_IDENTIFIED, "fan ~ a"),
    ],
)
def test_a_failure_has_a_kind_and_a_place(text, kind, place):
    failure = estimate(district_of(text, {}, TROUBLE)).failure
    assert (failure.kind, failure.place) == (kind, place) and f"'{place}'" in str(failure)


@pytest.mark.parametrize(
    ("text", "kind", "place"),
    [
        ("split ~ x; split: bernoulli", Kind.SEPARATION, "split"),
        ("level ~ 1 + (1 | unit)", Kind.BOUNDARY, "sd(level ~ 1 | unit)"),
    ],
)
def test_a_note_has_a_kind_and_a_place(text, kind, place):
    optimum = estimate(district_of(text, {}, TROUBLE))
    assert optimum.failure is None
    assert [(note.kind, note.place) for note in optimum.notes] == [(kind, place)]
