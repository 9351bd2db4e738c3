"""Files for a manuscript: their numbers, their text, and what they replace."""

import os
import shutil
import subprocess
from xml.etree import ElementTree

import docx
import numpy as np
import pandas as pd
import pptx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ORACLES, oracle_data

import bayes_psem as bp
from bayes_psem.cli import main
from bayes_psem.report.paper import latex
from bayes_psem.report.paper.rounding import probability, with_error, with_interval

ODD = ("=1+1", "5% & <b>", "a_b$")
NAMES = dict(zip("xmy", ODD, strict=True))


def read(path):
    return path.read_text(encoding="utf-8-sig")


@pytest.fixture(scope="module")
def fit():
    data = oracle_data("questions").rename(columns=NAMES)
    data["f"] = data["f"].map(dict(zip("abcd", (*ODD, "[x]--\\y"), strict=True)))
    data.loc[:3, "w"] = np.nan
    text = "`{m}` ~ `{x}`; w ~ `{x}`; w ~~ `{m}`; `{y}` ~ `{m}` + w + f; k ~ `{y}`; k: poisson"
    with pytest.warns(bp.PsemWarning, match="dropped"):
        return bp.Model(text.format(**NAMES), data).fit()


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new" / "results"
    assert fit.export(folder, labels={"w": "Soil water"}) == sorted(folder.iterdir())
    return folder


@pytest.mark.parametrize(
    ("values", "error", "want"),
    [
        ([0.123456, 0.0456], 0.0456, ["0.123", "0.046"]),
        ([12345.6, 996], 996, ["12300", "1000"]),
        ([-0.0004, 0.0996], 0.0996, ["0.00", "0.10"]),
        ([3.14159e-9, 2.2e-10], 2.2e-10, ["3.14e-09", "2.2e-10"]),
        ([np.inf, 2.3456, np.nan], np.nan, ["+inf", "2.35", ""]),
    ],
)
def test_numbers_are_rounded_to_the_second_digit_of_their_error(values, error, want):
    assert with_error(values, error) == want


def test_a_limit_is_not_rounded_to_zero_if_its_interval_leaves_zero_out():
    assert with_interval(7717.4, 10834.1, 492.6, 120902.8) == ["8000", "11000", "490", "121000"]
    assert with_interval(-0.2, 0.1, -0.396, -0.004) == ["-0.20", "0.10", "-0.40", "-0.0040"]
    assert with_interval(0.19, 0.1, -0.004, 0.386) == ["0.19", "0.10", "0.00", "0.39"]


@given(st.floats(-1e4, 1e4), st.floats(1e-20, 1e20))
def test_rounding_moves_a_number_by_a_twentieth_of_its_error_at_most(z, error):
    assert abs(float(with_error([z * error], error)[0]) - z * error) <= 0.0503 * error


def test_a_p_value_keeps_its_side_of_five_per_cent():
    assert [probability(p) for p in (0.0496, 0.0504, 0.3, 1.0)] == [
        "0.0496",
        "0.0504",
        "0.30",
        "1.0",
    ]


def test_the_tables_hold_the_results_numbers(fit, folder):
    paths, coefs = pd.read_csv(folder / "paths.csv"), fit.coefs()
    assert paths["label"].tolist() == [*coefs.index, "w ~~ 5% & <b>"]
    for name in ("estimate", "se", "lower", "upper"):
        assert np.all(np.abs(paths[name][:-1].to_numpy() - coefs[name]) <= 0.051 * coefs["se"])
    effects, want = pd.read_csv(folder / "effects.csv"), fit.effects()
    assert np.all(np.abs(effects["total"] - want["total"]) <= 0.051 * want["total_se"])
    claims = pd.read_csv(folder / "claims.csv")["p_adjusted"].tolist()
    assert claims == pytest.approx(fit.model.msep().claims["p_adjusted"].tolist(), rel=0.05)
    tests = pd.read_csv(folder / "fit.csv", index_col=0)["value"]
    assert tests["Chi-square"] == pytest.approx(fit.chi_square().statistic, abs=0.005)


def test_an_f_test_comes_with_both_its_df(fit, folder):
    (got,), (want,) = (
        own.query("df == 3").to_dict("records")
        for own in (pd.read_csv(folder / "terms.csv"), fit.term_tests())
    )
    assert got["test"] == "F" and got["df_residual"] == want["df_residual"] == 86
    assert got["p"] == pytest.approx(want["p"], rel=0.05)


def test_labels_reach_inside_functions_but_leave_functions_and_levels_alone(tmp_path):
    data = oracle_data("questions").assign(log=lambda d: np.exp(d.x)).rename(columns={"w": "a b"})
    fit = bp.Model("y ~ log(log) + I(`a b`**2) + f; a ~ 1", data.assign(a=data.m)).fit()
    fit.export(tmp_path, labels={"log": "Wood", "a b": "Water", "a": "Area", "f": "Soil"})
    terms = set(pd.read_csv(tmp_path / "paths.csv")["term"])
    assert {"log(Wood)", "I(Water**2)", "Soil[b]"} <= terms


