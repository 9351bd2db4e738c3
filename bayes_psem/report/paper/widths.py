"""How a page's width is shared among a table's columns."""

from __future__ import annotations

import numpy as np

from bayes_psem.report.document import Grid

_LINE = 116
"""About how many characters fit across a page."""


def column_shares(grid: Grid) -> list[float]:
    """Shares of the page, which add up to 1 at most. Words give way before numbers do."""
    columns = zip(grid.header, *grid.rows, strict=True)
    lines = (
        [line for cell in cells for line in cell.split("\n")] + head.split()
        for head, *cells in columns
    )
    widths = np.array([max(map(len, own), default=0) + 3.0 for own in lines])
    while widths.sum() > _LINE and widths[: grid.left].max(initial=0) > 14:
        widths[np.argmax(widths[: grid.left])] -= 1
    return [float(width) for width in widths / max(widths.sum(), _LINE)]
