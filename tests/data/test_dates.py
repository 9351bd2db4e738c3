"""Dates and durations count in days, however they arrive, and come back as they went in."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayes_psem as bp

SAVED = Path(__file__).parents[1] / "saved"
START, DAY = pd.Timestamp("2021-03-10"), pd.Timedelta(days=1)
ENDS = ("", "_lower", "_upper")


@pytest.fixture
def data():
    """The days span the start of summer time, and the earliest is not in the first row."""
    rng = np.random.default_rng(0)
    days = rng.permutation(np.r_[0, rng.integers(1, 90, 59)])
    columns = {"t": days, "x": days / 30 + rng.normal(size=60), "site": ["a", "b", "c"] * 20}
    return pd.DataFrame(columns | {"y": 0.3 * days + rng.normal(size=60)})


def spans(days):
    return pd.to_timedelta(pd.Series(days), unit="D")


def dated(days):
    return START + spans(days)


def objects(values):
    return pd.Series(list(values), dtype=object)


DATES = {
    **{unit: lambda t, unit=unit: t.dt.as_unit(unit) for unit in ("s", "ms", "us", "ns")},
    "zoned": lambda t: t.dt.tz_localize("Europe/Paris"),
    "converted": lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    "date objects": lambda t: t.dt.date,
    "datetime objects": lambda t: objects(x.to_pydatetime() for x in t),
    "mixed objects": lambda t: objects([*t.dt.date[:9], *t[9:]]),
    "numpy objects": lambda t: objects(t.to_numpy().astype("M8[D]")),
    "periods": lambda t: t.dt.to_period("D"),
    "arrow dates": lambda t: t.dt.date.astype(pd.ArrowDtype(pa.date32())),
    "arrow times": lambda t: t.dt.tz_localize("Asia/Tokyo").astype(
        "timestamp[ms, tz=Asia/Tokyo][pyarrow]"
    ),
    "day first": lambda t: t.dt.strftime("%d/%m/%Y"),
    "month's name": lambda t: t.dt.strftime("%b %d, %Y"),
    "text with offsets": lambda t: t.dt.tz_localize("Europe/Paris").astype(str),
}
DURATIONS = {
    "timedelta": lambda t: t,
    "seconds": lambda t: t.dt.as_unit("s"),
    "objects": lambda t: objects(x.to_pytimedelta() for x in t),
    "arrow": lambda t: t.astype("duration[us][pyarrow]"),
    "text": lambda t: t.astype(str),
}


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit.psem")
    return bp.load(tmp_path / "fit.psem")


@pytest.mark.parametrize("kind", DATES)
def test_a_date_as_a_cause(data, kind, tmp_path):
    frame = data.assign(t=DATES[kind](dated(data.t)))
    fit = bp.Model("y ~ t", frame).fit()
    slope, intercept = np.polyfit(data.t, data.y, 1)
    assert_allclose(fit.coefs().estimate[["y ~ 1", "y ~ t"]], [intercept, slope])
    assert "'t' counts in days since 2021-03-10" in " ".join(str(fit.summary()).split())
    late = data.t > 40
    for result in (fit, reloaded(fit, tmp_path)):
        assert_allclose(result.predict(frame[late]).y, intercept + slope * data.t[late])


@pytest.mark.parametrize("kind", DURATIONS)
def test_a_duration_as_a_cause(data, kind, tmp_path):
    days = data.t / 4 - 2
    frame = data.assign(t=DURATIONS[kind](spans(days)))
    fit = bp.Model("y ~ t", frame).fit()
    assert_allclose(fit.coefs().estimate[["y ~ t", "y ~ 1"]], np.polyfit(days, data.y, 1))
    assert fit.notes == ("'t' counts in days.",)
    assert_frame_equal(reloaded(fit, tmp_path).predict(frame[:3]), fit.predict()[:3])


@pytest.mark.parametrize("source", ["csv", "xlsx", "parquet", "polars"])
def test_files_and_polars(data, source, tmp_path):
    days = data.assign(
        t=data.t + data.index % 4 / 4 * (data.t > 0), x=(data.x.abs() * 8).round() / 8
    )
    given = frame = days.assign(t=dated(days.t), x=spans(days.x))
    if source == "polars":
        given = pl.from_pandas(frame)
    elif source == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.to_numpy().tolist()]:
            book.active.append(row)
        book.save(given := tmp_path / "data.xlsx")
    else:
        getattr(frame, f"to_{source}")(given := tmp_path / f"data.{source}", index=False)
    found, right = (bp.Model("y ~ t + x", own).fit().coefs() for own in (given, days))
    assert_frame_equal(found, right)


def test_months_count_from_their_first_day(data, tmp_path):
    months = dated(data.t).dt.to_period("M")
    days = (months.dt.start_time - pd.Timestamp("2021-03-01")) / DAY
    for column in (months, objects(months)):
        fit = reloaded(bp.Model("y ~ t", data.assign(t=column)).fit(), tmp_path)
        assert_allclose(fit.coefs().estimate[["y ~ t", "y ~ 1"]], np.polyfit(days, data.y, 1))


def test_periods_of_a_year_stay_years(data):
    years = data.assign(t=2000 + data.t // 5)
    periods = years.assign(t=pd.PeriodIndex(years.t.astype(str), freq="Y"))
    assert_frame_equal(*(bp.Model("y ~ t", own).fit().coefs() for own in (periods, years)))


@pytest.mark.parametrize("write", [lambda t: t, lambda t: t.astype(str)])
def test_hours_across_summer_time_are_those_that_passed(data, write):
    times = pd.Timestamp("2021-10-30 06:00", tz="Europe/Paris") + pd.to_timedelta(data.t, "h")
    fit = bp.Model("y ~ t", data.assign(t=write(times))).fit()
    assert_allclose(fit.coefs().estimate[["y ~ t", "y ~ 1"]], np.polyfit(data.t / 24, data.y, 1))
    assert_frame_equal(fit.predict({"t": times.dt.tz_convert("Asia/Tokyo")}), fit.predict())


def test_clocks_in_text(data):
    times = START + pd.to_timedelta(data.t * 50, "min")
    fit = bp.Model("y ~ t", data.assign(t=times.dt.strftime("%d %b %Y %I:%M %p"))).fit()
    assert fit.coefs().estimate["y ~ t"] == pytest.approx(
        np.polyfit(data.t * 50 / 1440, data.y, 1)[0]
    )
    with pytest.raises(bp.DataError, match="row 1 is '2021-03-10 25:00', which has no such time"):
        fit.predict({"t": ["2021-03-10 25:00"]})


def test_dates_of_other_centuries(data):
    old = objects(dt.date(850, 4, 1) + dt.timedelta(days=4000 * int(day)) for day in data.t)
    found = bp.Model("t ~ x", data.assign(t=old)).fit().predict().t.to_numpy()
    right = bp.Model("t ~ x", data.assign(t=4000 * data.t)).fit().predict().t
    assert_allclose((found - np.datetime64("0850-04-01")) / np.timedelta64(1, "D"), right)


@pytest.mark.parametrize(
    ("column", "zero"),
    [
        (dated, START),
        (lambda days: dated(days).astype(str), START),
        (lambda days: dated(days).dt.tz_localize("Asia/Tokyo"), START.tz_localize("Asia/Tokyo")),
        (spans, pd.Timedelta(0)),
    ],
)
def test_a_response_comes_back_as_it_went_in(data, column, zero):
    text = "t ~ x + (1 | site); y ~ t"
    fit, right = (bp.Model(text, own).fit() for own in (data.assign(t=column(data.t)), data))
    assert fit.loglik == pytest.approx(right.loglik)
    for options in ({}, {"interval": "observation"}, {"data": {"x": [0.0], "site": ["b"]}}):
        found, expected = fit.predict(**options), right.predict(**options)
        for end in ENDS:
            assert_allclose((found[f"t{end}"] - zero) / DAY, expected[f"t{end}"], atol=1e-8)
            assert_allclose(found[f"y{end}"], expected[f"y{end}"])
    found, expected = (result.simulate(random_seed=1) for result in (fit, right))
    assert_allclose((found.t - zero) / DAY, expected.t, atol=1e-8)
    assert_frame_equal(fit.effects(), right.effects())
    assert_frame_equal(fit.residuals("response"), right.residuals("response"))
    assert_frame_equal(fit.held_out(data.assign(t=column(data.t))[30:]), right.held_out(data[30:]))


def test_counts_of_days_are_whole(data):
    fit = bp.Model("t ~ x; t: negative_binomial", data.assign(t=dated(data.t))).fit()
    drawn = fit.simulate(random_seed=0).t
    assert (drawn == drawn.dt.normalize()).all() and drawn.min() >= START


def test_new_values_use_the_fitted_origin(data):
    text = "y ~ x * t"
    fit, right = (bp.Model(text, own).fit() for own in (data.assign(t=dated(data.t)), data))
    for day in ("2021-04-09", "9 April 2021", dt.date(2021, 4, 9), np.datetime64("2021-04-09")):
        assert_frame_equal(fit.predict(do={"t": day}), right.predict(do={"t": 30}))
        assert_allclose(fit.simulate(None, {"t": day}, 1).y, right.simulate(None, {"t": 30}, 1).y)
        found = fit.effects("x", at={"t": day})
        assert found["at"][0] == "t = 2021-04-09"
        assert_allclose(found.total, right.effects("x", at={"t": 30}).total)
    found = fit.effects("t", values=("2021-03-20", "2021-04-09"))
    assert found.contrast[0] == "2021-04-09 - 2021-03-20"
    assert_allclose(found.total, right.effects("t", values=(10, 30)).total)


def test_numbers_and_dates_are_not_taken_for_each_other(data):
    kinds = {"numbers": data.t, "dates": dated(data.t), "durations": spans(data.t)}
    for kind, column in kinds.items():
        fit = bp.Model("y ~ t", data.assign(t=column)).fit()
        for other in kinds.keys() - {kind}:
            with pytest.raises(bp.DataError, match=f"'t' held {kind}, but now has"):
                fit.predict(data.assign(t=kinds[other]))


@pytest.mark.parametrize("kind", ["us", "zoned", "date objects", "periods", "day first"])
def test_missing_dates(data, kind):
    gaps = data.index.isin([3, 8]) & (data.t > 0)
    frame = data.assign(t=DATES[kind](dated(data.t).mask(gaps)))
    with pytest.warns(bp.PsemWarning, match="2 of 60 rows"):
        fit = bp.Model("y ~ t", frame).fit()
    assert_frame_equal(fit.coefs(), bp.Model("y ~ t", data[~gaps]).fit().coefs())
    assert (fit.predict(frame).y.isna() == gaps).all()
    with pytest.raises(bp.DataError, match="Too few rows"):
        bp.Model("y ~ t", frame.assign(t=frame.t.mask(data.t >= 0)))


def test_a_date_with_no_prediction_is_missing(data):
    fit = bp.Model("t ~ x", data.assign(t=dated(data.t))).fit()
    assert list(fit.predict({"x": [np.nan, 0]}).t.isna()) == [True, False]
    with pytest.warns(bp.PsemWarning, match="beyond any calendar in 1 row"):
        assert list(fit.predict({"x": [1e9, 0]}).t.isna()) == [True, False]


def test_groups_and_resamples_share_one_origin(data):
    fit, right = (
        bp.Model("t ~ x; y ~ t", own, group="site").fit()
        for own in (data.assign(t=dated(data.t)), data)
    )
    assert_frame_equal(fit.coefs(), right.coefs())
    found, expected = (
        result.bootstrap(40, random_seed=1, workers=1, progressbar=False) for result in (fit, right)
    )
    assert_frame_equal(found.coefs(), expected.coefs())
    assert_allclose((found.predict().t_upper - START) / DAY, expected.predict().t_upper)


@pytest.mark.parametrize(
    "text", ["y ~ I(t)", "y ~ poly(t, 2)", "t ~ x", "y ~ x + offset(t)", "y ~ x; y ~~ t"]
)
def test_a_few_dates_count_where_no_factor_would_do(data, text):
    weeks = data.assign(t=data.t // 14 * 14)
    fit = bp.Model(text, weeks.assign(t=dated(weeks.t).astype(str))).fit()
    assert_frame_equal(fit.coefs(), bp.Model(text, weeks).fit().coefs())


def test_a_few_dates_in_text_are_a_factor(data, tmp_path):
    weeks = dated(data.t // 14 * 14)
    fit = bp.Model("y ~ t", data.assign(t=weeks.astype(str))).fit()
    means = data.y.groupby(weeks).mean()
    assert fit.coefs().estimate["y ~ t[2021-03-24]"] == pytest.approx(means.iloc[1] - means.iloc[0])
    assert "7 dates" in fit.notes[0] and "I(t)" in fit.notes[0]
    assert_allclose(fit.predict({"t": means.index}).y, means)
    for typed in (weeks, weeks.dt.date, objects(weeks)):
        fit = reloaded(bp.Model("y ~ t", data.assign(t=typed)).fit(), tmp_path)
        assert list(fit.coefs().index) == ["y ~ 1", "y ~ t"]


@pytest.mark.parametrize("term", ["C(t)", "(1 | t)", "t + (1 | t)"])
def test_dates_as_levels(data, term):
    weeks = data.assign(t=data.t // 14 * 14, y=data.y + 5 * np.sin(data.t // 14 * 2))
    frame = weeks.assign(t=dated(weeks.t))
    fit, right = (bp.Model(f"y ~ x + {term}", own).fit() for own in (frame, weeks))
    assert fit.loglik == pytest.approx(right.loglik)
    assert_allclose(fit.predict(frame.astype({"t": str})).y, right.predict().y)


def test_a_date_as_both_time_and_cause(data):
    series = data.drop_duplicates("t").reset_index(drop=True)
    fit, right = (
        bp.Model("y ~ t + ar1(t)", own).fit() for own in (series.assign(t=dated(series.t)), series)
    )
    assert_frame_equal(fit.coefs(), right.coefs())


def test_a_faulty_cell_does_not_make_a_factor(data):
    written = dated(data.t).astype(str)
    with pytest.raises(bp.DataError, match="row 5 is '2021-04-31'"):
        bp.Model("y ~ t", data.assign(t=written.mask(data.index == 4, "2021-04-31")))
    plots = [f"{1 + k % 5}-{1 + k % 3}-{10 if k % 15 else 9}" for k in range(60)]
    assert len(bp.Model("y ~ t", data.assign(t=plots)).fit().coefs()) == 15


@pytest.mark.parametrize("text", ["y ~ log(t)", "t ~ x; t: gamma", "sqrt(t) ~ x"])
def test_a_refusal_of_day_zero_names_the_origin(data, text):
    with pytest.raises(bp.DataError, match="0 days since 2021-03-10"):
        bp.Model(text, data.assign(t=dated(data.t)))


def test_a_first_version_file_keeps_its_dates(tmp_path):
    """Its `day` was both a time and a cause, and `visit` and `wait` were factors."""
    expected = json.loads((SAVED / "1-dates.json").read_text())
    first = bp.load(SAVED / "1-dates.psem")
    for fit in (first, reloaded(first, tmp_path), first.model.update().fit()):
        assert list(fit.coefs().index) == expected["labels"]
        predicted = fit.predict(first.simulate(random_seed=0)[-6:])
        assert_allclose(predicted[["y", "z"]], expected["predicted"], rtol=1e-4)
        assert "'day' counts in days since 1970-01-01." in fit.notes
    anew = bp.Model("y ~ day + ar1(day)", first.simulate(random_seed=0))
    assert anew.notes == ("'day' counts in days since 2021-03-10.",)
    # Its ordinal response had the scores 0, 1, 5 and 25, and was a factor as a cause.
    assert set(first.simulate(random_seed=0).cover.astype(int)) == {0, 1, 5, 25}
    assert_allclose(first.predict().w, expected["mediated"], rtol=1e-6)
