"""Coefficients that the rows cannot determine, against cell means and fits without them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_psem as bp
from bayes_psem.data.design import aliased_columns

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
QUIET = {"random_seed": 1, "progressbar": False, "workers": 1}


def plots(n=120):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"soil": rng.choice(list("ABC"), n), "burn": rng.choice(["no", "yes"], n)})
    frame["x"], frame["year"] = rng.normal(size=n), rng.choice([1, 2], n)
    frame["y"] = frame.x + (frame.burn == "yes") + rng.normal(size=n)
    frame["count"] = rng.poisson(np.exp(0.5 + 0.3 * frame.y))
    return frame.assign(pop=frame.soil + rng.choice(["1", "2"], n))


D = plots()
HOLED = D.query("soil != 'C' or burn == 'no'")


@pytest.mark.parametrize("seed", range(5))
def test_aliased_columns_span_the_null_space(seed):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rng.integers(4, 30), 5)) @ rng.integers(-1, 2, (5, 9))
    design = design * 10.0 ** rng.integers(-6, 7, 9)
    found, unit = aliased_columns(design), design / (np.linalg.norm(design, axis=0) + 1e-300)
    ranks = [np.linalg.matrix_rank(unit[:, : j + 1], 1e-9) for j in range(9)]
    assert list(found) == list(np.flatnonzero(np.diff(ranks, prepend=0) == 0))
    for j, step in found.items():
        assert step[j] == 1 and np.abs(design @ step).max() <= 1e-9 * np.abs(design[:, j]).max()


@pytest.mark.parametrize(
    ("text", "data", "cell"), [("y ~ soil * burn", HOLED, "burn"), ("y ~ soil / pop", D, "pop")]
)
def test_the_fit_is_that_of_the_cell_means(text, data, cell):
    with pytest.warns(bp.PsemWarning, match="no row has that combination"):
        fit = bp.Model(text, data).fit()
    cells = data.groupby(["soil", cell]).y
    means, df = cells.transform("mean"), len(data) - cells.ngroups
    squares = np.sum((data.y - means) ** 2)
    assert fit.loglik == pytest.approx(
        stats.norm.logpdf(data.y, means, (squares / len(data)) ** 0.5).sum()
    )
    table = fit.coefs()
    missing = table["estimate"].isna()
    assert fit.n_params == cells.ngroups + 1 == np.sum(~missing) + 1
    assert table["note"][missing].str.startswith("Not estimable").all()
    assert_allclose(table["df"][~missing], df, rtol=1e-5)
    found = fit.predict()
    assert_allclose(found["y"], means)
    half = stats.t.ppf(0.975, df) * np.sqrt(squares / df / cells.transform("size"))
    assert_allclose(found["y_upper"] - found["y"], half, rtol=0.04)
    assert fit.r2()["r2"].item() == pytest.approx(
        1 - squares / np.sum((data.y - data.y.mean()) ** 2)
    )


def test_what_needs_an_empty_cell_is_missing_and_the_rest_is_right():
    fit = bp.Model("y ~ soil * burn; count ~ y; count: poisson", HOLED).fit()
    means, new = HOLED.groupby(["soil", "burn"]).y.mean(), {"soil": ["B", "C"], "burn": ["yes"] * 2}
    with pytest.warns(bp.PsemWarning, match="row 2, .* cannot be estimated"):
        found = fit.predict(new)
    assert found["y"][0] == pytest.approx(means["B", "yes"])
    assert found.iloc[0].notna().all() and found.iloc[1].isna().all()
    assert fit.predict(new, interval="observation").iloc[1].isna().all()
    assert fit.simulate(new, random_seed=1)["count"].isna().tolist() == [False, True]
    assert fit.held_out(D)["n"].tolist() == [len(HOLED), len(D)]
    row = fit.effects("burn", "y").iloc[0]
    assert np.isnan(row["total"]) and "cannot be estimated" in row["note"]
    by_soil = fit.effects("burn", "y", at={"soil": list("ABC")})["total"]
    assert_allclose(by_soil, means.unstack().diff(axis=1)["yes"])


def test_collinear_causes_leave_other_paths_alone():
    fit = bp.Model("y ~ x + twice + burn", D.assign(twice=2 * D.x + 2000)).fit()
    found, right = fit.coefs(), bp.Model("y ~ x + burn", D).fit().coefs()
    columns = ["estimate", "se", "df", "p"]
    assert_allclose(found.drop("y ~ twice")[columns], right[columns], rtol=1e-4)
    assert "takes in 'y ~ twice'" in found["note"]["y ~ x"]
    effects = fit.effects().set_index("cause")["total"]
    assert effects[["x", "twice"]].isna().all()
    assert effects["burn"] == pytest.approx(right["estimate"]["y ~ burn[yes]"])
    assert fit.partial_correlations().index.tolist() == ["y ~ x", "y ~ burn[yes]"]


@pytest.mark.parametrize("lacking", "ABC")
def test_a_group_that_lacks_a_level_is_fitted_as_it_would_be_alone(lacking):
    data, text = D.query("year == 1 or soil != @lacking"), "count ~ soil + x; count: poisson"
    fit = bp.Model(text, data, group="year").fit()
    alone = {year: bp.Model(text, own).fit() for year, own in data.groupby("year")}
    assert fit.aic == pytest.approx(sum(own.aic for own in alone.values()))
    found, right = fit.coefs().loc[2], alone[2].coefs()
    assert_allclose(
        found.dropna(subset="estimate")[["estimate", "se"]], right[["estimate", "se"]], rtol=1e-4
    )
    assert f"level '{lacking}' of 'soil' does not occur" in " ".join(found["note"])
    assert fit.group_differences()["df"]["count ~ soil"] == 1
    tied = bp.Model(text, data, group="year", group_equal=["slopes"]).fit()
    assert tied.coefs()["estimate"].notna().all()


def test_a_hurdle_level_of_zeros_says_nothing_of_the_positive_part():
    data = D.assign(mass=np.exp(D.y) * (D.soil != "B") * (D.x > -1))
    found = bp.Model("mass ~ soil; mass: hurdle_gamma", data).fit().coefs()["estimate"]
    means = np.log(data[data.mass > 0].groupby("soil").mass.mean())
    assert_allclose(found, [means["A"], np.nan, means["C"] - means["A"]], atol=1e-5)


@pytest.mark.parametrize("test", ["wald", "lrt", "smooth", "gcm"])
def test_a_claim_with_0_df_is_listed_and_left_out(test):
    data = D.assign(
        rain=D["pop"].map(dict(zip(sorted(set(D["pop"])), [3, 1, 4, 1.5, 9, 2.6], strict=True)))
    )
    model = bp.Model("x ~ rain; y ~ x + pop", data)
    found, right = model.msep(test), model.msep(test, drop=[("rain", "y")])
    assert (found.statistic, found.df, found.p) == pytest.approx((right.statistic, 2, right.p))
    trivial = found.claims.query("df_test == 0")
    assert len(found.claims) == 2 and "trivially" in trivial["note"].item()
    assert found.claims["converged"].all() and "trivially" in str(model.fit().summary())


def test_refits_that_lose_a_level_still_count_for_the_other_coefficients(tmp_path):
    data = D.assign(rare=np.where(D.index < 2, "yes", "no"))
    again = bp.Model("y ~ x + rare", data).fit().bootstrap(60, **QUIET)
    table = again.coefs()
    assert (again.replicates, again.failed) == (60, 0)
    assert table["note"].str.contains("not estimable in").tolist() == [False, False, True]
    assert table["lower"].notna().all() and again.predict().notna().all(axis=None)
    again.save(tmp_path / "again")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "again").coefs(), table)


def test_a_missing_level_in_new_rows_is_not_the_reference():
    found = bp.Model("y ~ soil", D).fit().predict({"soil": ["A", None]})["y"]
    assert_allclose(found, [D.y[D.soil == "A"].mean(), np.nan])


@pytest.mark.bayes
def test_a_posterior_leaves_the_same_things_missing():
    model = bp.Model("y ~ soil * burn", HOLED)
    posterior, fit = model.sample(300, 300, 2, random_seed=1, progressbar=False), model.fit()
    assert_allclose(posterior.coefs()["estimate"], fit.coefs()["estimate"], atol=0.1)
    assert posterior.predict({"soil": ["A", "C"], "burn": ["yes"] * 2})["y"].isna().tolist() == [
        False,
        True,
    ]
    assert "not estimable" in str(posterior.summary())
