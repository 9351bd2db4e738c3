"""Tables and methods as LaTeX documents, which compile as they are with any engine."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence

from bayes_psem.errors import listed, printable, warn
from bayes_psem.report.paper.methods import Methods
from bayes_psem.report.paper.tables import Table
from bayes_psem.report.paper.widths import column_shares

_WORDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_WORDS |= {"|": "bar", "`": "asciigrave", '"': "quotedbl", "\u2030": "perthousand"}
_MATHS = {"\u2212": "-", "\u221e": r"\infty", "\u2264": r"\le", "\u2265": r"\ge", "\u2192": r"\to"}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_CAPITALS = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P Sigma Sigma T Upsilon Phi X Psi Omega"
)
_MATHS |= {
    chr(first + k): "\\" * (len(name) > 1) + name
    for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
    for k, name in enumerate(names.split())
}
_ESCAPES = {c: f"\\{c}" for c in "#$%&_{}"} | {c: f"{{{c}}}" for c in "[]*"}
_ESCAPES |= {c: f"\\text{word}{{}}" for c, word in _WORDS.items()}
_ESCAPES |= {c: f"\\ensuremath{{{maths}}}" for c, maths in _MATHS.items()}
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
_KNOWN = re.compile(
    "[ -\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e"
    "\u2013\u2014\u2018\u2019\u201c\u201d\u2020\u2021]"
)
"""What pdflatex can set in its T1 encoding."""


def _character(c: str) -> str:
    kind, _, code = unicodedata.decomposition(c).partition(" ")
    if kind in _SCRIPTS and " " not in code:
        return f"\\{_SCRIPTS[kind]}{{{_character(chr(int(code, 16)))}}}"
    return _ESCAPES.get(c, c)


def escaped(text: str) -> str:
    """Text that LaTeX sets as it is, with no ligature of its punctuation."""
    plain = unicodedata.normalize("NFC", printable(text))
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, plain)))


def _document(body: Iterable[str]) -> bytes:
    text = "\n".join(body)
    if rare := sorted({c for c in text if not (c.isascii() or _KNOWN.match(c))}):
        warn(
            f"LaTeX's standard fonts lack {listed(rare)}, so pdflatex prints their code points. "
            "To see them, use lualatex with a font that has them, or the Word files."
        )
    head = [
        r"\documentclass[a4paper]{article}",
        r"\usepackage[margin=20mm]{geometry}",
        r"\usepackage{array,booktabs,iftex,longtable}",
        r"\ifPDFTeX",
        r"\usepackage[T1]{fontenc}",
        r"\usepackage{lmodern}",
        *(rf"\DeclareUnicodeCharacter{{{ord(c):04X}}}{{[U+{ord(c):04X}]}}" for c in rare),
        r"\fi",
        r"\setlength{\LTcapwidth}{\linewidth}\setlength{\tabcolsep}{3pt}",
        r"\setlength{\parindent}{0pt}\setlength{\parskip}{4pt}\sloppy",
    ]
    return "\n".join([*head, r"\begin{document}", text, "\\end{document}\n"]).encode()


def _cell(text: str, words: bool) -> str:
    """A long name may break after its punctuation."""
    lines = map(escaped, text.split("\n"))
    own = (
        re.sub(r"(\\_|[.:/])(?=\w)", r"\1\\allowbreak{}", line) if words else line for line in lines
    )
    return r"\endgraf ".join(own)


def _table(table: Table) -> Iterable[str]:
    grid, notes = table.for_readers()
    columns = "".join(
        rf">{{\ragged{'right' if k < grid.left else 'left'}\arraybackslash}}"
        rf"p{{\dimexpr{0.999 * share:.4f}\linewidth-2\tabcolsep}}"
        for k, share in enumerate(column_shares(grid, 1.18, 2.4))
    )
    head, *rows = (
        " & ".join(_cell(cell, k < grid.left) for k, cell in enumerate(row)) + r" \\"
        for row in (grid.header, *grid.rows)
    )
    yield rf"{{\small\begin{{longtable}}{{{columns}}}"
    yield rf"\caption{{{escaped(table.caption)}}}\label{{tab:{table.name}}} \\"
    yield from (rf"\toprule {head} \midrule \end{part}" for part in ("firsthead", "head"))
    yield from [r"\bottomrule \endfoot", *rows, r"\end{longtable}}"]
    yield from (rf"{{\footnotesize {escaped(note)}\par}}" for note in notes)
    yield ""


def tables_document(tables: Sequence[Table]) -> bytes:
    """Each is a `longtable`, which can be copied into a manuscript."""
    return _document(line for table in tables for line in _table(table))


def methods_document(methods: Methods) -> bytes:
    """The paragraph, its notes and references, and the model."""
    lines = []
    for head, paragraphs in methods.sections.items():
        lines += [rf"\section*{{{head}}}", *(escaped(text) + "\n" for text in paragraphs)]
    model = (rf"\texttt{{{escaped(line)}}}\par" for line in methods.model.expandtabs().splitlines())
    return _document([*lines, r"\section*{Model}", *model])
