"""Any frame that is saved comes back, old files keep their meaning, and any damage is refused."""

import datetime as dt
import enum
import io
import json
import zipfile
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

import bayes_psem as bp
from bayes_psem import limits

OLD = Path(__file__).parents[1] / "saved" / "1-uneven-tree.psem"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")

DAYS = pd.date_range("2021-03-27", periods=3)
VALUES = [
    [True, False],
    [3, 1, 2],
    [0.1, 2.0, 1e300],
    [2**70, 2**70 + 1, 5],
    ["b", "a", " a ", "é\0"],
    ["1", 1.5, "x", True],
    [Decimal("1.10"), Decimal("2")],
    [b"a", b"\xff"],
    [(1, "a"), (2, "b")],
    [1j, 2 + 1j],
    [*DAYS],
    [*DAYS.tz_localize("Europe/Oslo")],
    [*DAYS.date],
    [*DAYS.to_period("D")],
    [*DAYS.to_pydatetime()],
    [*DAYS - DAYS[0]],
    [dt.time(6), dt.time(18, 30)],
    [*pd.interval_range(0.0, 1.5, 3)],
    [*pd.interval_range(DAYS[0], periods=2)],
]
DTYPES = [
    *("int8", "uint64", "float16", "float32", "longdouble", "complex128", "bool", "Int16"),
    *("Float32", "boolean", "string", "string[pyarrow]", "int32[pyarrow]", "bool[pyarrow]"),
    *("Sparse[float64]", "Sparse[int64]", "datetime64[s]", "timedelta64[s]", "S3"),
]
NAMES = ["a b", "0", 7, ("t", 1), "__index_level_0__", "", "é", None, "index", "a.b"]


def odd_column(rng, n, gaps=True):
    if rng.random() < 0.3:
        return pd.Series(rng.integers(0, 2, n)).astype(str(rng.choice(DTYPES)))
    values = VALUES[rng.integers(len(VALUES))]
    cells = [values[k] for k in rng.permutation(n) % len(values)]
    if gaps and rng.random() < 0.3:
        cells[0] = None
    column = pd.Series(cells, dtype=object)
    if (form := rng.integers(4)) == 0:
        return column
    if form == 1:
        return column.infer_objects()
    levels = pd.Index(pd.Series(values[::-1]), tupleize_cols=False)
    codes = [-1 if cell is None else values[::-1].index(cell) for cell in cells]
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=bool(form == 2)))


def odd_index(rng, n):
    arrays = [odd_column(rng, n, gaps=False) for _ in range(2)]
    arrays = [x for x in arrays if x.dtype not in ("float16", "longdouble", "S3")]
    if (form := rng.integers(4)) == 0 or not arrays:
        return pd.date_range("2020", periods=n, freq="W", name=("a", 1))
    if form == 1:
        return pd.MultiIndex.from_arrays(
            [rng.integers(0, 3, n), pd.cut(np.arange(n), 2)], names=["f", 0]
        )
    return pd.Index(
        arrays[0], dtype=arrays[0].dtype, tupleize_cols=False, name=[None, "y"][form - 2]
    )


def test_whatever_is_saved_is_loaded(tmp_path):
    rng, n, used = np.random.default_rng(0), 36, 0
    for _ in range(80):
        columns = [odd_column(rng, n) for _ in range(4)]
        frame = pd.concat([*columns, pd.DataFrame(rng.normal(size=(n, 2)))], axis=1)
        names = [NAMES[k] for k in rng.integers(len(NAMES), size=3)]
        frame = frame.set_axis(["f", *names, "x", "y"], axis=1).set_axis(odd_index(rng, n))
        text, group = [("y ~ x + C(f)", None), ("y ~ x + (1 | f)", None), ("y ~ x", "f")][used % 3]
        try:
            fit = bp.Model(text, frame, group=group).fit()
            used += 1
        except bp.PsemError:
            fit = bp.Model("y ~ x", frame).fit()
        fit.save(tmp_path / "fit")
        back = bp.load(tmp_path / "fit")
        old, new = (result.model._prepared.frame for result in (fit, back))
        pd.testing.assert_frame_equal(new.isna(), old.isna())
        pd.testing.assert_frame_equal(new[1:], old[1:], check_exact=True)
        assert back.parameters().equals(fit.parameters()) and back.notes == fit.notes
        assert back.residuals().equals(fit.residuals())
    assert used > 50


def test_other_objects_keep_the_text_that_names_their_levels(tmp_path):
    burn = enum.StrEnum("Burn", ["early", "late"])
    soil = enum.Enum("Soil", {"SAND": "s", "CLAY": "c"}, type=str)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 2)), columns=["x", "y"])
    frame["share"] = pd.Categorical([Fraction(1, 3), Fraction(1, 2), Fraction(2, 3)] * 8)
    frame["burn"] = pd.Series([*burn] * 12, dtype=object)
    frame["soil"] = pd.Series([soil.SAND] * 12 + [soil.CLAY] * 12, dtype=object)
    frame["junk"] = [{"a": 1}, [1, [2]], np.ones(2), len] * 6
    frame["undecoded"] = pd.Series(["\udce9", "e"] * 12, dtype=object)
    frame["x"] = pd.arrays.SparseArray(np.arange(24) % 5, fill_value=1)
    texts = {soil.SAND: "y ~ x + share + burn", soil.CLAY: "y ~ share + burn"}
    priors = {"slopes": bp.Prior("Normal", sigma=np.float32(2))}
    fit = bp.Model(
        texts, frame, group="soil", priors=priors, group_equal=np.array(["intercepts"])
    ).fit("map")
    fit.save(tmp_path / "fit")
    back = bp.load(tmp_path / "fit")
    assert back.parameters().equals(fit.parameters())
    assert back.predict(frame).equals(fit.predict(frame))


