"""Posteriors of multigroup models, and their comparison."""

import numpy as np
import pytest
from bayes_support import check_submodel, sample
from support import oracle_data

import bayes_psem as bp

pytestmark = pytest.mark.bayes


@pytest.mark.parametrize(
    "equal", [(), ("slopes", "dependence"), ("intercepts", "dispersions", "random")]
)
def test_the_likelihood_is_the_optimisers(equal):
    frame = oracle_data("mixed").assign(half=lambda d: d.site > "s07")
    text = "a ~ x + (1 | site) + (1 | year); pos ~ x + z; pos: gamma; a ~~ pos"
    assert check_submodel(
        bp.Model(text, frame, group="half", group_equal=equal, fixed={"pos ~ z": 0.1})
    )


def test_constrained_parameters_are_identical_in_every_draw():
    options = {"group": "h", "group_equal": ["a[sigma]", "a ~ x"], "equal": [("a ~ x", "c ~ a")]}
    posterior = sample(bp.Model("a ~ x; c ~ a", oracle_data(), **options))
    (draws,) = posterior._fitted.central
    for labels, count in (({"a[sigma]"}, 2), ({"a ~ x", "c ~ a"}, 4)):
        tied = draws.theta[:, [p.label in labels for p in draws.district.parameters]]
        assert tied.shape[1] == count and np.all(tied == tied[:, :1]) and tied.std() > 0
    differences, table = posterior.group_differences(), posterior.parameters()["estimate"]
    assert list(differences.index) == ["a ~ 1", "c ~ 1", "c[sigma]"]
    assert differences.loc["c ~ 1", "estimate"] == pytest.approx(
        table["v", "c ~ 1"] - table["u", "c ~ 1"]
    )


def test_posteriors_are_ranked_by_loo():
    one, two = (sample(bp.Model(text, oracle_data())) for text in ("a ~ x; c ~ a", "a ~ 1; c ~ x"))
    table = bp.compare({"two": two, "one": one})
    change = (one.loo().pointwise - two.loo().pointwise).groupby("row").sum()
    assert list(table.index) == ["one", "two"]
    expected = [change.sum(), change.std() * np.sqrt(120)]
    assert table.loc["two", ["delta", "delta_se"]].tolist() == pytest.approx(expected)
