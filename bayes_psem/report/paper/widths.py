"""How a page's width is shared among a table's columns."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache

import numpy as np

from bayes_psem.report.document import Grid

PAGE = 170
"""The width of the text on an A4 page, in millimetres."""
_EM = 9 * 25.4 / 72
_LONG_WORD = 24.0
"""In millimetres. A longer word may be broken to make a table fit."""


@cache
def _advance(character: str, bold: bool) -> float:
    """In ems, from a font of matplotlib's that has the widths of Times."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    font = get_font(
        findfont(FontProperties(family="STIXGeneral", weight="bold" if bold else "normal"))
    )
    if not font.get_char_index(ord(character)):
        return 1.0
    font.set_size(100, 72)
    return float(font.load_char(ord(character)).linearHoriAdvance / 65536 / 100)


def _widest(texts: Iterable[str], bold: bool = False) -> float:
    return _EM * max((sum(_advance(c, bold) for c in text) for text in texts), default=0.0)


def column_shares(grid: Grid, stretch: float, padding: float) -> list[float]:
    """Shares of the page, which add up to 1 at most. Words give way before numbers do.

    The letters are `stretch` times as wide as 9 pt Times, and a cell's margins take `padding` mm.
    """
    widths, least = np.zeros((2, len(grid.header)))
    for k, (head, *cells) in enumerate(zip(grid.header, *grid.rows, strict=True)):
        title, text = _widest(head.split(), bold=True), "\n".join(cells)
        widths[k] = max(title, _widest(text.split("\n")), _widest([head], True) * (len(head) < 8))
        least[k] = max(title, min(_widest(text.split()), _LONG_WORD)) if k < grid.left else np.inf
    widths, least = stretch * widths + padding, stretch * least + padding
    while widths.sum() > PAGE and (spare := widths >= least + 0.5).any():
        widths[np.argmax(widths * spare)] -= 0.5
    return [float(width) for width in widths / max(widths.sum(), PAGE)]
