"""Several tables as one."""

import json

import pandas as pd
import pytest
from level_support import LEVELS, plots_and_sites

import bayes_psem as bp
from bayes_psem.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
PLOTS, SITES = plots_and_sites()


@pytest.fixture(scope="module")
def loglik():
    return bp.Model(LEVELS, PLOTS.merge(SITES)).fit().loglik


@pytest.mark.parametrize(
    "tables",
    [
        [PLOTS, SITES],
        [SITES[::-1], PLOTS],
        [PLOTS.assign(site=PLOTS.site.astype("category")), SITES.assign(note="")],
        [PLOTS.assign(site=PLOTS.site.str[1:].astype(int)), SITES.assign(site=SITES.site.str[1:])],
        [PLOTS.assign(id=range(96)), SITES.assign(id=range(12))],
    ],
)
def test_tables_join_in_any_order_and_spelling(tables, loglik):
    fit = bp.Model(LEVELS, tables).fit()
    assert fit.loglik == pytest.approx(loglik)
    assert "joined" in str(fit.summary())


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ([PLOTS, SITES.drop(2)], r"site 's02', in rows 17, .* is not in table 2"),
        ([PLOTS, pd.concat([SITES, SITES[4:5]])], r"site 's04' is listed in rows 5.* 13"),
        ([PLOTS, SITES.rename(columns={"site": "place"})], "no column that table 2 shares"),
        ([PLOTS.assign(rain=1.0), SITES], "Both table 1 and table 2 have a column 'rain'"),
        ([PLOTS, SITES.assign(site=SITES.site.mask(SITES.index == 3))], "missing in row 4"),
        ([], "empty list"),
    ],
)
def test_a_join_never_drops_or_multiplies_rows(tables, words):
    with pytest.raises(bp.DataError, match=words):
        bp.Model(LEVELS, tables)


def test_a_workbooks_sheets_are_joined(tmp_path, loglik):
    with pd.ExcelWriter(tmp_path / "field.xlsx") as book:
        SITES.to_excel(book, sheet_name="sites", index=False)
        pd.DataFrame({"about": ["By the river"]}).to_excel(book, sheet_name="notes", index=False)
        PLOTS.to_excel(book, sheet_name="plots", index=False)
    assert bp.Model(LEVELS, tmp_path / "field.xlsx").fit().loglik == pytest.approx(loglik)


def test_the_command_line_joins_its_files(tmp_path, capsys, loglik):
    paths = [tmp_path / name for name in ("model.txt", "plots.csv", "sites.csv")]
    paths[0].write_text(LEVELS)
    PLOTS.to_csv(paths[1], index=False)
    SITES.to_csv(paths[2], index=False)
    assert main(["fit", *map(str, paths), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(loglik)


def test_new_rows_may_come_as_several_tables():
    fit = bp.Model(LEVELS, [PLOTS, SITES]).fit()
    both = (fit.predict(data, kind="conditional") for data in ([PLOTS, SITES], PLOTS.merge(SITES)))
    pd.testing.assert_frame_equal(*both)
