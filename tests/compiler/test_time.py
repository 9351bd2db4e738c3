"""Lags, and what runs forward through them."""

import numpy as np
import pandas as pd
import pytest
from level_support import FEEDBACK, series, with_lags

import bayes_psem as bp

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
BY_HAND = "prey ~ prey1 + fox1 + rain; fox ~ prey1 + fox1"
NAMES = ("prey", "fox")


@pytest.fixture(scope="module")
def fit():
    return bp.Model(FEEDBACK, series()).fit()


def matrix(fit, steps=""):
    b = fit.coefs().estimate
    return np.array([[b.get(f"{y} ~ lag({x}{steps})", 0.0) for x in NAMES] for y in NAMES])


def test_lags_are_found_by_time_across_gaps_and_in_any_order():
    data = series().sample(frac=0.85, random_state=1)
    data.loc[data.index[:6], "fox"] = np.nan
    with pytest.warns(bp.PsemWarning, match="start a series or follow a gap"):
        ours = bp.Model(FEEDBACK, data)
    theirs = bp.Model(BY_HAND, with_lags(data))
    assert ours.fit().n_obs == theirs.fit().n_obs
    assert ours.fit().loglik == pytest.approx(theirs.fit().loglik)
    assert ours.msep().statistic == pytest.approx(theirs.msep().statistic)
    assert ours.fit().chi_square().p == pytest.approx(theirs.fit().chi_square().p)


@pytest.mark.parametrize(
    ("step", "time"),
    [
        ("0.1", lambda k: 0.1 * k),
        ("week", lambda k: pd.Timestamp("2020-02-03") + pd.to_timedelta(7 * k, "D")),
        ("month", lambda k: pd.to_datetime([f"2020-{n + 1:02}-{n + 3:02}" for n in k])),
        ("year", lambda k: [f"{1999 + n}-06-{n + 10}" for n in k]),
    ],
)
def test_steps_are_numbers_or_parts_of_the_calendar(fit, step, time):
    data = series().assign(year=lambda d: time(d.year - 2000))
    text = FEEDBACK.replace("unit=site", f"unit=site, step={step}")
    assert bp.Model(text, data).fit().loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("text", "change", "words"),
    [
        ("prey ~ lag(fox)", lambda d: d, "time"),
        (FEEDBACK, lambda d: pd.concat([d, d[3:4]]), r"2003 in rows 4.* 181 in the series '0'"),
        ("year: time; prey ~ lag(fox)", lambda d: d, r"time\(unit="),
        (FEEDBACK, lambda d: d.assign(year=5 * d.year), "step=5"),
        (FEEDBACK, lambda d: d.assign(year="visit" + d.year.astype(str)), "numbers or dates"),
        ("year: time(unit=site); prey ~ lag(fox, 0.5)", lambda d: d, "whole number"),
        ("year: time(unit=site); prey ~ lag(lag(fox))", lambda d: d, r"lag\(x, 2\)"),
    ],
)
def test_bad_series_are_refused_with_the_cause(text, change, words):
    with pytest.raises(bp.PsemError, match=words):
        bp.Model(text, change(series()))


def test_feedback_is_no_cycle():
    graph = bp.Graph(FEEDBACK)
    assert {("lag(fox)", "prey"), ("lag(prey)", "fox")} <= set(graph.directed)


def test_a_pulse_in_a_linear_system_is_the_matrix_powers(fit):
    for k, cause in enumerate(NAMES):
        found = fit.effects(cause, horizon=8).pivot(index="step", columns="outcome", values="total")
        powers = [np.linalg.matrix_power(matrix(fit), step)[:, k] for step in range(9)]
        assert found[list(NAMES)].to_numpy() == pytest.approx(np.array(powers), abs=1e-12)


def test_a_pulse_has_the_interval_of_its_coefficient_at_the_first_step(fit):
    row, path = fit.effects("prey", "fox", horizon=1).iloc[1], fit.coefs().loc["fox ~ lag(prey)"]
    assert [row.total_lower, row.total_upper] == pytest.approx([path.lower, path.upper], abs=0.01)


def test_a_pulse_follows_longer_lags_and_arrows_within_a_step():
    found = bp.Model(FEEDBACK + " + prey + lag(prey, 2)", series()).fit()
    b = found.coefs().estimate
    now = np.linalg.inv([[1, 0], [-b["fox ~ prey"], 1]])
    steps = [np.zeros(2), now @ [b["prey ~ rain"], 0]]
    for _ in range(5):
        steps.append(now @ (matrix(found) @ steps[-1] + matrix(found, ", 2") @ steps[-2]))
    total = found.effects("rain", "fox", horizon=5).total
    assert total.to_numpy() == pytest.approx(np.array(steps)[1:, 1])


def counts():
    data = series(3, sites=30)
    rng = np.random.default_rng(3)
    return data.assign(fox=rng.poisson(np.exp(1 + 0.3 * data.fox)))