def test_an_old_file_keeps_its_equal_tip_heights_and_its_truth_values(tmp_path):
    bp.load(OLD).save(tmp_path / "again")
    for old in (bp.load(OLD), bp.load(tmp_path / "again")):
        assert old.model.fit().loglik == pytest.approx(old.loglik, abs=1e-7)
        at, frame = old.parameters()["estimate"], old.model._prepared.frame
        mean = at["y ~ 1"] + at["y ~ x"] * frame.x + at["y ~ burnt[True]"] * (frame.z > 0)
        assert_allclose(old.residuals()["y"], (frame.y - mean) / at["y[sigma]"])
        assert "tip heights made equal" in old.model._prepared.described()


def test_a_new_file_keeps_its_unequal_tip_heights(tmp_path):
    old = bp.load(OLD)
    tree = json.loads((OLD.parents[1] / "oracles" / "trees.json").read_text())["tree"]
    fit = old.model.update(tree=tree).fit()
    fit.save(tmp_path / "fit")
    back = bp.load(tmp_path / "fit")
    assert back.model.fit().loglik == fit.loglik > old.loglik + 1
    assert back.residuals().equals(fit.residuals())


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(path, members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def as_npy(x):
    np.save(stream := io.BytesIO(), x)
    return stream.getvalue()


def damaged_members(members):
    for name, content in members.items():
        yield name, {k: v for k, v in members.items() if k != name}
        changed = [b"", content[: len(content) // 2], b"[" * 100_000, b"null"]
        if name.endswith(".npy"):
            x = np.load(io.BytesIO(content))
            wrong = [x[..., :-1], x[None], x.astype(int), x.astype(str), x.astype("f2"), x.flat[0]]
            changed += map(as_npy, wrong[name.endswith("root.npy") :])
            changed += [content.replace(b"), }", b"( , "), content + b"\0" * 8]
        yield from ((name, members | {name: other}) for other in changed)


def damaged_records(value):
    """The record with one value, at any depth, dropped or of another type."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 1)):
            less = value.copy()
            del less[key]
            yield less
            for other in ({"odd": 1}, *damaged_records(value[key])):
                changed = value.copy()
                changed[key] = other
                yield changed


@pytest.fixture(params=["old", "new"])
def whole(request, tmp_path):
    if request.param == "old":
        return OLD
    bp.load(OLD).save(tmp_path / "new")
    return tmp_path / "new"


def test_a_damaged_member_is_refused(whole, tmp_path):
    for name, members in damaged_members(members_of(whole)):
        with pytest.raises(bp.DataError, match="bad'"):
            bp.load(zipped(tmp_path / "bad", members))
            pytest.fail(f"A damaged {name} was loaded.")


def test_a_damaged_record_is_refused_or_changes_nothing(whole, tmp_path):
    members, expected, refused = members_of(whole), bp.load(whole), 0
    for record in damaged_records(json.loads(members["record.json"])):
        try:
            found = bp.load(zipped(tmp_path / "bad", members | {"record.json": json.dumps(record)}))
        except bp.DataError:
            refused += 1
        else:
            assert whole == OLD and found.parameters().equals(expected.parameters())
            assert found.aic == expected.aic and found.residuals().equals(expected.residuals())
    assert refused > 50


def test_a_changed_number_is_noticed(tmp_path):
    bp.load(OLD).save(tmp_path / "fit")
    members, name = members_of(tmp_path / "fit"), "district/0/theta.npy"
    members[name] = as_npy(np.load(io.BytesIO(members[name])) + 1)
    with pytest.raises(bp.DataError, match="theta.npy' has changed"):
        bp.load(zipped(tmp_path / "fit", members))


def test_a_file_that_was_only_zipped_again_opens(whole, tmp_path):
    members = dict(sorted(members_of(whole).items())) | {"district/": b"", ".DS_Store": b"x"}
    again = bp.load(zipped(tmp_path / "again", members, zipfile.ZIP_DEFLATED))
    assert again.parameters().equals(bp.load(whole).parameters())


@pytest.mark.parametrize("filler", [0.0, "long" * 100], ids=["numbers", "text"])
def test_saving_and_loading_keep_the_limit_on_memory(filler, tmp_path, monkeypatch):
    rows, count = np.arange(30_000), 1 if filler else 50
    frame = pd.DataFrame({"x": rows % 2, "y": rows % 5} | {f"c{j}": filler for j in range(count)})
    fit = bp.Model("y ~ x", frame).fit()
    fit.save(tmp_path / "fit")
    frame.to_parquet(tmp_path / "data.parquet")
    monkeypatch.setattr(limits, "MEMORY", 8 * 2**20)
    for action in (bp.load, fit.save, lambda path: bp.read_data(path.with_name("data.parquet"))):
        with pytest.raises(bp.DataError, match="memory, and the limit is"):
            action(tmp_path / "fit")


def test_lists_in_parquet_count_by_their_items(tmp_path, monkeypatch):
    parquet.write_table(pa.table({"x": [np.zeros(200_000)]}), tmp_path / "data.parquet")
    monkeypatch.setattr(limits, "MEMORY", 2**20)
    with pytest.raises(bp.DataError, match="memory, and the limit is"):
        bp.read_data(tmp_path / "data.parquet")
