"""Saved results come back whole, and bad files are refused."""

import io
import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import oracle_data

import bayes_psem as bp
from bayes_psem.storage.archive import VERSION

SAVED = Path(__file__).parents[1] / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")


@pytest.mark.parametrize("kind", ["fit", pytest.param("posterior", marks=pytest.mark.bayes)])
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_every_format_version_opens(version, kind):
    result = bp.load(SAVED / f"{version}-{kind}.psem")
    found = runpy.run_path(str(SAVED / "make.py"))["numbers"](result)
    assert_allclose(
        found, json.loads((SAVED / f"{version}.json").read_text())[kind], rtol=1e-3, atol=1e-6
    )
    assert any("wave" in text.get_text() for text in result.plot().axes[0].texts)


@pytest.mark.parametrize("version", range(2, VERSION + 1))
def test_infinite_and_missing_estimates_open(version):
    found = runpy.run_path(str(SAVED / "make.py"))["numbers"](
        bp.load(SAVED / f"{version}-limit.psem")
    )
    assert np.isinf(found).any() and np.isnan(found).any()
    assert_allclose(
        found, json.loads((SAVED / f"{version}.json").read_text())["limit"], rtol=1e-3, atol=1e-6
    )


@pytest.mark.parametrize("version", range(3, VERSION + 1))
def test_joined_tables_and_lags_open(version):
    result = bp.load(SAVED / f"{version}-levels.psem")
    found = runpy.run_path(str(SAVED / "make.py"))["numbers"](result)
    assert_allclose(found, json.loads((SAVED / f"{version}.json").read_text())["levels"], rtol=1e-3)
    assert "joined" in str(result.summary())


@pytest.mark.parametrize("version", range(3, VERSION + 1))
def test_latents_and_gaps_open(version):
    found = runpy.run_path(str(SAVED / "make.py"))["numbers"](
        bp.load(SAVED / f"{version}-latents.psem")
    )
    stored = json.loads((SAVED / f"{version}.json").read_text())["latents"]
    assert_allclose(found, stored, rtol=1e-3, atol=1e-6)


def awkward():
    frame = oracle_data().set_index(["f", "n"], drop=False)
    frame["level"] = pd.Categorical(frame.w, [3, 1, 2])
    frame["junk"], frame["when"] = [[1], "a", 2.5, None] * 30, pd.Timestamp("2020-01-01")
    frame["flag"], frame["whole"] = frame.x > 0, frame["count"].astype("Int64").where(frame.x < 0.9)
    return pd.concat([frame, frame[["effort"]]], axis=1)


@pytest.mark.parametrize("method", ["ml", "map", "reml"])
def test_a_fit_comes_back_as_it_was(method, tmp_path):
    texts = {True: "a ~ level + whole; c ~ a + z", False: "a ~ level + whole; c ~ a"}
    priors = {(True, "c ~ z"): bp.Prior("TruncatedNormal", lower=-1)}
    fit = bp.Model(texts, awkward(), group="flag", group_equal={"c ~ a"}, priors=priors).fit(method)
    fit.save(tmp_path / "fit")
    back = bp.load(tmp_path / "fit")
    assert back.to_dict() == fit.to_dict() and back.summary() == fit.summary()
    pd.testing.assert_frame_equal(back.predict(), fit.predict(), check_index_type=False)
    assert bp.compare({"old": fit, "new": back})["delta"].max() == 0
    assert back.model.update("b ~ pos").fit().aic == fit.model.update("b ~ pos").fit().aic


@pytest.mark.bayes
def test_a_posterior_comes_back_as_it_was(tmp_path):
    frame = oracle_data().assign(a=lambda d: d.a.where(d.index > 3))
    model = bp.Model("a ~ x + (1 | n); c ~ a", frame, missing="impute")
    posterior = model.sample(100, 100, 2, random_seed=1, progressbar=False)
    posterior.save(tmp_path / "posterior")
    back = bp.load(tmp_path / "posterior")
    assert back.to_dict() == posterior.to_dict() and back.imputed().equals(posterior.imputed())
    assert back.idata.posterior.equals(posterior.idata.posterior)


@pytest.fixture
def saved(tmp_path):
    bp.Model("a ~ x", oracle_data()[["a", "x"]]).fit().save(tmp_path / "fit")
    return tmp_path / "fit"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as old:
        members = {member: old.read(member) for member in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for member, content in (members | {name: change(members[name])}).items():
            new.writestr(member, content)


def test_truncated_and_altered_files_are_refused(saved):
    whole, aic = saved.read_bytes(), bp.load(saved).aic
    for size in (0, 10, 100, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:size])
        with pytest.raises(bp.DataError, match="fit' is truncated or damaged"):
            bp.load(saved)
    for at in range(0, len(whole), 23):
        saved.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert bp.load(saved).aic == aic
        except bp.DataError as error:
            assert "fit'" in str(error)


def test_foreign_and_newer_files_are_refused(saved):
    with pytest.raises(bp.DataError, match="make.py' is not a result"):
        bp.load(SAVED / "make.py")
    rewrite(
        saved, "record.json", lambda text: json.dumps(json.loads(text) | {"format_version": 99})
    )
    with pytest.raises(bp.DataError, match="format version 99, from a newer"):
        bp.load(saved)


def test_a_pickled_array_is_never_opened(saved, tmp_path):
    class Marks:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    stream = io.BytesIO()
    np.save(stream, np.array([Marks()]), allow_pickle=True)
    rewrite(saved, "district/0/theta.npy", lambda _: stream.getvalue())
    with pytest.raises(bp.DataError, match="other than numbers"):
        bp.load(saved)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(bp.DataError, match="No space left"):
        bp.Model("c ~ x", oracle_data()).fit().save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
