"""The m-sep test's options, its correction for correlated claims, and fits with latents."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import EXAMPLES, oracle_data

import bayes_psem as bp

SIBLINGS = "count ~ x; bin ~ x; count: poisson; bin: bernoulli"


def p_of(text, label):
    return bp.Model(text, oracle_data()).fit().coefs().loc[label, "p"]


def test_directions():
    model = bp.Model(SIBLINGS, oracle_data())
    one = p_of("count ~ x + bin; count: poisson", "count ~ bin")
    two = p_of("bin ~ x + count; bin: bernoulli", "bin ~ count")
    assert model.msep().p == pytest.approx(np.sqrt(one * two))
    assert model.msep(direction="conserve").p == pytest.approx(min(one, two))
    assert model.msep(direction=["bin <- count"]).p == pytest.approx(two)


def test_the_likelihood_ratio():
    small, large = (
        bp.Model(f"count ~ {x}; count: poisson", oracle_data()).fit() for x in ("a", "a + z")
    )
    found = bp.Model("a ~ z; count ~ a; count: poisson", oracle_data()).msep("lrt")
    assert found.p == pytest.approx(stats.chi2.sf(2 * (large.loglik - small.loglik), 1))


def test_the_generalised_covariance_measure():
    d = oracle_data()
    products = np.prod([d[v] - np.polyval(np.polyfit(d.a, d[v], 1), d.a) for v in "cx"], axis=0)
    expected = 2 * stats.norm.sf(abs(products.mean()) / products.std() * np.sqrt(len(d)))
    assert bp.Model("a ~ x; c ~ a", d).msep("gcm").p == pytest.approx(expected)
    few = bp.Model("a ~ x; c ~ a", d[:40]).msep("gcm").claims.iloc[0]
    assert "permutation" in few["test"] and few["n"] == 40


def test_claims_can_be_dropped_or_supplied():
    model = bp.Model("a ~ x; c ~ a; y ~ c", oracle_data())
    found = model.msep(drop=["x _||_ y"], p_values={("a", "y"): 0.2})
    assert found.df == 4 and set(found.claims["test"]) == {"t", "dropped", "supplied"}
    assert found.statistic == pytest.approx(-2 * np.log(0.2 * model.msep().claims["p"].iloc[0]))
    with pytest.raises(bp.SpecError, match="no claim"):
        model.msep(drop=[("a", "x")])


def test_a_claim_that_cannot_be_fitted_withholds_c():
    frame = oracle_data().assign(twin=lambda d: 2 * d.x + d.z)
    with pytest.warns(bp.PsemWarning, match="could not be fitted.*exact function"):
        found = bp.Model("twin ~ x; a ~ z + x", frame).msep(drop=[("a", "twin")])
    assert np.isnan(found.statistic) and not found.claims["converged"].all()


def test_c_plus_2k():
    fit = bp.Model("a ~ x; c ~ a", oracle_data()).fit()
    c = fit.model.msep().statistic
    expected = [c + 12, c + 12 * 120 / 113, c + 6 * np.log(120)]
    assert [fit.c_aic, fit.c_aicc, fit.c_bic] == pytest.approx(expected)
    with pytest.raises(bp.SpecError, match="constraints"):
        _ = bp.Model("a ~ x; c ~ a", oracle_data(), fixed={"a ~ x": 1}).fit().c_aic


@pytest.mark.slow
def test_the_adjusted_p_keeps_its_error_rate():
    text = "x ~ 1; a ~ 1; b ~ 1; c ~ 1; d ~ 1; a ~~ b + c + d; b ~~ c + d; c ~~ d"
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        errors = np.sqrt(0.8) * rng.normal(size=100) + np.sqrt(0.2) * rng.normal(size=(4, 100))
        result = bp.Model(
            text, dict(zip("abcd", errors, strict=True), x=rng.normal(size=100))
        ).msep()
        found.append((result.p, result.p_adjusted))
    classical, adjusted = np.mean(np.array(found) < 0.05, axis=0)
    assert 0.035 <= adjusted <= 0.065 and 0.10 < classical < 0.16


def test_a_latent_common_cause_is_fitted_as_dependent_errors():
    one = bp.Model("a ~ x + L; b ~ z + M; M ~ L; L, M: latent", oracle_data()).fit()
    two = bp.Model("a ~ x; b ~ z; a ~~ b", oracle_data()).fit()
    assert one.loglik == pytest.approx(two.loglik) and one.n_params == two.n_params


def test_coefficients_that_are_not_causal_are_named():
    fit = bp.Model("a ~ x + L; c ~ a + L; L: latent", oracle_data()).fit()
    assert "not causal effects" in " ".join(fit.notes) and "c ~ x" in fit.coefs().index


def test_selection_has_no_chi_square():
    fit = bp.Model("a ~ x; b ~ z; c ~ a; S ~ a + b; S: selection", oracle_data()).fit()
    with pytest.raises(bp.SpecError, match="selection"):
        fit.chi_square()
    assert "m-sep" in fit.summary()


@pytest.mark.parametrize(
    ("text", "words"),
    [("a ~ x; x: latent", "column 'x'"), ("a ~ S; S: selection", "'S' has no causes")],
)
def test_bad_declarations_are_named(text, words):
    with pytest.raises(bp.SpecError, match=words):
        bp.Model(text, oracle_data())


def test_the_arctic_example_is_not_rejected():
    model = bp.Model((EXAMPLES / "arctic.txt").read_text(), pd.read_csv(EXAMPLES / "arctic.csv"))
    assert model.msep().df == 32 and model.msep().p_adjusted > 0.01
    assert model.fit().chi_square().df == 16


def test_only_what_the_user_did_not_choose_is_a_warning():
    frame = oracle_data().assign(twin=lambda d: 2 * d.x + d.z)
    with pytest.warns(bp.PsemWarning) as caught:
        found = bp.Model("twin ~ x; a ~ z + x", frame).msep(drop=[("a", "twin")])
    assert found.warnings == tuple(str(warning.message) for warning in caught)
    (chosen,) = set(found.notes) - set(found.warnings)
    assert chosen.endswith("was dropped.")
