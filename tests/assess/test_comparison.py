"""compare, modification indices, update and held-out rows."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ORACLES, oracle_data

import bayes_psem as bp
from bayes_psem.cli import main

BASE = "a ~ x; b ~ z; c ~ a"


def fit(text, **options):
    return bp.Model(text, oracle_data(), **options).fit()


def test_ranking_weights_and_the_likelihood_ratio():
    small, large = fit(BASE), fit(BASE + "; b ~~ a")
    table = bp.compare({"small": small, "large": large}, "aic")
    assert list(table.index) == ["large", "small"]
    assert table["weight"].iloc[1] == pytest.approx(1 / (1 + np.exp((small.aic - large.aic) / 2)))
    expected = stats.chi2.sf(2 * (large.loglik - small.loglik), 1)
    assert table.loc["small", ["against", "lrt_p"]].tolist() == ["large", pytest.approx(expected)]
    assert table.loc["large", "chi_square_p"] == large.chi_square().p


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        (("y ~ x", {}), ("y ~ z + a", {}), False),
        (("y ~ x:z", {}), ("y ~ z * x", {}), True),
        (("y ~ x", {}), ("y ~ x", {"group": "h"}), True),
        (("y ~ x", {"group": "h"}), ("y ~ x", {"group": "f"}), False),
        (("y ~ x + z", {"equal": [("y ~ x", "y ~ z")]}), ("y ~ x + z", {}), True),
        (("y ~ x", {}), ("y ~ x + z + a", {"fixed": {"y ~ x": 1}}), False),
        (("y ~ x", {}), ("y ~ x; y[sigma] ~ z", {}), True),
        (("pos ~ x", {}), ("log(pos) ~ x + z", {}), False),
    ],
)
def test_only_nested_models_are_tested(small, large, nested):
    table = bp.compare({"s": fit(small[0], **small[1]), "l": fit(large[0], **large[1])})
    assert (table.loc["s", "against"] == "l") == nested


def test_equivalent_graphs_are_pointed_out():
    table = bp.compare({"on": fit("x ~ 1; a ~ x; c ~ a"), "back": fit("c ~ 1; a ~ c; x ~ a")})
    assert table["note"].str.contains("Markov equivalent").all() and table["delta"].max() < 1e-6


def test_an_infinite_aicc_never_ranks_first():
    rows = oracle_data()[:9]
    with pytest.warns(bp.PsemWarning, match="AICc is infinite"):
        large = bp.Model("y ~ a + b + c + x + z + pos", rows).fit()
    table = bp.compare({"large": large, "small": bp.Model("y ~ x", rows).fit()})
    assert list(table.index) == ["small", "large"] and table.loc["large", "weight"] == 0


def test_different_variables_or_rows_are_refused():
    with pytest.raises(bp.SpecError, match="Add: b ~ 1"):
        bp.compare({"one": fit(BASE), "two": fit("a ~ x; c ~ a")})
    with pytest.raises(bp.DataError, match="same data"):
        bp.compare({"one": fit(BASE), "two": bp.Model(BASE, oracle_data()[1:]).fit()})


def test_modification_indices_are_the_drops_in_chi_square():
    base = fit(BASE, fixed={"a ~ x": 0.5}, equal=[("b ~ z", "c ~ a")])
    table = base.modification_indices()
    assert "a ~ c" not in table.index and table["statistic"].is_monotonic_decreasing
    for label, model in {
        "a ~~ b": base.model.update("a ~~ b"),
        "c ~ z": base.model.update("c ~ a + z"),
        "a ~ x": base.model.update(fixed=None),
        "b ~ z = c ~ a": base.model.update(equal=()),
    }.items():
        freer = model.fit()
        drop = base.chi_square().statistic - freer.chi_square().statistic
        assert table.loc[label, "statistic"] == pytest.approx(drop, abs=1e-5)
        if "=" not in label:
            expected = freer.parameters().loc[label, "estimate"]
            assert table.loc[label, "estimate"] == pytest.approx(expected, abs=1e-5)


def test_update():
    model = bp.Model("count ~ x; a ~ z; a ~~ count", oracle_data(), family={"count": "poisson"})
    new = model.update("count ~ z; count: nb; b ~ a", remove="count ~~ a")
    assert new.text == "count ~ z\na ~ z\ncount: nb\nb ~ a" and "~~" in model.text
    grouped = bp.Model("a ~ x", oracle_data(), group="h").update({"v": "a ~ x + z"})
    assert [len(graph.directed) for graph in grouped.graphs.values()] == [1, 2]
    with pytest.raises(bp.SpecError, match="has no 'a ~~ b'"):
        model.update(remove="a ~~ b")


def test_held_out_rows():
    train, test = oracle_data()[:80], oracle_data()[80:]
    table = bp.Model("y ~ b; log(pos) ~ x", train).fit().held_out(test)
    design, new = (np.column_stack([np.ones(len(d)), d.b]) for d in (train, test))
    values, (squares,), *_ = np.linalg.lstsq(design, train.y)
    spread = np.sqrt(
        squares / 78 * (1 + np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1))
    )
    exact = stats.t.logpdf(test.y, 78, new @ values, spread).sum()
    assert table.loc["y", "log_density"] == pytest.approx(exact, abs=0.3)
    assert_allclose(table.loc["y", "rmse"], np.sqrt(np.mean((test.y - new @ values) ** 2)))
    assert table["coverage"].min() > 0.8


def test_the_command(tmp_path, capsys):
    for name, text in {"small": BASE, "large": BASE + "; a ~~ b"}.items():
        (tmp_path / f"{name}.txt").write_text(text)
    arguments = ["compare", str(ORACLES / "fixed.csv"), *map(str, tmp_path.iterdir())]
    assert main([*arguments, "--json"]) == 0
    assert [row["model"] for row in json.loads(capsys.readouterr().out)] == ["large", "small"]
    assert main(arguments) == 0 and "nested in" in capsys.readouterr().out
