"""Tables and methods as Word documents."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt

from bayes_psem.errors import printable
from bayes_psem.report.paper.methods import Methods
from bayes_psem.report.paper.tables import Table
from bayes_psem.report.paper.widths import PAGE, column_shares


def _document(title: str) -> Any:
    document = docx.Document()
    page, font, about = (
        document.sections[0],
        document.styles["Normal"].font,
        document.core_properties,
    )
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = Mm((210 - PAGE) / 2)
    font.name, font.size = "Times New Roman", Pt(9)
    about.title, about.author, about.comments = title, "", ""
    return document


def _saved(document: Any) -> bytes:
    document.save(buffer := io.BytesIO())
    return buffer.getvalue()


def _write(
    paragraph: Any, text: str, size: float = 11, after: float = 0, bold: bool = False
) -> Any:
    run = paragraph.add_run("\n".join(map(printable, text.split("\n"))))
    run.font.size, run.bold = Pt(size), bold
    paragraph.paragraph_format.space_after, paragraph.paragraph_format.line_spacing = Pt(after), 1
    return run


def _rule(cell: Any, sides: Sequence[str]) -> None:
    cell.get_or_add_tcPr().append(borders := OxmlElement("w:tcBorders"))
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))


def _table(document: Any, number: int, table: Table) -> None:
    grid, notes = table.for_readers()
    caption, shares = document.add_paragraph(), column_shares(grid, 1.02, 4.2)
    _write(caption, f"Table {number}. ", 10, bold=True)
    _write(caption, table.caption, 10, 4)
    caption.paragraph_format.keep_with_next, caption.paragraph_format.space_before = True, Pt(18)
    own = document.add_table(0, len(shares))
    own.autofit = False
    for column, share in zip(own.columns, shares, strict=True):
        column.width = Mm(PAGE * share)
    for k, texts in enumerate([grid.header, *grid.rows]):
        row, element = own.add_row(), document.element.body.tbl_lst[-1].tr_lst[-1]
        settings = element.get_or_add_trPr()
        settings.extend(map(OxmlElement, ["w:cantSplit", *["w:tblHeader"] * (not k)]))
        for j, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            _write(paragraph := cell.paragraphs[0], text, 9, 2, bold=not k)
            paragraph.alignment = (
                WD_ALIGN_PARAGRAPH.LEFT if j < grid.left else WD_ALIGN_PARAGRAPH.RIGHT
            )
            paragraph.paragraph_format.keep_with_next = k < min(3, len(grid.rows))
            if k in (0, len(grid.rows)):
                _rule(element.tc_lst[j], ["bottom"] if k else ["top", "bottom"])
    for note in notes:
        _write(document.add_paragraph(), note, 8)


def tables_document(tables: Sequence[Table]) -> bytes:
    """Each table under its caption, with rules only above and below."""
    document = _document("Tables")
    for number, table in enumerate(tables, 1):
        _table(document, number, table)
    return _saved(document)


def methods_document(methods: Methods) -> bytes:
    """The paragraph, its notes and references, and the model."""
    document = _document("Methods")
    for head, paragraphs in methods.sections.items():
        for k, text in enumerate([head, *paragraphs]):
            _write(document.add_paragraph(), text, after=8, bold=not k)
    _write(document.add_paragraph(), "Model", after=8, bold=True)
    _write(document.add_paragraph(), methods.model.expandtabs(), 9).font.name = "Courier New"
    return _saved(document)
