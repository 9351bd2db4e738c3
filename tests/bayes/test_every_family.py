"""Every family with every feature: the two evaluations agree, or the manual lists the refusal."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from bayes_support import (
    at_values,
    check_compiled,
    check_lowered,
    check_submodel,
    pymc_loglik,
    sample,
)
from family_support import FEATURES, build
from support import combinations_table

import bayes_psem as bp
from bayes_psem.families import FAMILIES, registered

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
HEAD, BODY = combinations_table("Families")
REFUSED = {
    name.strip("`"): {head for head, cell in zip(HEAD, line, strict=True) if cell == "no"}
    for line in BODY
    for name in line[0].split(", ")
}
REASONS = {
    "`nl()`": "several predictors",
    "`type=lag`": "linear Gaussian",
    "`~~`": "have no order",
    "`precision()`": "no variance that a precision could divide",
    "`se()`": "no sigma",
    "`cens()`": "cannot be censored",
}


def test_the_table_has_every_family():
    assert set(REFUSED) == {n for n, f in FAMILIES.items() if type(f) not in registered()}


def agree_at_the_optimum(model):
    """Correlated residuals have no density row by row, so compare the whole likelihood."""
    fit, (plan,), (submodel,) = model.fit(), model._prepared.plans, model.to_pymc().values()
    theta = fit._fitted.optima[0].theta
    assert pymc_loglik(submodel, at_values(plan, theta, [])) == pytest.approx(fit.loglik, abs=1e-7)
    return check_lowered(submodel, plan, plan.start.theta)


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", REFUSED)
def test_cell(name, feature):
    if feature in REFUSED[name]:
        with pytest.raises(bp.PsemError, match=REASONS[feature]):
            build(name, feature)
        return
    model = build(name, feature)
    if feature == "imputed":
        names = " ".join(v.name for v in model.to_pymc(joint=True).free_RVs)
        assert ("y_imputed" in names) != FAMILIES[name].censored
        # If the child does not depend on it, a gap's integral is 1.
        slopes = model.fit().coefs().query("not label.str.startswith('y')").index[1:]
        how = {"fixed": dict.fromkeys(slopes, 0)}
        whole, apart = (model.update(missing=m, **how).fit() for m in ("fiml", "district"))
        child = bp.Model("other ~ 1", model._prepared.frame).fit()
        assert whole.loglik == pytest.approx(apart.districts.loglik["y"] + child.loglik, abs=2e-3)
        return
    fit = model.fit()
    assert np.isfinite(fit.aic) and fit.simulate(random_seed=1)["y"].notna().all()
    correlated = model._prepared.districts[0].correlated
    assert agree_at_the_optimum(model) if correlated else check_submodel(model)


@pytest.mark.slow
@pytest.mark.bayes
@pytest.mark.parametrize("feature", ["`arma`", "`spatial`", "`sar`", "`phylo`", "smooths", "`~~`"])
def test_the_optimised_code_is_pymcs_own_density(feature):
    model = build("poisson", feature)
    (plan,), (submodel,) = model._prepared.plans, model.to_pymc().values()
    assert check_compiled(submodel, plan.values(plan.start.theta))


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_it_can_be_an_indicator(name):
    frame = build(name)._prepared.frame
    noise = np.random.default_rng(0).normal(0, 0.4 * frame.x.std(), (2, len(frame)))
    model = bp.Model(
        build(name)._prepared.text, frame.assign(a=frame.x + noise[0], b=frame.x + noise[1])
    )
    left = model.graph.text.split(" ~")[0]
    fit, direct = model.update(f"{left} ~ 1; F =~ a + b + y").fit(), model.fit()
    ours, theirs = (
        fit.coefs().filter(regex="^y.* ~ F", axis=0),
        direct.coefs().filter(like="~ x", axis=0),
    )
    assert np.all(abs(ours.estimate.to_numpy() - theirs.estimate) < 2 * theirs.se)
    assert "Verdict" in fit.summary()


NEWER = "tweedie nbinom1 generalised_poisson hurdle_poisson ordered_beta categorical"


@pytest.mark.slow
@pytest.mark.bayes
@pytest.mark.parametrize(
    ("name", "feature", "more"),
    [
        *((name, "random effects", "") for name in NEWER.split()),
        ("poisson", "`sar`", ""),
        ("poisson", "`cens()`", ""),
        ("gaussian", "smooths", ""),
        ("gaussian", "`sar`", ""),
        *(("gaussian", own, "y ~~ other") for own in ("`arma`", "`se()`", "`cens()`")),
    ],
)
def test_it_goes_from_the_fit_to_the_saved_posterior(name, feature, more, tmp_path):
    model = build(name, feature, f"other ~ x; {more}")
    fit, posterior = model.fit(), sample(model, draws=150, tune=150, chains=2)
    assert "Verdict" in fit.summary() and np.isfinite(posterior.loo().elpd)
    found = posterior.coefs()
    assert np.max(abs(found["estimate"] - fit.coefs()["estimate"]) / found["sd"]) < 0.6
    for result in (fit, posterior):
        result.save(tmp_path / "saved")
        pd.testing.assert_frame_equal(bp.load(tmp_path / "saved").coefs(), result.coefs())


@pytest.mark.bayes
def test_pytensor_itself_can_draw_what_spills_over():
    (submodel,) = build("gaussian", "`type=lag`").to_pymc().values()
    assert np.isfinite(pm.draw(submodel.observed_RVs, mode="FAST_COMPILE", random_seed=1)).all()


@pytest.mark.parametrize("name", ["gamma", "beta", "student_t"])
def test_a_field_with_one_row_at_each_point_leaves_room_for_the_dispersion(name):
    fit, plain = build(name, "`spatial`").fit(), build(name).fit()
    assert fit.loglik > plain.loglik - 1e-3
    assert fit.coefs().loc["y ~ x", "estimate"] == pytest.approx(0.5, abs=0.2)
