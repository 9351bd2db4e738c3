"""Every cell of the manual's table of terms, and the submodels of its rows."""

import numpy as np
import pytest
from bayes_support import at_values, check_submodel, pymc_loglik, sample
from numpy.testing import assert_allclose
from scipy import stats
from support import ORACLES, combinations_table, oracle_data

import bayes_psem as bp
from bayes_psem.assess.prediction.leave_groups import group_log_likelihood
from bayes_psem.bayes.pointwise import log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
HEAD, BODY = combinations_table("Terms together")
TERMS = {"ar1": "ar1(time | unit)", "spatial": "spatial(east, north)", "phylo": "phylo(species)"}
ROWS = {
    "`student_t`": ("heavy", "", "y: student_t"),
    "`zero_inflated_poisson`": ("zip", "", "y: zip"),
    "`zero_inflated_negative_binomial`": ("zinb", "", "y: zinb"),
    "`hurdle_gamma`": ("hurdle", "", "y: hurdle_gamma"),
    "`beta_binomial`": ("k", "", "y: beta_binomial"),
    "`ordinal`": ("grade", "", "y: ordinal"),
    "`y[sigma] ~ z`": ("fan", "", "y[sigma] ~ z"),
    "`s(x)`": ("wave", " + s(x, k=6)", ""),
}
for (kind, term), column in zip(TERMS.items(), ("serial", "placed", "trait"), strict=True):
    ROWS[f"`{kind}`, Gaussian"] = column, f" + {term}", ""
    ROWS[f"`{kind}`, counts"] = f"c_{column}", f" + {term}", "y: poisson"
TERMS |= {"arma": "arma(time | unit, p=1, q=1)"}
ROWS["`arma`, Gaussian"] = "serial", f" + {TERMS['arma']}", ""


def build(row, feature="", rows=slice(40, 120)):
    (column, term, rest), frame = ROWS[row], oracle_data("structure")[rows].copy()
    frame["y"] = frame[column].where(frame.index != 50) if feature == "imputed" else frame[column]
    left = "y" + " | trials(n)" * (column == "k") + " | weights(w)" * (feature == "weights")
    right = {"random effects": "z + (1 | unit)", "`nl()`": "nl(p + q * z)", "`s()`": "s(z, k=5)"}
    if feature == "`nl()`" and rest.startswith("y: "):
        rest += (
            ""
            if column == "heavy"
            else "(link=logit)"
            if column in ("k", "grade")
            else "(link=log)"
        )
    more = {"`~~`": "y ~~ north2; north2 ~ 1", "imputed": "north2 ~ y", "all": "north2 ~ z"}
    text = f"{left} ~ {right.get(feature, 'z')}{term}; {rest}; {more.get(feature, '')}"
    options = {"groups": {"group": "half"}, "imputed": {"missing": "impute"}}.get(feature, {})
    return bp.Model(
        text, frame.assign(north2=frame.north), tree=ORACLES / "structure.nwk", **options
    )


@pytest.mark.parametrize(
    ("row", "feature", "works"),
    [(line[0], head, cell) for line in BODY for head, cell in zip(HEAD[1:], line[1:], strict=True)],
)
def test_cell(row, feature, works):
    if works == "no":
        with pytest.raises(bp.PsemError, match="'y'.*(correlated|discrete)"):
            build(row, feature)
        return
    fit = build(row, feature).fit()
    assert np.isfinite(fit.aic) and fit.simulate(random_seed=1)["y"].notna().all()
    if feature in ("random effects", "`~~`", "`nl()`", "groups"):
        assert fit.loglik > build(row).fit().loglik - (np.inf if feature == "`~~`" else 0.5)


@pytest.mark.slow
@pytest.mark.bayes
@pytest.mark.parametrize("row", ROWS)
def test_row(row):
    model = build(row, "all", slice(40, 70) if "spatial" in row else slice(40, 120))
    fit = model.fit("map")
    assert fit.chi_square().df >= 0.9 and model.msep().p > 0 and "Verdict" in fit.summary()
    posterior = sample(model, draws=150, tune=150, chains=1 if "spatial" in row else 2)
    found, optimum = posterior.coefs().loc["y ~ z"], fit.coefs().loc["y ~ z"]
    assert abs(found["estimate"] - optimum["estimate"]) < 0.6 * found["sd"]
    assert (
        np.isfinite(posterior.loo().elpd) and posterior.simulate(random_seed=1)["y"].notna().all()
    )
    assert "Predictive checks" in posterior.summary()
    assert np.isfinite(model.prior_predictive(20, random_seed=1).prior_predictive["north2"]).all()


@pytest.mark.bayes
@pytest.mark.parametrize("feature", ["random effects", "`~~`"])
@pytest.mark.parametrize("row", [row for row in ROWS if "Gaussian" not in row])
def test_the_likelihood_is_the_optimisers(row, feature):
    assert check_submodel(build(row, feature, slice(40, 80)))


@pytest.mark.bayes
@pytest.mark.parametrize("kind", ["ar1", "spatial", "phylo"])
def test_correlated_rows_have_their_joint_and_conditional_densities(kind):
    model = build(f"`{kind}`, Gaussian", "random effects", slice(0, 40))
    fit = model.fit("map")
    (point,), (plan,), (submodel,) = (
        fit._fitted.points,
        model._prepared.plans,
        model.to_pymc().values(),
    )
    district, theta = point.district, point.theta[0]
    y, (mean, log_sigma) = district.observed[0].y, (np.ravel(eta) for eta in point.etas())
    precision = district.correlation.precision(district.correlation.values(theta))
    covariance = np.exp(2 * log_sigma) * np.linalg.inv(
        precision.toarray() if kind == "ar1" else precision
    )

    def density(rows, centre=mean, spread=covariance):
        return stats.multivariate_normal(centre[rows], spread[np.ix_(rows, rows)]).logpdf(y[rows])

    rows = np.arange(40)
    values = at_values(plan, theta, [effects[0] for effects in point.effects])
    assert pymc_loglik(submodel, values) == pytest.approx(density(rows), abs=1e-8)
    assert_allclose(
        next(log_likelihood(point))[0], [density(rows) - density(rows != i) for i in rows]
    )
    own, sd = district.random[0].codes == 1, theta[district.random[0].sd[0, 0]]
    without = mean - own * point.effects[0][0, 1, 0], covariance + sd**2 * np.outer(own, own)
    found = group_log_likelihood(point, own, np.random.default_rng(0))
    assert found[0] == pytest.approx(density(rows, *without) - density(~own, *without))


@pytest.mark.bayes
def test_uneven_times_reach_the_submodel():
    frame = oracle_data("structure").assign(time=lambda d: d.time * 2.5)
    model = bp.Model("serial ~ x + ar1(time | unit)", frame, group="half")
    fit, (plan,), (submodel,) = model.fit(), model._prepared.plans, model.to_pymc().values()
    assert pymc_loglik(submodel, plan.values(fit._fitted.optima[0].theta)) == pytest.approx(
        fit.loglik, abs=1e-8
    )
    apart = [bp.Model(model.text, rows).fit().loglik for _, rows in frame.groupby("half")]
    assert fit.loglik == pytest.approx(sum(apart), abs=1e-5)


@pytest.mark.bayes
def test_correlated_effects_are_drawn_on_their_own_scale():
    model = build("`ar1`, counts")
    drawn, modes = sample(model, draws=300, tune=300).random_effects(), model.fit().random_effects()
    assert_allclose(drawn["estimate"], modes["estimate"], atol=0.2)