def test_a_pulse_through_counts_is_that_of_brute_force():
    text = (
        "year: time(unit=site); prey ~ lag(prey) + lag(log1p(fox)); fox ~ lag(prey); fox: poisson"
    )
    found, rng = bp.Model(text, counts()).fit(), np.random.default_rng(0)
    b = found.parameters().estimate
    fox = np.tile(with_lags(counts()).dropna().fox, 2000)
    noise, futures = rng.normal(size=(3, len(fox))), []
    for start in (0.0, 1.0):
        x, n, means = start + 0 * fox, fox, []
        for z in noise:
            rate = np.exp(b["fox ~ 1"] + b["fox ~ lag(prey)"] * x)
            x = (
                b["prey ~ 1"]
                + b["prey ~ lag(prey)"] * x
                + b["prey ~ lag(log1p(fox))"] * np.log1p(n)
            )
            means.append([x.mean(), rate.mean()])
            x, n = x + b["prey[sigma]"] * z, rng.poisson(rate)
        futures.append(means)
    ours = found.effects("prey", values=(0, 1), horizon=3).query("step > 0")
    ours = ours.pivot(index="step", columns="outcome", values="total")[list(NAMES)]
    assert ours.to_numpy() == pytest.approx(np.diff(futures, axis=0)[0], abs=0.006)


def future(years=6):
    data = pd.DataFrame({"site": 0, "year": 2030 + np.arange(years), "rain": 0.5})
    return data.assign(prey=[3.0] + [np.nan] * (years - 1), fox=[-1.0] + [np.nan] * (years - 1))


def test_a_forecast_feeds_each_step_to_the_next(fit):
    b, state = fit.coefs().estimate, [np.array([3.0, -1.0])]
    for _ in range(5):
        state.append(
            matrix(fit) @ state[-1] + [b["prey ~ 1"] + 0.5 * b["prey ~ rain"], b["fox ~ 1"]]
        )
    found = fit.predict(future()[::-1]).sort_index()[list(NAMES)]
    assert found.to_numpy()[1:] == pytest.approx(np.array(state)[1:])


def test_simulated_series_give_back_the_coefficients():
    found = bp.Model(FEEDBACK, series(sites=400)).fit()
    again = bp.Model(FEEDBACK, found.simulate(random_seed=1)).fit()
    assert again.n_obs == found.n_obs
    assert matrix(again) == pytest.approx(matrix(found), abs=0.04)


def test_the_summary_says_whether_feedback_dies_away(fit):
    factor = np.abs(np.linalg.eigvals(matrix(fit))).max()
    assert f"{factor:.3f}" in str(fit.summary())
    assert "unstable" not in str(fit.summary())
    growing = bp.Model(FEEDBACK, series(matrix=((1.0, -0.4), (0.4, 1.0)))).fit()
    assert "unstable" in str(growing.summary())
    with pytest.warns(bp.PsemWarning, match="unstable"):
        growing.effects("prey", horizon=2)


def test_feedback_takes_counts_random_effects_and_dependent_errors():
    more = "; fox: poisson; prey ~~ fox"
    text = "prey ~ {1} + (1 | site); fox ~ {0} + (1 | site)" + more
    ours = bp.Model("year: time(unit=site);" + text.format("lag(prey)", "lag(fox)"), counts()).fit()
    theirs = bp.Model(text.format("prey1", "fox1"), with_lags(counts())).fit()
    assert ours.loglik == pytest.approx(theirs.loglik)
    assert ours.simulate(random_seed=1).notna().all(axis=None)
    assert np.isfinite(ours.effects("prey", "fox", horizon=2).total_upper).all()


def test_each_group_has_its_own_pulse():
    data = series(sites=20).assign(side=lambda d: d.site % 2)
    found = bp.Model(FEEDBACK, data, group="side").fit().effects("prey", "fox", horizon=3)
    apart = bp.Model(FEEDBACK, data[data.side == 1]).fit().effects("prey", "fox", horizon=3)
    assert found[found.group == 1].total.to_numpy() == pytest.approx(apart.total.to_numpy())


def short_series(seed):
    rng = np.random.default_rng(seed)
    effect = rng.normal(size=300)
    y = [effect / 0.6 + rng.normal(size=300)]
    for _ in range(4):
        y.append(0.4 * y[-1] + effect + rng.normal(size=300))
    year, site = np.divmod(np.arange(1500), 300)
    return pd.DataFrame({"site": site, "year": year, "y": np.ravel(y)})


def test_a_lag_in_short_series_is_flagged():
    found = bp.Model("year: time(unit=site); y ~ lag(y) + (1 | site)", short_series(0)).fit()
    (row,) = found.check().query("check == 'first value' and flagged").itertuples()
    assert found.coefs().estimate["y ~ lag(y)"] > 0.6
    assert row.fix == "y ~ lag(y) + first(y) + (1 | site)"


def test_with_the_first_value_the_lag_and_its_error_are_right():
    text = "year: time(unit=site); y ~ lag(y) + first(y) + (1 | site)"
    fits = (bp.Model(text, short_series(seed)).fit() for seed in range(60))
    found = pd.DataFrame([own.coefs().loc["y ~ lag(y)", ["estimate", "se"]] for own in fits])
    assert found.estimate.mean() == pytest.approx(0.4, abs=0.02)
    assert found.se.mean() == pytest.approx(found.estimate.std(), rel=0.25)


def test_figures_mark_delays_and_steps(fit):
    assert sum("lag 1" in text.get_text() for text in fit.plot().axes[0].texts) >= 4
    assert len(fit.plot_effect("prey", horizon=6).axes) == 2


@pytest.mark.bayes
def test_the_posterior_has_the_same_pulse(fit, tmp_path):
    post = fit.model.sample(400, 400, 2, random_seed=1, progressbar=False)
    post.save(tmp_path / "post.psem")
    ours, theirs = (
        r.effects("prey", horizon=3).total for r in (bp.load(tmp_path / "post.psem"), fit)
    )
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), abs=0.02)
    assert len(post.loo().pointwise) == 2 * 15 * 11
    assert "dies away" in str(post.summary())
