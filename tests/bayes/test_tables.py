"""Correlated rows whose density is read from a table, against the same without one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import oracle_data

import bayes_psem as bp
from bayes_psem.bayes import boxes
from bayes_psem.bayes.pointwise import log_likelihood_at
from bayes_psem.bayes.samplers import jobs
from bayes_psem.bayes.samplers.settings import Settings
from bayes_psem.bayes.submodels import tabulated

pytestmark = pytest.mark.bayes
D = oracle_data("structure").assign(times=lambda d: 1 + d.index % 3)
PLAIN = "placed ~ x + spatial(east, north)"


def job(text, **options):
    (plan,) = bp.Model(text, D, **options)._prepared.plans
    return jobs.Job(plan, Settings.checked(100, 100, 1, 1, {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN, {}),
        (PLAIN, {"fixed": {"placed[nugget]": 0.2}}),
        ("placed | precision(times) ~ x + (1 | unit) + spatial(east, north, kernel=matern)", {}),
        ("placed ~ x + spatial(east, north, nearest=10)", {}),
    ],
)
def test_a_table_gives_the_exact_density(monkeypatch, text, options):
    quick = job(text, **options)
    monkeypatch.setattr(boxes, "suits", lambda district: False)
    exact = job(text, **options)
    assert not quick.factorises and exact.factorises and not (quick._notes or exact._notes)
    steps = np.random.default_rng(0).normal(size=(20, quick._density.size))
    # Each has coordinates of its own, and they differ only by the table's error.
    exact._density._columns.payload[:] = quick._density._columns.payload
    for step in steps:
        for ours, right in zip(quick._density(step), exact._density(step), strict=True):
            assert_allclose(ours, right, atol=3e-3 if np.ndim(ours) else 5e-4)


def test_residuals_with_too_many_directions_get_no_table():
    assert job(f"{PLAIN}; placed[sigma] ~ z + x + east + north").factorises


# Any draws will do here, however few of them are effective.
@pytest.mark.filterwarnings("ignore:.*Sample longer:bayes_psem.PsemWarning")
def test_rows_given_the_others_are_those_of_each_draws_own_matrix():
    posterior = bp.Model(PLAIN, D).sample(600, 300, 2, random_seed=1, progressbar=False)
    (draws,), rows = posterior._fitted.central, np.arange(len(D))
    found, right = (log_likelihood_at(own, rows)[:100] for own in (draws, draws.take(slice(100))))
    assert_allclose(found, right, atol=2e-4)
    assert not np.array_equal(found, right)


def test_draws_that_leave_the_table_are_made_again_without_it(monkeypatch):
    ends = tabulated._ends
    monkeypatch.setattr(tabulated, "_ends", lambda *a: ends(*a) @ [[0.55, 0.45], [0.45, 0.55]])
    with pytest.warns(bp.PsemWarning) as said:
        posterior = bp.Model(PLAIN, D[:80]).sample(100, 100, 1, random_seed=1, progressbar=False)
    assert any("sampled without one" in str(warning.message) for warning in said)
    assert not any("PyMC's own sampler" in note for note in posterior.notes)
