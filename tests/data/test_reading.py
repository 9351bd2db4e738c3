"""Files as people save them give the clean file's table, or a message that names the cause."""

import contextlib
import gzip
import subprocess
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayes_psem as bp
from bayes_psem.cli import main
from bayes_psem.data.read import read_model


def table(n=30):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"site": rng.choice(["Höhe", "Low land"], n)})
    frame["x"], frame["y"] = rng.normal(size=(2, n)).round(4)
    frame["k"] = rng.poisson(4, n)
    frame.loc[3, "x"] = np.nan
    return frame


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


@pytest.fixture
def save(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(params=[30, 400], ids=["short", "long"])
def clean(request):
    return table(request.param)


SAME = {
    "plain": csv,
    "bom": lambda t: csv(t).encode("utf-8-sig"),
    "utf16": lambda t: csv(t, sep="\t").encode("utf-16"),
    "utf16 unmarked": lambda t: csv(t).encode("utf-16-be"),
    "decomposed": lambda t: csv(t).replace("ö", "o\u0308"),
    "semicolons": lambda t: csv(t, sep=";", decimal=","),
    "quoted commas": lambda t: csv(t, decimal=","),
    "sep line": lambda t: "sep=|\n" + csv(t, sep="|"),
    "crlf": lambda t: csv(t, lineterminator="\r\n"),
    "cr": lambda t: csv(t, lineterminator="\r"),
    "no last newline": lambda t: csv(t).rstrip(),
    "empty rows": lambda t: "\n,,,\n" + csv(t).replace("\n", "\n\n,,,\n", 5) + "\n \n",
    "empty columns": lambda t: "".join(f",{line},,\n" for line in csv(t).splitlines()),
    "trailing comma": lambda t: csv(t).replace("\n", ",\n").replace("k,", "k", 1),
    "padded": lambda t: csv(t).replace(",", " ,\u00a0 "),
    "quoted": lambda t: csv(t, quoting=1),
    "padded quotes": lambda t: csv(t, quoting=1).replace(",", " , "),
    "minus": lambda t: csv(t).replace("-", "\u2212"),
    "gzip": lambda t: gzip.compress(csv(t).encode()),
    **{gap: lambda t, gap=gap: csv(t, na_rep=gap) for gap in ("NA", "n/a", "#DIV/0!", ".", "-")},
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_files(save, clean, form):
    assert_frame_equal(bp.read_data(save(SAME[form](clean))), clean)


TOLD = {
    "title": (lambda t: "Survey, 2021\n\n" + csv(t), "Line 1 .*title.*header=3"),
    "notes": (lambda t: "Plots,,,\nYear:,2021,,\n" + csv(t), "title"),
    "dated title": (lambda t: "Site: A, plot 3, May, 2020\n" + csv(t), "title"),
    "no units": (lambda t: csv(t).replace("\n", "\n-,-,-,-\n", 1), "units"),
    "two headers": (lambda t: ",Size,Size,\n" + csv(t), "title"),
    "units": (lambda t: csv(t).replace("\n", "\n,cm,g,count\n", 1), "units"),
    "footnote": (lambda t: csv(t) + "\nSource: our survey,,,\n", "footnote"),
    "total": (lambda t: csv(t) + "Total,1.5,2.5,99\n", "summary"),
    "comment": (lambda t: csv(t).replace("\nH", "\n# day two\nH", 1), "comment"),
    "header again": (lambda t: csv(t[:9]) + csv(t[9:]), "Line 11 .*repeat"),
    "cp1252": (lambda t: csv(t).encode("cp1252"), "cp1252.*Höhe.*--encoding"),
}


@pytest.mark.parametrize("form", TOLD)
def test_what_is_skipped_or_guessed_is_told(save, clean, form):
    write, message = TOLD[form]
    with pytest.warns(bp.PsemWarning, match=message):
        assert_frame_equal(bp.read_data(save(write(clean))), clean)


def test_other_code_pages(save):
    rows = ["участок,высота", "берёзовый лес,1", "сосновый лес,2", "луг,3"]
    path = save("\n".join(rows).encode("cp1251"))
    with pytest.warns(bp.PsemWarning, match="cp1251"):
        assert_frame_equal(bp.read_data(path), bp.read_data(path, encoding="cp1251"))


@pytest.mark.parametrize(("sep", "decimal"), [(" ", "."), ("\t", "."), (" ", ",")])
def test_write_table_with_row_names(save, clean, sep, decimal):
    text = csv(clean.rename(str), sep=sep, decimal=decimal, index=True, quoting=2, na_rep="NA")
    assert_frame_equal(bp.read_data(save(text[3:])).iloc[:, 1:], clean)


def test_a_stray_byte_in_utf8(save):
    with pytest.warns(bp.PsemWarning, match="not UTF-8"):
        frame = bp.read_data(save("f,x\nHöhe,1\nKöln,2\n".encode() + b"Ch\xeane,3\n"))
    assert frame.f.tolist() == ["Höhe", "Köln", "Chêne"]


def test_one_column_with_a_space_in_its_name(save):
    assert bp.read_data(save("soil pH\n5\n6\n")).to_dict("list") == {"soil pH": [5, 6]}


def test_quotes(save):
    frame = bp.read_data(save('a,"b\nc"\n"x, ""y""\nz",1\n5" pot,2\n'))
    assert frame.to_dict("list") == {"a": ['x, "y"\nz', '5" pot'], "b c": [1, 2]}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ('x,y\n"1,234.5",1\n12,2\n', [1234.5, 12]),
        ("x;y\n1.234,5;1\n2 000;2\n", [1234.5, 2000]),
        ("x;y\n1,234;0,5\n2;1\n", [1.234, 2]),
        ("x,y\n1.234,1\n2.345,2\n", [1.234, 2.345]),
        ("x,2019,2020\n1,2,3\n4,5,6\n", [1, 4]),
        (",x\na,u\nb,v\n", ["u", "v"]),
        ("x,y\nTRUE,1\nfalse,2\n", [True, False]),
        ("x,y\n1.1,1\n1.10,2\n", ["1.1", "1.10"]),
        ("x;y\n1,1;1\n1,10;2\n", ["1.1", "1.10"]),
        ("x,note\n1,\n2,\n", [1, 2]),
        ("x,y\n9007199254740993,1\n1,2\n", [9007199254740993, 1]),
    ],
)
def test_values(save, text, values):
    assert bp.read_data(save(text))["x"].tolist() == values


