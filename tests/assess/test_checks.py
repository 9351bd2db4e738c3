"""`check()` flags a planted fault, its fix mends it, and a true model is left alone."""

import numpy as np
import pytest

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
X, SITE = np.linspace(-2, 2, 200), np.tile(np.arange(10), 20)
FAULTS = {
    "dispersion": ("y: poisson", lambda rng: rng.poisson(np.exp(2 + X / 2) * rng.gamma(1, 1, 200))),
    "shape": ("", lambda rng: X**2 + rng.normal(size=200)),
    "spread": ("", lambda rng: X + np.exp(X / 2) * rng.normal(size=200)),
}


def flags(model):
    return model.fit().check().query("flagged").set_index("check")


@pytest.mark.parametrize("check", FAULTS)
def test_a_fault_is_flagged_and_its_fix_mends_it(check):
    text, generate = FAULTS[check]
    model = bp.Model(f"y ~ x\n{text}", {"x": X, "y": generate(np.random.default_rng(0))})
    fix = flags(model).loc[check, "fix"]
    assert fix in map(str.strip, model.fit().summary().splitlines())
    assert check not in flags(model.update(fix)).index


@pytest.mark.parametrize("name", ["site", "BROOD", "Location_ID"])
def test_sites_that_the_model_leaves_out_are_found(name):
    rng = np.random.default_rng(0)
    y = X + rng.normal(size=10)[SITE] + rng.normal(size=200)
    model = bp.Model("y ~ x", {"x": X, "y": y, name: SITE})
    (fix,) = flags(model)["fix"]
    assert name in fix and flags(model.update(fix)).empty


@pytest.mark.parametrize("text", ["y ~ x", "y ~ x + year"])
def test_three_years_get_coefficients_and_no_random_effect(text):
    rng, year = np.random.default_rng(0), np.arange(200) % 3
    y = X + (year == 1) + rng.normal(size=200)
    model = bp.Model(text, {"x": X, "y": y, "year": 1995 + year})
    (fix,) = set(flags(model)["fix"]) - {""}
    assert "year" in fix and "|" not in fix and flags(model.update(fix)).empty


def test_rounding_does_not_rank_equal_fitted_means():
    rng, x = np.random.default_rng(0), np.arange(200) // 70
    y = x + rng.normal(size=10)[SITE] + np.exp(x / 3) * rng.normal(size=200)
    data = {"x": x, "z": np.arange(200) // 10 % 2, "site": SITE}
    first, second = (
        bp.Model("y ~ x + z + (1 | site)", data | {"y": y + origin}).fit().check()
        for origin in (0, 7.3)
    )
    own = (first["check"] == "spread") & (first["where"] == "y")
    assert first["value"][own].item() == pytest.approx(second["value"][own].item(), rel=1e-5)


def test_true_models_are_seldom_flagged():
    rng = np.random.default_rng(0)
    data = [{"x": X, "y": rng.poisson(np.exp(1 + X / 2))} for _ in range(20)]
    assert sum(not flags(bp.Model("y ~ x; y: poisson", d)).empty for d in data) <= 2