def test_odd_names_stay_text_in_every_format(folder):
    tables = docx.Document(folder / "tables.docx").tables
    assert {*ODD, "Soil water"} <= {c.text for t in tables for row in t.rows for c in row.cells}
    slide = pptx.Presentation(folder / "diagram.pptx").slides[0]
    assert {*ODD} <= {s.text_frame.paragraphs[0].text for s in slide.shapes if s.has_text_frame}
    assert {*ODD} <= {
        own.text for own in ElementTree.parse(folder / "diagram.svg").findall(".//{*}text")
    }
    assert all(own in read(folder / "tables.tex") for own in (r"5\% \& \textless{}b", r"b\$"))
    words = ["a", "b", "given", "label", "response", "term", "cause", "outcome", "contrast"]
    cells = [c for p in folder.glob("*.csv") for c in pd.read_csv(p).filter(words).stack().dropna()]
    assert "'=1+1" in cells and not any(cell.startswith(tuple("=+-@")) for cell in cells)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(folder, tmp_path):
    every = "".join(map(chr, [*range(0x250), *range(0x391, 0x3CA), *range(0x2070, 0x2090), 0x8349]))
    with pytest.warns(bp.PsemWarning, match="standard fonts lack"):
        (tmp_path / "all.tex").write_bytes(latex._document([latex.escaped(every)]))
    for path in (folder / "tables.tex", folder / "methods.tex", tmp_path / "all.tex"):
        done = subprocess.run(
            ["pdflatex", "-halt-on-error", path],
            cwd=tmp_path,
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, done.stdout[-500:]


def test_the_methods_say_what_was_done(folder):
    text = read(folder / "methods.txt")
    paragraph = text.splitlines()[2]
    for words in (
        "k as Poisson (log link)",
        "dropped 4 of 96 rows",
        "maximum likelihood",
        "Gaussian copula",
        "Brown 1975",
        f"bayes_psem {bp.__version__}",
        "g-computation",
    ):
        assert words in paragraph
    assert not any(words in text for words in ("Kenward", "NUTS", "bootstrap"))
    assert "Brown, M.B. (1975)" in text
    assert paragraph in [own.text for own in docx.Document(folder / "methods.docx").paragraphs]


@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_groups_options_and_fallbacks_reach_the_files(tmp_path):
    model = bp.Model(
        "m ~ x; y ~ m; m ~~ w; w ~ x", oracle_data("questions"), group="g", group_equal="slopes"
    )
    model.fit("ifm").export(
        tmp_path, effects={"cause": "x", "standardize": True}, diagram={"width": 85}, test="lrt"
    )
    text = read(tmp_path / "methods.txt")
    assert all(words in text for words in ("two-stage", "u and v", "shared slopes"))
    assert pd.read_csv(tmp_path / "effects.csv")[["group", "cause"]].nunique().tolist() == [2, 1]


@pytest.mark.bayes
@pytest.mark.filterwarnings("ignore::bayes_psem.PsemWarning")
def test_a_posterior_names_its_sampler_and_priors(tmp_path):
    priors = {"y ~ m": bp.Prior("Normal", mu=0, sigma=2)}
    model = bp.Model("m ~ x; y ~ m", oracle_data("questions"), priors=priors)
    model.sample(200, 200, 2, random_seed=7, progressbar=False).export(tmp_path)
    text = read(tmp_path / "methods.txt")
    assert all(words in text for words in ("2 chains of 200", "seed 7", "for y ~ m", "Vehtari, A."))
    assert "sd" in pd.read_csv(tmp_path / "paths.csv") and "LOO elpd" in read(tmp_path / "fit.csv")


def test_only_its_own_files_are_replaced_and_all_or_none(tmp_path):
    fit = bp.Model("y ~ 1", oracle_data("questions")).fit()
    for name in ("mine.csv", "paths.csv"):
        (tmp_path / name).write_text("old")
    (tmp_path / "methods.txt").mkdir()
    with pytest.raises(bp.DataError, match="methods.txt"):
        fit.export(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["methods.txt", "mine.csv", "paths.csv"]
    assert read(tmp_path / "paths.csv") == "old"
    (tmp_path / "methods.txt").rmdir()
    written = fit.export(tmp_path)
    assert {*tmp_path.iterdir()} - {*written} == {tmp_path / "mine.csv"}
    assert read(tmp_path / "mine.csv") == "old" != read(tmp_path / "paths.csv")
    with pytest.raises(bp.DataError, match="not a folder"):
        fit.export(tmp_path / "mine.csv")
    with pytest.raises(bp.SpecError, match="Did you mean 'width'"):
        fit.export(tmp_path, diagram={"widht": 85})


def test_the_command_line_exports(tmp_path):
    (model := tmp_path / "model.txt").write_text("m ~ x; y ~ m")
    assert not main(
        ["fit", str(model), str(ORACLES / "questions.csv"), "--export", str(tmp_path / "out")]
    )
    assert pd.read_csv(tmp_path / "out" / "claims.csv")[["a", "b"]].to_numpy().tolist() == [
        ["x", "y"]
    ]
