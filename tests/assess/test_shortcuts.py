"""The two shortcuts give what the general route does, and take only what they list."""

import numpy as np
import pandas as pd
import pytest
from support import oracle_data

import bayes_psem as bp
from bayes_psem.assess.goodness import chi_square
from bayes_psem.assess.independence import regressions


def watch(monkeypatch, module, name):
    """A list that gets, for each call of a shortcut, whether it took the case."""
    shortcut, taken = getattr(module, name), []

    def watched(*arguments):
        found = shortcut(*arguments)
        taken.append(found is not None)
        return found

    monkeypatch.setattr(module, name, watched)
    return taken


def weighted_data():
    return oracle_data().assign(often=lambda d: 1 + np.arange(len(d)) % 3)


@pytest.mark.parametrize(
    "text", ["a ~ x + f; log(pos) ~ a + f", "a ~ z; c ~ poly(a, 2) + sqrt(pos) * f; a ~~ b; b ~ z"]
)
def test_the_quick_t_test_is_the_general_one(monkeypatch, text):
    taken = watch(monkeypatch, regressions, "t_test")
    quick = bp.Model(text, oracle_data()).msep(workers=1)
    assert any(taken)
    monkeypatch.setattr(regressions, "t_test", lambda *_: None)
    general = bp.Model(text, oracle_data()).msep(workers=1)
    pd.testing.assert_frame_equal(quick.regressions, general.regressions, check_dtype=False)
    assert quick.p_adjusted == pytest.approx(general.p_adjusted, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "group"),
    [
        ("a ~ x + f; log(pos) ~ a; b ~ z; a ~~ b", None),
        ("a | weights(often) ~ x; c | weights(often) ~ a", None),
        ("a ~ x + z; c ~ a + z; z: covariate", "f"),
    ],
)
def test_the_closed_form_is_the_fitted_saturated_model(monkeypatch, text, group):
    taken = watch(monkeypatch, chi_square, "closed_form")
    quick = bp.Model(text, weighted_data(), group=group).fit().chi_square()
    assert taken == [True]
    monkeypatch.setattr(chi_square, "closed_form", lambda _: None)
    general = bp.Model(text, weighted_data(), group=group).fit().chi_square()
    assert (quick.df, quick.saturated, quick.notes) == (general.df, "copula", general.notes)
    assert quick.statistic == pytest.approx(general.statistic, abs=1e-5)


@pytest.mark.parametrize(
    "equation",
    [
        "c ~ 0 + a",
        "c ~ a + offset(z)",
        "c ~ s(a, k=4)",
        "c ~ a; c[sigma] ~ a",
        "c | weights(often) ~ a",
        "c ~ a; c: student_t",
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_any_other_equation_takes_the_general_route(monkeypatch, equation):
    claims = watch(monkeypatch, regressions, "t_test")
    saturated = watch(monkeypatch, chi_square, "closed_form")
    model = bp.Model(f"a ~ x; {equation}", weighted_data())
    model.msep(workers=1)
    model.fit().chi_square()
    assert claims == saturated == [False]
