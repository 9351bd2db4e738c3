"""What PyMC's own functions give on the models of `to_pymc()`."""

from itertools import combinations

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from bayes_support import at_values, check_submodel, pymc_loglik, random_draw, sample
from numpy.testing import assert_allclose
from pymc.initial_point import make_initial_point_fn
from scipy import stats
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.bayes.submodels.builder import Builder
from bayes_psem.bayes.submodels.typical import typical_point
from bayes_psem.likelihood.marginal.row_density import log_density

pytestmark = [
    pytest.mark.bayes,
    pytest.mark.filterwarnings(
        "ignore:.*(effective draws|chains disagree|Potentials|missing values)"
    ),
]

ROW = np.arange(120)
D = oracle_data().assign(
    site=[f"s{i:02d}" for i in ROW // 10],
    time=ROW % 10,
    f=np.array(["lo", "mid", "top"])[ROW % 3],
    w=1 + ROW % 3,
    half=np.where(ROW < 60, "A", "B"),
    extra=0.0,
)
GAPS = D.assign(a=D.a.mask(ROW % 40 == 3), count=D["count"].mask(ROW % 50 == 4))
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(autouse=True)
def _without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def only(model):
    (plan,), (submodel,) = model._prepared.plans, model.to_pymc().values()
    return plan, submodel


def predict(submodel, values, draws=400):
    """The first observed variable's draws, at one value of the other variables."""
    dims = {name: submodel.named_vars_to_dims.get(name, ()) for name in values}
    posterior = xr.Dataset(
        {
            name: (("chain", "draw", *dims[name]), np.broadcast_to(x, (1, draws, *np.shape(x))))
            for name, x in values.items()
        },
        {"chain": [0], "draw": range(draws)}
        | {dim: list(submodel.coords[dim]) for own in dims.values() for dim in own},
    )
    found = pm.sample_posterior_predictive(posterior, submodel, predictions=True, **QUIET)
    return found.predictions[submodel.observed_RVs[0].name].values[0]


def keep(submodel, rows):
    new = {v.name: v.get_value()[rows] for v in submodel.data_vars}
    pm.set_data(new, submodel, coords={"row": range(len(rows))})


def many(count, right="x"):
    rng, names = np.random.default_rng(1), [f"y{j}" for j in range(count)]
    noise = rng.normal(size=(120, count)) + 0.5 * rng.normal(size=(120, 1))
    noise += rng.normal(0, 0.7, (12, count))[ROW // 10] * ("site" in right)
    lines = [f"{y} ~ {right}" for y in names] + [f"{a} ~~ {b}" for a, b in combinations(names, 2)]
    return bp.Model("; ".join(lines), D.assign(**dict(zip(names, noise.T, strict=True))))


@pytest.mark.parametrize("text", ["count ~ x + (1 | site); count: poisson", "a ~ s(x, k=4)"])
def test_the_gradient_is_the_slope_of_the_density(text):
    plan, public = only(bp.Model(text, D))
    for submodel in public, Builder(pm.Model(), plan, None, whitened=True).build():
        start, rng = submodel.initial_point(), np.random.default_rng(0)
        step = {v: rng.normal(size=np.shape(start[v.name])) for v in submodel.value_vars}
        at, ahead, behind = (
            {v: np.asarray(s * x) for v, x in step.items()} for s in (0.1, 0.10001, 0.09999)
        )
        logp, (slopes,) = submodel.logp(), compute([submodel.dlogp()], at)
        rise = compute([logp], ahead)[0] - compute([logp], behind)[0]
        along = slopes @ np.concatenate([x.ravel() for x in step.values()])
        assert along == pytest.approx(rise / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("count | weights(w) ~ x + f + offset(log(n)) + (1 + x | site); count: poisson", {}),
        ("k | trials(n) ~ x + (1 | site); k: binomial", {"group": "half"}),
        ("log(pos) ~ s(x, k=4); count ~ z; pos ~~ count: clayton; count: poisson", {}),
        ("pos ~ nl(p * n^q); pos: gamma", {}),
        ("pos ~ x; pos: gamma(link=inverse)", {}),
        ("count ~ x + ar1(time | site); count: poisson", {}),
    ],
)
def test_new_rows_have_their_own_density_and_draws(text, options):
    plan, submodel = only(bp.Model(text, D, **options))
    assert submodel.observed_RVs[0].name in pm.model_to_graphviz(submodel).source
    theta, effects = random_draw(plan, np.random.default_rng(0))
    values, rows = at_values(plan, theta, effects), np.array([117, 3, 64, 3, 29])
    keep(submodel, rows)
    part = plan.district.take(rows)
    each = log_density(part, part.etas(theta, effects), part.observed) + part.log_jacobian
    assert pymc_loglik(submodel, values) == pytest.approx(part.rows.total(each), abs=1e-9)
    free = {v.name: values[v.name] for v in submodel.free_RVs}
    assert predict(submodel, free, draws=2).shape[:2] == (2, 5)


def test_predictions_use_the_fitted_levels_and_draw_new_ones():
    _, submodel = only(bp.Model("a ~ 0 + f + (1 | site)", D))
    values = {"a_slope": np.array([1.0, 2.0, 3.0]), "a_sigma": 0.01, "a_sd": np.array([2.0])}
    new = {"f_data": ["top", "lo", "lo"], "site_index": ["s07", "s07", "s02"]}
    pm.set_data(new, submodel, coords={"row": range(3)})
    drawn = predict(submodel, values | {"a_site": 10.0 * np.arange(12)})
    assert_allclose(drawn.mean(axis=0), [73, 71, 21], atol=0.01)

    coords = {"row": range(3), "site": ["A", "B"]}
    pm.set_data({"site_index": ["B", "B", "A"]}, submodel, coords=coords)
    drawn = predict(submodel, values)
    assert_allclose(drawn.mean(axis=0), [3, 1, 1], atol=0.35)
    assert_allclose(np.cov(drawn.T), [[4, 4, 0], [4, 4, 0], [0, 0, 4]], atol=0.9)
    # The model can be sampled on the new levels too, and predicting has left it whole.
    pm.set_data({"a_observed": [3.0, 1.0, 2.0]}, submodel)
    point = submodel.initial_point()
    assert point["a_site_informed__"].shape == (2,)
    assert np.isfinite([*submodel.point_logps(point).values()]).all()


def test_counts_are_drawn_from_their_trials():
    _, submodel = only(bp.Model("k | trials(n) ~ 0 + x; k: binomial", D))
    new = {"n_data": [1000, 1], "x_data": [np.log(3), 0], "k_observed": [0, 0]}
    pm.set_data(new, submodel, coords={"row": range(2)})
    drawn = predict(submodel, {"k_slope": np.ones(1)})
    assert drawn.dtype == np.int64
    assert_allclose(drawn.mean(axis=0), [750, 0.5], atol=0.08, rtol=0.003)


def test_responses_with_gaps_are_observed_variables():
    plan, submodel = only(bp.Model("a ~ x; count ~ a; count: poisson", GAPS, missing="impute"))
    assert "a_imputed" in pm.model_to_graphviz(submodel).source
    theta, imputed = random_draw(plan, np.random.default_rng(0))[0], np.array([0.3, -1.0, 2.0])
    values = plan.values(theta) | {"a_imputed": imputed}
    a, seen = GAPS.a.to_numpy(copy=True), GAPS["count"].notna()
    a[np.isnan(a)] = imputed
    mean = values["a_intercept"] + values["a_slope"] * D.x
    rate = np.exp(values["count_intercept"] + values["count_slope"] * a)
    expected = stats.norm(mean, values["a_sigma"]).logpdf(a).sum()
    expected += stats.poisson(rate[seen]).logpmf(D["count"][seen]).sum()
    assert pymc_loglik(submodel, values) == pytest.approx(expected)

    keep(submodel, np.array([0, 1]))
    drawn = predict(submodel, {v.name: values[v.name] for v in submodel.free_RVs})
    assert_allclose(drawn.mean(axis=0), mean[:2], atol=0.2 * values["a_sigma"])
    with pytest.raises(bp.DataError, match="same gaps"):
        pymc_loglik(submodel, values)


@pytest.mark.parametrize(
    ("text", "new", "coords", "message"),
    [
        ("a ~ f", {"f_data": ["huge"]}, {}, "no level 'huge'"),
        ("a ~ f", {"f_data": [3]}, {}, "no fitted level.*2 for top"),
        ("a ~ x", {"x_data": [np.nan]}, {}, "have gaps"),
        ("a ~ x + z", {"x_data": [1]}, {}, "'z_data' needs one value for each 'row'"),
        ("a ~ (1 | site)", {"site_index": ["A"]}, {}, r"coords\['site'\]"),
        ("a ~ (1 | site)", {"site_index": [-1]}, {}, "no level of 'site'"),
        ("a ~ (1 | site)", {"site_index": [12]}, {}, "no level of 'site'"),
        ("a ~ (1 | site)", {"site_index": [0.5]}, {}, "positions from 0"),
        ("a ~ x + ar1(time | site)", {"x_data": [1]}, {}, "among its 120 fitted rows"),
        ("a ~ ar1(time | site)", {"a_observed": [1]}, {}, "among its 120 fitted rows"),
        ("k ~ ar1(time | site); k: poisson", {"ar1_index": [0]}, {"ar1": ["A"]}, "its 120 levels"),
    ],
)
def test_rows_that_make_no_sense_are_refused(text, new, coords, message):
    _, submodel = only(bp.Model(text, D))
    with pytest.raises(bp.DataError, match=message):
        pm.set_data(new, submodel, coords={"row": [0], **coords})
        pm.draw(submodel.observed_RVs[0])


def test_an_intervention_passes_through_a_joint_model():
    joint = bp.Model("a ~ 0 + x; z ~ 0 + a", D).to_pymc(joint=True)
    known = {"a_slope": np.array([2.0]), "z_slope": np.array([3.0])}
    known |= {"a_sigma": np.array(1e-6), "z_sigma": np.array(1e-6)}
    chained = pm.do(joint, {"a_data": 1.0 * joint["a"], "x_data": np.full(120, 5.0), **known})
    assert_allclose(pm.draw(chained["z"], random_seed=1), 30, atol=1e-3)


def test_a_term_and_a_potential_can_be_added():
    priors = {"slopes": bp.Prior("Normal", sigma=2), "a[sigma]": bp.Prior("HalfNormal")}
    _, submodel = only(bp.Model("a ~ 0 + x + offset(extra)", D, priors=priors))
    with submodel:
        added = pm.Normal("added", 0, 1)
        pm.Potential("pull", -50 * (submodel["a_slope"][0] - 1) ** 2)
    with pm.do(submodel, {"extra_data": added * D.z.to_numpy(), "a_sigma": np.array(1.0)}):
        trace = pm.sample(
            200, tune=150, chains=1, nuts_sampler="pymc", compute_convergence_checks=False, **QUIET
        )
    design = D[["x", "z"]].to_numpy()
    covariance = np.linalg.inv(design.T @ design + np.diag([1 / 4 + 100, 1]))
    drawn = np.column_stack([trace.posterior[name].values[0] for name in ("a_slope", "added")])
    assert_allclose(drawn.mean(axis=0), covariance @ (design.T @ D.a + [100, 0]), atol=0.03)
    assert_allclose(drawn.std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.25)


@pytest.mark.parametrize(
    "text",
    ["a ~ x + (1 | site); count ~ z; a ~~ count; count: poisson", "pos ~ x + ar1(time | site)"],
)
def test_single_precision_changes_nothing(text):
    def evaluated():
        _, submodel = only(bp.Model(text, D))
        keep(submodel, ROW[::-1])
        start = submodel.initial_point()
        return compute([submodel.logp()], {v: start[v.name] * 0 + 0.1 for v in submodel.value_vars})

    with pytensor.config.change_flags(floatX="float32"):
        single = evaluated()
        assert pytensor.config.floatX == "float32"
    assert single == evaluated()


def test_pm_sample_in_single_precision():
    options = {"tune": 5, "chains": 1, "nuts_sampler": "pymc", "compute_convergence_checks": False}
    drawn = []
    for precision in ("float64", "float32"):
        with pytensor.config.change_flags(floatX=precision):
            _, submodel = only(bp.Model("a ~ 1", D))
            with submodel:
                drawn.append(pm.sample(5, **options, **QUIET).posterior["a_sigma"].values)
    assert np.array_equal(*drawn)
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(bp.SpecError, match="with"):
        pm.sample(5, model=submodel, **options, **QUIET)


def test_six_joined_responses_sample():
    model = many(6)
    ours, best = sample(model, draws=300, tune=300, chains=1).coefs(), model.fit().coefs()
    assert_allclose(ours["estimate"], best["estimate"], atol=0.06)
    assert check_submodel(model)


def test_many_joined_responses_have_a_start_and_correlated_draws():
    plan, submodel = only(many(9))
    jittered = make_initial_point_fn(model=submodel, jitter_rvs=set(submodel.free_RVs))
    logp = submodel.logp()
    for start in map(jittered, range(3)):
        assert np.isfinite(compute([logp], {v: start[v.name] for v in submodel.value_vars})[0])
    district, theta = plan.district, plan.start.theta.copy()
    theta[[p.kind == "dependence" for p in district.parameters]] = np.arctanh(0.6)
    values, etas = plan.values(theta), district.etas(theta)
    drawn = predict(submodel, {v.name: values[v.name] for v in submodel.free_RVs}, draws=20)
    mean, log_sd = (
        np.column_stack([etas[m.channels[name]] for m in district.margins])
        for name in ("mu", "sigma")
    )
    scores = (np.column_stack([y for y, *_ in district.observed]) - mean) / np.exp(log_sd)
    each = stats.multivariate_normal(cov=0.6 + 0.4 * np.eye(9)).logpdf(scores) - log_sd.sum()
    assert pymc_loglik(submodel, values) == pytest.approx(each.sum())
    theta[[p.kind == "dependence" for p in district.parameters]] = np.arctanh(-0.6)
    assert pymc_loglik(submodel, plan.values(theta)) == -np.inf
    scores = ((drawn - mean) / np.exp(log_sd)).reshape(-1, 9)
    assert_allclose(scores.T @ scores / len(scores), 0.6 + 0.4 * np.eye(9), atol=0.1)


def test_many_mixed_responses_start_near_their_optimum():
    model = many(5, "x + (1 | site)")
    typical, best = typical_point(model._prepared.plans[0]), model.fit("ml")._fitted.optima[0]
    assert_allclose(typical.theta, best.theta, atol=1e-3)
    assert_allclose(typical.effects, best.effects, atol=1e-3)


def test_a_sum_of_many_operands_is_interpreted():
    x = pt.dvector()
    (total,) = compute([pt.add(*(x * k for k in range(40)))], {x: np.array([1.0, 2.0])})
    assert_allclose(total, [780, 1560])
