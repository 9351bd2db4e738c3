"""Fixed-effects results against lm, glm, glmmTMB and lavaan."""

import pytest
from numpy.testing import assert_allclose
from support import oracle_answers, oracle_data

import bayes_psem as bp

ANSWERS = oracle_answers()


def cases(kind):
    return pytest.mark.parametrize("case", ANSWERS[kind], ids=lambda case: case["text"])


@cases("equations")
def test_equation(case):
    fit = bp.Model(case["text"], oracle_data()).fit()
    coefs = fit.coefs()
    # glmmTMB stops about a ten-thousandth from its optimum.
    close = 2e-4 if "extra" in case else 1e-5
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-6)
    assert fit.n_params == case["n_params"]
    assert_allclose(coefs["estimate"], case["estimate"], atol=close)
    assert_allclose(coefs["se"], case["se"], rtol=1e-3)
    for column in {"p", "lower"} & case.keys():
        assert_allclose(coefs[column], case[column], rtol=1e-6)
    if "std" in case:
        assert_allclose(coefs["std_estimate"].iloc[1:], case["std"], atol=close)
    if "r2" in case:
        assert fit.r2()["r2"].item() == pytest.approx(case["r2"], abs=close)
    if "extra" in case:
        found = fit.parameters().loc[case["extra_label"], "estimate"]
        assert found == pytest.approx(case["extra"], rel=close)


@cases("systems")
def test_system(case):
    fit = bp.Model(case["text"], oracle_data()).fit()
    test = fit.chi_square()
    found = [fit.loglik, fit.aic, fit.bic, test.statistic, test.df]
    assert_allclose(found, [case[k] for k in ("loglik", "aic", "bic", "chisq", "df")], atol=1e-5)
    assert fit.coefs()["estimate"][list(case["estimate"])].to_dict() == pytest.approx(
        case["estimate"], abs=1e-5
    )


@cases("claims")
def test_claim(case):
    result = bp.Model(case["text"], oracle_data()).msep()
    assert result.df == 2
    assert_allclose([result.claims["p"].item(), result.p], case["p"], rtol=1e-5)
