"""What ArviZ makes of `to_arviz` and `idata`, against SciPy and closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from bayes_support import sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayes_psem as bp
from bayes_psem import limits
from bayes_psem.bayes.compat import MODERN, smoothed_weights
from bayes_psem.bayes.compat import arviz as az

pytestmark = [pytest.mark.bayes, pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")]
N = 80
TEXT = """y ~ x; count ~ x; count: poisson; y ~~ count; log(pos) ~ x; k | trials(n) ~ x
rank ~ x; rank: ordinal; day ~ x; often | weights(w) ~ x; series ~ ar1(t)"""


def data():
    rng = np.random.default_rng(0)
    x, e, *rest = rng.normal(size=(8, N))
    count = stats.poisson.ppf(special.ndtr(0.7 * e + 0.7 * rest[0]), np.exp(1 + 0.3 * x))
    return pd.DataFrame({
        "x": x, "y": x + e, "count": count, "pos": np.exp(x + rest[1] / 2), "t": np.arange(N),
        "n": 8, "k": rng.binomial(8, special.expit(x)), "w": np.arange(N) % 3, "often": x + rest[2],
        "rank": pd.cut(x + rest[3], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]),
        "day": pd.Timestamp("2021-04-01") + pd.to_timedelta(np.round(5 * (x + rest[4])), "D"),
        "series": np.convolve(rest[5], 0.8 ** np.arange(30))[:N], "g": np.resize(["a", "b"], N),
    })  # fmt: skip


def quick(text, frame, **options):
    return sample(bp.Model(text, frame, **options), draws=200, tune=200, chains=2)


@pytest.fixture(scope="module")
def posterior():
    return sample(bp.Model(TEXT, data()), draws=500, tune=300, chains=2)


def elpd(idata):
    found = az.loo(idata)
    return found.elpd if MODERN else found.elpd_loo


def pit(idata, name):
    return np.asarray(az.loo_pit(idata)[name] if MODERN else az.loo_pit(idata, y=name))


def line(idata, name, x):
    """The linear predictor, as chains by draws by rows."""
    drawn = idata.posterior
    return drawn[f"{name}_intercept"].values[..., None] + drawn[f"{name}_slope"].values * x


def test_log_likelihoods_are_scipys(posterior):
    frame = data()
    margins = {
        "y": lambda eta, drawn: stats.norm(eta, drawn["y_sigma"].values[..., None]).logpdf,
        "count": lambda eta, _: stats.poisson(np.exp(eta)).logpmf,
        "pos": lambda eta, drawn: (
            stats.lognorm(drawn["pos_sigma"].values[..., None], scale=np.exp(eta)).logpdf
        ),
        "k": lambda eta, _: stats.binom(8, special.expit(eta)).logpmf,
    }
    for name, margin in margins.items():
        idata = posterior.to_arviz(name)
        expected = margin(line(idata, name, frame.x.values), idata.posterior)(frame[name].values)
        assert_allclose(idata.log_likelihood[name], expected, atol=1e-9)
        assert_array_equal(idata.observed_data[name], frame[name])
        assert_array_equal(idata.observed_data["row"], frame.index + 1)


@pytest.mark.parametrize("name", ["pos", "k", "rank", "day", "often", "series"])
def test_loo_is_the_districts(posterior, name):
    expected = posterior.loo().districts.loc[name, "elpd"]
    assert elpd(posterior.to_arviz(name)) == pytest.approx(expected, abs=0.03)


def test_loo_within_a_copula_is_near_that_of_leaving_out_the_whole_row(posterior):
    rows = posterior.idata.log_likelihood["rows"]
    joint = rows.values[..., rows["district"].values == "y, count"].reshape(-1, N).T
    for name in ("y", "count"):
        idata = posterior.to_arviz(name)
        own = idata.log_likelihood[name].values.reshape(-1, N).T
        exact = special.logsumexp(smoothed_weights(-joint, 1.0)[0] + own, axis=1).sum()
        assert elpd(idata) == pytest.approx(exact, abs=0.5)


def test_loo_pit_is_the_closed_form(posterior):
    """With flat priors, a row's PIT is Student's CDF at its externally studentised residual."""
    frame = data()
    design = np.column_stack([np.ones(N), frame.x])
    hat = design @ np.linalg.pinv(design)
    residual, free = np.log(frame.pos.values) @ (np.eye(N) - hat), 1 - hat.diagonal()
    variance = (residual @ residual - residual**2 / free) / (N - 3)
    expected = stats.t.cdf(residual / np.sqrt(variance * free), N - 3)
    assert_allclose(pit(posterior.to_arviz("pos"), "pos"), expected, atol=0.055)


def test_a_correlated_row_is_replicated_given_the_others(posterior):
    idata, y = posterior.to_arviz("series"), data().series.values
    mean, rho, sigma = (
        idata.posterior[f"series_{name}"].values[..., None]
        for name in ("intercept", "rho", "sigma")
    )
    centre = mean + rho / (1 + rho**2) * (y[:-2] + y[2:] - 2 * mean)
    given = stats.norm(centre, sigma * np.sqrt((1 - rho**2) / (1 + rho**2)))
    assert_allclose(idata.log_likelihood["series"][..., 1:-1], given.logpdf(y[1:-1]), atol=1e-9)
    shares = given.cdf(idata.posterior_predictive["series"].values[..., 1:-1])
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 0.001


def test_a_row_counts_as_often_as_its_weight(posterior):
    idata, frame = posterior.to_arviz("often"), data()
    assert_array_equal(idata.observed_data["row"], np.repeat(frame.index + 1, frame.w))
    assert_array_equal(idata.observed_data["often"], np.repeat(frame.often, frame.w))
    # The second and third points are one row, and each has replicates of its own.
    assert abs(np.corrcoef(idata.posterior_predictive["often"][0, :, 1:3].T)[0, 1]) < 0.2


def test_fractional_weights_get_a_warning():
    posterior = quick("y | weights(w) ~ x", data().assign(w=lambda frame: frame.w / 2))
    for get in (lambda: posterior.to_arviz("y"), lambda: posterior.idata):
        with pytest.warns(bp.PsemWarning, match="ArviZ will count each row once"):
            assert_array_equal(get().log_likelihood["row"], np.flatnonzero(data().w) + 1)


def test_codes_and_days_say_what_they_stand_for(posterior):
    rank, day = (posterior.to_arviz(name).observed_data[name] for name in ("rank", "day"))
    assert rank.attrs["levels"] == "0 = 'low', 1 = 'mid', 2 = 'high'"
    assert_array_equal(rank, data()["rank"].cat.codes)
    origin = pd.Timestamp(day.attrs["unit"].removeprefix("days since "))
    assert_array_equal(origin + pd.to_timedelta(day.values, "D"), data().day)


def test_the_plots_and_compare_need_no_further_argument(posterior):
    y, count = posterior.to_arviz("y"), posterior.to_arviz("count")
    assert count.observed_data["count"].dtype == count.posterior_predictive["count"].dtype == int
    if MODERN:
        assert az.plot_ppc_dist(y) and az.plot_ppc_rootogram(count) and az.plot_loo_pit(y)
    else:
        assert az.plot_ppc(count, num_pp_samples=5).lines and az.plot_loo_pit(y, y="y").lines
    table = az.compare({"flat": quick("y ~ 1", data()).to_arviz("y"), "sloped": y})
    assert list(table.index) == ["sloped", "flat"]


@pytest.mark.parametrize("missing", ["district", "impute"])
def test_gaps_leave_the_rows_that_loo_uses(missing):
    frame = data()
    frame.loc[:4, "y"], frame.loc[10:12, "often"] = np.nan, np.nan
    posterior = quick("y ~ x; often ~ y", frame, missing=missing)
    for name in ("y", "often"):
        idata = posterior.to_arviz(name)
        rows = idata.observed_data["row"].values
        needed = ["y"] if (missing, name) == ("district", "y") else ["y", "often"]
        assert_array_equal(rows, frame.dropna(subset=needed).index + 1)
        assert_array_equal(idata.observed_data[name], frame[name][rows - 1])
        assert np.isfinite(elpd(idata)) and np.isfinite(pit(idata, name)).all()


def test_each_group_has_its_own_replicates():
    frame = data().assign(y=lambda frame: frame.y + 50 * (frame.g == "b"))
    posterior = quick("y ~ x", frame, group="g")
    idata = posterior.to_arviz("y")
    assert_allclose(idata.posterior_predictive["y"].mean(("chain", "draw")), frame.y, atol=4)
    assert elpd(idata) == pytest.approx(posterior.loo().elpd, abs=0.05)


def test_a_loaded_posterior_gives_the_same(posterior, tmp_path):
    posterior.save(tmp_path / "saved.bpsem")
    drawn = posterior.to_arviz("count").posterior_predictive
    assert bp.load(tmp_path / "saved.bpsem").to_arviz("count").posterior_predictive.equals(drawn)
    assert not posterior.to_arviz("count", random_seed=2).posterior_predictive.equals(drawn)


def test_bad_input(posterior, monkeypatch):
    for wrong in ("x", "log(pos)", ["y"], None):
        with pytest.raises(bp.SpecError, match="Unknown response .* Choose from .*'pos'"):
            posterior.to_arviz(wrong)
    monkeypatch.setattr(limits, "MEMORY", 10_000)
    with pytest.raises(bp.DataError, match="Sample fewer draws"):
        posterior.to_arviz("y")


def check_file(idata, path):
    idata.to_netcdf(path)
    back = az.from_netcdf(path)
    for group in idata.children if MODERN else idata.groups():
        xr.testing.assert_identical(back[group], idata[group])


def test_netcdf_keeps_everything(posterior, tmp_path):
    each = [posterior.to_arviz(name) for name in ("rank", "day", "often")]
    each += [posterior.idata, posterior.model.prior_predictive(20, random_seed=1)]
    for k, idata in enumerate(each):
        check_file(idata, str(tmp_path / f"{k}.nc"))


LEVELS = {
    "text": ["a/b", "é 木", " x: 1 ", "a\nb", "a\0b"],
    "mixed": [-3, "one", 2.5, True, 10**12],
    "dates": list(pd.date_range("2020-01-01", periods=5, tz="UTC")),
}


@pytest.mark.parametrize("kind", LEVELS)
def test_netcdf_takes_any_levels(kind, tmp_path):
    frame = data().assign(site=LEVELS[kind] * (N // 5))
    posterior = quick(
        "y ~ C(f) + (1 | site)", frame.assign(f=frame.site.values[np.arange(N) // 16])
    )
    assert posterior.idata.posterior.indexes["site"].nunique() == 5
    check_file(posterior.idata, str(tmp_path / "all.nc"))


def test_netcdf_and_loo_take_any_name(tmp_path):
    names, frame = ["é (m/s)", "row", "point", "district"], data()
    frame = frame.assign(**{name: frame.y + np.roll(frame.x, k) for k, name in enumerate(names)})
    posterior = quick("; ".join(f"`{name}` ~ x" for name in names), frame)
    check_file(posterior.idata, str(tmp_path / "all.nc"))
    for k, name in enumerate(names):
        idata, expected = posterior.to_arviz(name), posterior.loo().districts.loc[name, "elpd"]
        assert elpd(idata) == pytest.approx(expected, abs=0.05)
        check_file(idata, str(tmp_path / f"{k}.nc"))
