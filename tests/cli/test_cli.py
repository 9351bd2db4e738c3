"""The command line: results on stdout, warnings on stderr, and one message for a mistake."""

import json
import os
import subprocess
import sys

import pytest
from support import EXAMPLES, oracle_data

import bayes_psem as bp
from bayes_psem import progress
from bayes_psem.cli import main

MEADOW = [str(EXAMPLES / name) for name in ("meadow.txt", "meadow.csv")]


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, text, *options, data=None):
        (tmp_path / "model.txt").write_text(text, encoding="utf-8")
        (oracle_data() if data is None else data).to_csv("data.csv", index=False)
        return main([command, "model.txt", "data.csv", *options]), *capsys.readouterr()

    return run


def test_the_summary_fits_a_terminal(capsys):
    assert main(["fit", *MEADOW]) == 0
    out = capsys.readouterr().out
    assert out.startswith("Verdict\n  The data do not reject the model")
    assert max(map(len, out.splitlines())) <= 80


def test_json_holds_the_python_results(run):
    status, out, err = run("fit", "a ~ x; count ~ a; count: poisson", "--json")
    fit = bp.Model("a ~ x; count ~ a; count: poisson", oracle_data()).fit()
    record = json.loads(out)
    assert (status, err) == (0, "")
    assert record["aic"] == pytest.approx(fit.aic)
    assert record["chi_square"]["statistic"] == pytest.approx(fit.chi_square().statistic)


def test_dropped_rows_are_told_on_stderr(run):
    data = oracle_data()
    data.loc[:2, "x"] = None
    status, out, err = run("fit", "a ~ x", "--json", data=data)
    assert status == 0 and json.loads(out)["n_obs"] == len(data) - 3
    assert err.startswith("warning: 3 of") and err.count("warning") == 1


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a ~ cont", [], "Did you mean 'count'"),
        ("a ~ x; x ~ a", [], "loop"),
        ("", [], "no equation"),
        ("a ~ x", ["--group", "nope"], "no column 'nope'"),
        ("a ~ x", ["--method", "best"], "Unknown method"),
        ("a ~ `\x1b[2J`", [], r"\x1b"),
    ],
)
def test_a_mistake_gives_one_message(run, text, options, cause):
    status, out, err = run("fit", text, *options)
    assert (status, out) == (2, "")
    assert err.startswith("error:") and cause in err and "\x1b" not in err


@pytest.mark.parametrize("files", [["absent.txt", MEADOW[1]], [MEADOW[0], "absent.csv"]])
def test_a_missing_file_is_named(files, capsys):
    assert main(["fit", *files]) == 2
    assert "absent." in capsys.readouterr().err


@pytest.mark.parametrize("options", [(), ("--json",), ("--export", "out"), ("--report", "a.html")])
def test_all_work_runs_where_its_progress_can_be_shown(run, monkeypatch, options):
    boards, begin = [], progress.Task.__init__

    def watched(task, *args):
        begin(task, *args)
        boards.append(progress._BOARD.get())

    monkeypatch.setattr(progress.Task, "__init__", watched)
    assert run("fit", "a ~ x; count ~ a; count: poisson", *options)[0] == 0
    assert len(boards) > 3 and all(boards)


def test_files_are_written_though_the_reader_of_the_results_has_gone(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bayes_psem", "fit", *MEADOW, "--save", tmp_path / "fit.psem"]
    subprocess.run(command, stdout=writer, stderr=writer, check=False)
    os.close(writer)
    assert bp.load(tmp_path / "fit.psem").n_params > 0


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], ["numpy", "pandas"]),
        (["fit", *MEADOW], ["pymc", "arviz", "networkx", "pytensor"]),
    ],
)
def test_heavy_packages_stay_unloaded(arguments, absent):
    command = [sys.executable, "-X", "importtime", "-m", "bayes_psem", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "bayes_psem.cli" in loaded and loaded.isdisjoint(absent)


@pytest.mark.bayes
def test_sample_adds_the_posterior(run):
    status, out, _ = run("sample", "a ~ x; pos ~ a", "--json", "--seed", "1", "--draws", "500")
    record = json.loads(out)
    assert status == 0 and record["posterior"]["draws"] == 500
    assert record["msep"]["df"] == 2 and record["posterior"]["loo"]["elpd"] < record["loglik"]
    assert "Expected log predictive density" in run("sample", "a ~ x", "--seed", "1")[1]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--test", "lrt"], {"test": "lrt"}),
        (["--direction", "bin <- count"], {"direction": ["bin <- count"]}),
        (["--p-value", "bin _||_ count=0.25"], {"p_values": {("bin", "count"): 0.25}}),
    ],
)
def test_one_choice_of_m_sep_test_reaches_every_output(run, tmp_path, flags, options):
    text = "count ~ x; bin ~ x; count: poisson; bin: bernoulli"
    model = bp.Model(text, oracle_data())
    chosen, usual = (f"{test.statistic:.3f}" for test in (model.msep(**options), model.msep()))
    status, out, _ = run("fit", text, *flags, "--report", "report.html")
    assert status == 0 and chosen != usual
    for shown in (out, (tmp_path / "report.html").read_text(), model.fit().summary(**options)):
        assert chosen in shown
