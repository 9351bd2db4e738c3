"""Figures, the summary and the HTML report."""

import base64
import re
from xml.etree import ElementTree

import pytest
from support import EXAMPLES, oracle_data

import bayes_psem as bp
from bayes_psem.cli import main

ODD = "<script>$x^{$ & co"


@pytest.fixture(scope="module")
def odd():
    frame = oracle_data().rename(columns={"x": ODD}).replace({"h": {"u": "_$u$", "v": "<b>"}})
    return bp.Model(f"a ~ `{ODD}` + f; c ~ a", frame, group="h").fit()


def test_names_stay_text_in_the_report(odd, tmp_path):
    odd.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert page.index("Verdict") < page.index("Path diagram") < page.index("Versions")
    assert not re.search(r'(src|href)="(?!data:)', page)
    for image in re.findall(r'base64,([^"]+)', page):
        tags = {
            element.tag.split("}")[1]
            for element in ElementTree.fromstring(base64.b64decode(image)).iter()
        }
        assert "path" in tags and "script" not in tags


def test_names_stay_text_in_figures(odd, tmp_path):
    forest = odd.plot_coefs(tmp_path / "forest.pdf")
    assert [text.get_text().strip() for text in forest.legends[0].texts] == ["<b>", r"_\$u\$"]
    assert odd.plot_effect(ODD, "c", tmp_path / "curve.svg").axes[0].get_xlabel() == ODD.replace(
        "$", r"\$"
    )
    assert len(odd.plot_effect("f", "a").axes[0].get_xticks()) == 3


def test_the_summary_fits_a_terminal(odd):
    summary = odd.summary()
    assert summary.startswith("Verdict") and max(map(len, summary.splitlines())) <= 80
    assert "<script" not in summary._repr_html_()


def test_the_command_writes_its_files(tmp_path, capsys):
    model, data = (str(EXAMPLES / f"meadow.{kind}") for kind in ("txt", "csv"))
    plot, report = tmp_path / "paths.svg", tmp_path / "report.html"
    assert main(["fit", model, data, "--plot", str(plot), "--report", str(report)]) == 0
    assert plot.read_bytes().startswith(b"<?xml") and "biomass ~~ cover" in report.read_text(
        encoding="utf-8"
    )
    assert main(["graph", model, "--plot", str(tmp_path / "nowhere" / "graph.png")]) == 2
    assert "Cannot write" in capsys.readouterr().err
