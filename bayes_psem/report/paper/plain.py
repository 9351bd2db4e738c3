"""Tables as CSV, and the methods as plain text."""

from __future__ import annotations

import csv
import io

from bayes_psem.errors import printable
from bayes_psem.report.paper.methods import Methods
from bayes_psem.report.paper.rounding import Number
from bayes_psem.report.paper.tables import Table

_FORMULA = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def _guarded(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe leads it."""
    if isinstance(cell, Number):
        return cell.removeprefix("+")
    cell = printable(cell)
    return "'" * cell.lstrip().startswith(_FORMULA) + cell


def as_csv(table: Table) -> bytes:
    """With the mark by which Excel knows UTF-8, if there is more than ASCII."""
    writer, names = csv.writer(buffer := io.StringIO(), lineterminator="\n"), table.used()
    writer.writerows([names, *([_guarded(row.get(n, "")) for n in names] for row in table.rows)])
    return (text := buffer.getvalue()).encode("ascii" if text.isascii() else "utf-8-sig")


def as_text(methods: Methods) -> bytes:
    """The paragraph on one line, so that it can be pasted."""
    parts = methods.sections | {"Model": methods.model.expandtabs().splitlines()}
    blocks = ("\n".join([head, "", *map(printable, own)]) for head, own in parts.items())
    return ("\n\n".join(blocks) + "\n").encode()
