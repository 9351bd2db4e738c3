"""Claims hold under the model, with a given variable in a `~~`, modelled trials or no exact way."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support import claims_of

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
TIED = "algae ~ temp; grass ~ algae + salt; algae ~~ salt"


def test_a_given_variable_in_a_tie_may_be_associated_with_the_others():
    temp, hidden, *e = np.random.default_rng(1).normal(size=(5, 100))
    d = {"temp": temp, "salt": temp + hidden + e[0], "algae": 0.5 * temp + hidden + e[1]}
    model = bp.Model(TIED, d | {"grass": d["salt"] - d["algae"] + e[2]})
    assert model.msep().claims[["a", "b"]].to_numpy().tolist() == [["temp", "grass"]]
    fit, slope = model.fit(), stats.linregress(temp, d["algae"]).slope
    assert fit.coefs().loc["algae ~ temp", "estimate"] == pytest.approx(slope, abs=1e-5)
    assert fit.chi_square().df == 1


def test_a_version_1_file_keeps_such_a_variable_independent():
    old = bp.load(Path(__file__).parents[1] / "saved" / "1-given-in-tie.psem")
    for fit in (old, old.model.fit()):
        assert (fit.loglik, fit.n_params) == (pytest.approx(-172.7645788), 10)
        assert fit.coefs().loc["algae ~ temp", "estimate"] == pytest.approx(0.2767465, abs=1e-5)


@pytest.mark.parametrize(
    "line", ["fruit | trials(flowers) ~ bees", "fruit ~ bees + offset(log(flowers))"]
)
def test_modelled_trials_and_offsets_are_parents(line):
    claims = claims_of(f"flowers ~ light; {line}")
    assert ("flowers", "fruit") not in claims
    assert claims["fruit", "light"] == {"bees", "flowers"}


def curved_tie(rng, n=150):
    rain, e = rng.normal(size=n), rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n).T
    area = rng.gamma(4, np.exp(0.8 * rain) / 4)
    m = np.log(area) + 0.5 * e[0]
    p = m + rng.normal(0, 0.3, n)
    return {"rain": rain, "area": area, "m": m, "p": p, "y": 0.5 * p + e[1]}


def modelled_trials(rng, n=100):
    light, bees = rng.normal(size=(2, n))
    flowers = rng.poisson(np.exp(3 + 0.3 * light))
    fruit = rng.binomial(flowers, special.expit(0.6 * bees))
    return {"light": light, "bees": bees, "flowers": flowers, "fruit": fruit}


@pytest.mark.parametrize(
    ("text", "generate"),
    [
        ("area ~ rain; area: gamma; m ~ log(area); p ~ m; y ~ p; m ~~ y", curved_tie),
        ("flowers ~ light; flowers: poisson; fruit | trials(flowers) ~ bees", modelled_trials),
    ],
)
def test_each_claim_of_a_true_model_has_a_uniform_p(text, generate):
    rng = np.random.default_rng(0)
    p = [bp.Model(text, generate(rng)).msep(workers=1).claims["p_adjusted"] for _ in range(25)]
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(p)) > 0.005
