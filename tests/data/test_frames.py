"""Frames of any kind give the same results, and doubtful columns are spoken of when used."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import bayes_psem as bp

MODEL = "y ~ x + k + wet + f"
AR1 = "y ~ x + ar1(t | unit)"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 48))
    columns = {"x": x, "y": y + x, "k": rng.poisson(3, 48), "wet": rng.random(48) < 0.5}
    return pd.DataFrame(columns | {"f": ["c", "a", "b"] * 16, "unit": np.repeat([1, 2, 3, 4], 12)})


def coefs(text, frame):
    return bp.Model(text, frame).fit().coefs()


KINDS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "dictionary": lambda d: d.astype({"f": "category"}).astype(
        {"f": pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))}
    ),
    "objects": lambda d: d.astype(object),
    "text": lambda d: d.astype(str),
    "categorical": lambda d: d.astype({"f": "category"}),
    "repeated index": lambda d: d.set_axis(["a"] * len(d)),
    "two indices": lambda d: d.set_index(["unit", "f"], drop=False),
    "padded": lambda d: d.assign(f=d.f + [" ", ""] * 24).rename(columns={"x": " x "}),
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"f": pl.Categorical}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_frame(data, kind):
    assert_frame_equal(coefs(MODEL, KINDS[kind](data)), coefs(MODEL, data))


@pytest.mark.parametrize("kind", ["nullable", "arrow", "objects", "polars"])
def test_gaps_of_each_type(data, kind):
    gappy = data.convert_dtypes()
    for row, name in enumerate(["x", "k", "wet", "f"]):
        gappy.loc[row, name] = pd.NA
    with pytest.warns(bp.PsemWarning, match="4 of 48 rows"):
        assert_frame_equal(coefs(MODEL, KINDS[kind](gappy)), coefs(MODEL, data[4:]))


@pytest.fixture(params=["frame", "file"])
def source(request, tmp_path):
    def source(frame):
        frame.to_csv(tmp_path / "data.csv", index=False)
        return frame if request.param == "frame" else tmp_path / "data.csv"

    return source


def test_none_is_a_level(data, source):
    assert "y ~ f[b]" in coefs("y ~ f", source(data.replace({"f": {"a": "None"}}))).index


def test_none_among_numbers(data, source):
    given = source(data.assign(f=["None", "10", "20"] * 16))
    assert len(coefs("y ~ C(f)", given)) == 3
    with pytest.warns(bp.PsemWarning) as told:
        bp.Model("y ~ f", given)
    assert "'None' is taken as missing" in " ".join(str(w.message) for w in told)


@pytest.mark.parametrize("text", ["y ~ f", "y ~ x + (1 | f)"])
def test_na_among_words(data, source, text):
    given = source(data.replace({"f": {"a": "NA"}}))
    bp.Model("y ~ x", given)
    with pytest.warns(bp.PsemWarning) as told:
        bp.Model(text, given)
    assert "'NA' is taken as missing" in " ".join(str(w.message) for w in told)
    with pytest.warns(bp.PsemWarning, match="16 of 48 rows"):
        bp.Model(text, bp.read_data(given, na="NA"))
    fit = bp.Model(text, bp.read_data(given, na={"f": []})).fit()
    assert fit.n_obs == 48
    assert np.isfinite(fit.predict(pd.DataFrame({"f": ["NA"], "x": [0]})).y).all()


def test_a_number_that_means_missing(data, source):
    given = source(data.assign(k=data.k.mask(data.index == 2, -999)))
    with pytest.warns(bp.PsemWarning, match="-999 is taken as a number"):
        bp.Model("y ~ k", given)
    assert bp.read_data(given, na=-999).k.isna().sum() == 1


def test_levels_that_differ_in_case(data, source):
    given = source(data.assign(f=["Grazed", "Grazed", "grazed", "Mown"] * 12))
    bp.Model("y ~ x", given)
    with pytest.raises(bp.DataError, match="'Grazed', 'grazed'.*case='merge'"):
        bp.Model("y ~ f", given)
    assert [len(coefs("y ~ f", bp.read_data(given, case=c))) for c in ("merge", "keep")] == [2, 3]
    with pytest.warns(bp.PsemWarning, match="kept apart"):
        assert len(coefs("y ~ f", source(data.assign(f=["AA", "Aa", "aa"] * 16)))) == 3


@pytest.mark.parametrize(
    ("spell", "cause"),
    [
        (lambda x: f"{x:.2f} cm", "unit"),
        (lambda x: f"{x:.2f}".replace(".", ",") if x < 1.5 else "dead", "'dead'"),
        (lambda x: f"{x:.2f}".replace(".", "," if x < 0 else "."), "mixes"),
    ],
)
def test_numbers_never_become_a_factor(data, source, spell, cause):
    with pytest.raises(bp.DataError, match=cause):
        bp.Model("y ~ x", bp.read_data(source(data.assign(x=data.x.map(spell))), na=""))


DAYS = np.tile([0, 1, 2, 4, 5, 6, 9, 10, 11, 12, 20, 21], 4)


def dated():
    return pd.Series(pd.Timestamp("2021-03-20") + pd.to_timedelta(DAYS, unit="D"))


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t,
        lambda t: t.dt.date,
        lambda t: t.dt.tz_localize("Europe/Paris"),
        *(
            lambda t, form=form: t.dt.strftime(form)
            for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y")
        ),
    ],
)
def test_dates_are_days(data, source, write):
    found = bp.Model(AR1, source(data.assign(t=write(dated())))).fit()
    assert found.loglik == pytest.approx(bp.Model(AR1, data.assign(t=DAYS)).fit().loglik)


def test_day_or_month_first(data, source):
    given = source(data.assign(t=[f"{day}/3/2021" for day in range(1, 13)] * 4))
    bp.Model("y ~ x", given)
    with pytest.raises(bp.DataError, match="'1/3/2021'.*--dates dmy"):
        bp.Model(AR1, given)
    found = bp.Model(AR1, bp.read_data(given, dates="dmy")).fit()
    assert found.loglik == pytest.approx(bp.Model(AR1, data.assign(t=data.index)).fit().loglik)
    with pytest.raises(bp.DataError, match="row 2 is '31/2/2021'"):
        bp.Model(AR1, source(data.assign(t=["30/1/2021", "31/2/2021"] * 24)))


def test_new_dates_are_coded_alike(data):
    written = data.assign(t=dated().dt.strftime("%d/%m/%Y"))
    fit = bp.Model(AR1, written).fit()
    open_ = (dated().dt.month == 4).to_numpy()
    drawn = [
        fit.simulate(frame[open_], random_seed=1).y.to_numpy()
        for frame in (written, data.assign(t=dated()))
    ]
    np.testing.assert_array_equal(*drawn)
    with pytest.raises(bp.DataError, match="held dates"):
        fit.simulate(data.assign(t=DAYS))


def test_names_in_other_capitals(data):
    given = data.rename(columns=str.upper)
    with pytest.warns(bp.PsemWarning, match="'WET' is taken for it"):
        fit = bp.Model("Y ~ wet", given).fit()
        assert_frame_equal(fit.predict(given), fit.predict())
    assert "WET" in given
    with pytest.raises(bp.DataError, match="No column 'x'"):
        bp.Model("Y ~ x", given)


def test_new_groups_that_look_like_old_ones(data):
    sites = data.assign(y=data.y + 3 * data.unit, unit=np.repeat(["01", "02", "Bog", "Fen"], 12))
    fit = bp.Model("y ~ 1 + (1 | unit)", sites).fit()
    assert_frame_equal(fit.predict({"unit": [1, 2]}), fit.predict({"unit": ["01", "02"]}))
    with pytest.warns(bp.PsemWarning, match="'bog' is taken as a new level"):
        fit.predict({"unit": ["bog"]})