def test_thousands_or_decimals(save):
    path = save("x,y,z\n" + "".join(f'"{i},234",{i * i % 7},{i}\n' for i in range(1, 9)))
    bp.Model("y ~ z", path)
    with pytest.raises(bp.DataError, match="'1,234'.*--decimal"):
        bp.Model("y ~ x", path)
    assert [bp.read_data(path, decimal=mark).x[0] for mark in ".,"] == [1234, 1.234]
    with pytest.warns(bp.PsemWarning, match="decimal mark of 'x'"):
        assert bp.read_data(save("x;y\n1.234;0,5\n987;1\n")).x[0] == 1234


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        (",,\n,,\n", "empty"),
        ("a,b\n", "no rows"),
        ("1.5,2\n3.5,4\n", "no names.*--header"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,6,7\n6,7,8\n", "Line 3 has 4 cells"),
        ("a,b,c\n" + "1,2,3\n" * 300 + "4,5", "Line 302 .*cut short"),
        ("a,b\n" + '1,"x"\n' * 300 + '2,"y', "Line 302 opens a quote"),
        ("a,b\n1,2\0\n", "zero byte"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "cut short"),
        (np.random.default_rng(0).bytes(3000), "binary"),
        ("<!DOCTYPE html>\n<p>Not found</p>", "markup"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"PAR1\x15 and no more", "damaged"),
        (gzip.compress(b"a,b\n1,2\n")[:-6], "cut short"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_broken_files(save, content, cause):
    with pytest.raises(bp.DataError, match=f"data.csv.*{cause}"):
        bp.read_data(save(content))


def test_a_folder(tmp_path):
    with pytest.raises(bp.DataError, match="folder"):
        bp.read_data(tmp_path)
    with pytest.raises(bp.SpecError, match="folder"):
        read_model(tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        *({name: "nonsense"} for name in ("sheet", "header", "separator", "encoding", "rename")),
        *({name: ";"} for name in ("decimal", "dates", "case")),
        *({"header": 99}, {"rename": {9: "a"}}, {"na": {"absent": ""}}, {"na": [None]}),
    ],
    ids=str,
)
def test_bad_options(save, options):
    with pytest.raises(bp.DataError):
        bp.read_data(save(csv(table())), **options)


def test_any_text_gives_a_table_or_a_message(save):
    rng = np.random.default_rng(0)
    pieces = [*',,,;\t \n\n\n"12.a-#', "NA", "Total", "é", "1,234", "0", "TRUE", "1/2/2020"]
    for i in range(400):
        options = {"na": "", "case": "merge", "dates": "dmy"} if i % 2 else {}
        with warnings.catch_warnings(), contextlib.suppress(bp.DataError):
            warnings.simplefilter("ignore", bp.PsemWarning)
            bp.read_data(save("".join(rng.choice(pieces, rng.integers(1, 30)))), **options)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(path)
    return path


def test_workbooks(tmp_path):
    clean, path = table(), tmp_path / "named wrongly.csv"
    rows = [list(clean), *clean.to_numpy().tolist()]
    assert_frame_equal(bp.read_data(workbook(path, data=rows, blank=[])), clean)
    workbook(path, notes=[["Read me"]], data=[[], *([None, *row] for row in rows)])
    with pytest.warns(bp.PsemWarning, match="'data'.*not 'notes'.*--sheet"):
        assert_frame_equal(bp.read_data(path), clean)
    assert_frame_equal(bp.read_data(path, sheet=2, decimal=","), clean)
    with pytest.raises(bp.DataError, match="no sheet 'dta'.*'data'"):
        bp.read_data(path, sheet="dta")
    with pytest.raises(bp.DataError, match="same columns.*--sheet"):
        bp.read_data(workbook(path, spring=rows, autumn=rows))


def test_parquet(tmp_path):
    clean = table().astype({"site": pd.CategoricalDtype(["Low land", "Höhe"])})
    clean.set_index("site").to_parquet(tmp_path / "data.bin")
    assert_frame_equal(bp.read_data(tmp_path / "data.bin"), clean)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_model_files(save, encoding, end):
    minus = "\u2013" if encoding == "cp1252" else "\u2212"
    text = f"# größe{end}y\u00a0~ I(x {minus} 1){end}k ~ y{end}"
    fits = [
        bp.Model(own, table().dropna()).fit().coefs()
        for own in (read_model(save(text.encode(encoding))), "y ~ I(x - 1)\nk ~ y")
    ]
    assert_frame_equal(*fits)


def test_flags_settle_what_messages_name(save, capsys):
    frame = table().dropna().assign(site=["NA", "Wet", "wet", "Wet"] * 7 + ["NA"])
    data = save(csv(frame.rename(columns={"k": "x"}), sep=";", decimal=","))
    command = ["fit", str(save("y ~ x + site", "model.txt")), str(data)]
    for cause, flags in (
        ("--rename 4=other", ["--rename", "4=other"]),
        ("--case merge", ["--case", "merge"]),
        ("--na ''", ["--na", "site="]),
    ):
        main(command)
        assert cause in capsys.readouterr().err
        command += flags
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert "site[Wet]" in out and not err


def test_a_text_file_loads_no_optional_reader(save):
    code = (
        "import sys, bayes_psem.cli; assert 'pandas' not in sys.modules;"
        "bayes_psem.read_data(sys.argv[1]);"
        "assert not {'python_calamine', 'charset_normalizer', 'polars'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, save(csv(table()))], check=True)
