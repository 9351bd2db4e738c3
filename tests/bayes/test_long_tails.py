"""The posterior of a smooth on a long-tailed predictor."""

import numpy as np
import pytest
from bayes_support import sample
from support import oracle_answers, oracle_data

import bayes_psem as bp


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_the_default_prior_lets_the_curve_bend():
    case, data = oracle_answers("smooths")["fixed"][1], oracle_data("smooths")
    posterior = sample(bp.Model(case["text"], data), draws=300, tune=300, chains=2)
    curve = posterior.predict(data[:12]).iloc[:, 0]
    assert np.abs((curve - case["link"]) / case["se"]).max() < 1
