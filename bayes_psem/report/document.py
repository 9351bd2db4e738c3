"""A document of headed paragraphs and tables, written as 80-column text or as HTML."""

from __future__ import annotations

import html
import math
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from bayes_psem.errors import printable

WIDTH = 80


@dataclass(frozen=True)
class Grid:
    """A table of text.

    Attributes
    ----------
    header : sequence of str
        The columns' headings.
    rows : sequence of sequence of str
        The cells.
    left : int, default 1
        How many of the first columns are labels. The others align right.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1


class ModelText(str):
    """A paragraph of model text. Its lines are not wrapped, so that they can be pasted."""

    __slots__ = ()


@dataclass(frozen=True)
class Section:
    """One part of a summary.

    Attributes
    ----------
    title : str
        Its heading.
    blocks : sequence of str or Grid
        Its paragraphs and tables.
    """

    title: str
    blocks: Sequence[str | Grid]


def number(value: float | None, digits: int = 4) -> str:
    """A value to a few significant digits, or nothing if it is missing."""
    if value is None or math.isnan(value):
        return ""
    if math.isinf(value) or value == 0:
        return f"{value:g}"
    size = math.floor(math.log10(abs(value)))
    if -3 <= size < 7:
        return f"{value:.{min(max(digits - 1 - size, 0), 5)}f}"
    return f"{value:.1e}"


def decimals(value: float | None, places: int = 3) -> str:
    """A value to fixed places, or nothing if it is missing."""
    return "" if value is None or math.isnan(value) else f"{round(value, places) + 0.0:.{places}f}"


def p_value(p: float, sign: str = "") -> str:
    """A p-value as a table shows it, or with `sign` as it follows the letter p."""
    return f"<{sign[1:]}0.0001" if p < 1e-4 else sign + decimals(p, 4)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF")
        for c in text
    )


def _wrapped(text: str, indent: str = "  ", hang: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text), WIDTH, initial_indent=indent, subsequent_indent=indent + hang,
        break_on_hyphens=False,
    )  # fmt: skip


def _grid_lines(grid: Grid) -> list[str]:
    """A label that is too long for the first column gets a line of its own."""
    rows = [[printable(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    widths[0] = max(min(widths[0], WIDTH - 2 - sum(w + 2 for w in widths[1:])), 0)
    lines = []
    for first, *rest in rows:
        if _width(first) > widths[0]:
            lines += _wrapped(first, hang="    ")
            first = ""
        cells = []
        for k, (cell, width) in enumerate(zip([first, *rest], widths, strict=True)):
            gap = " " * (width - _width(cell))
            cells.append(cell + gap if k < grid.left else gap + cell)
        lines.append(("  " + "  ".join(cells)).rstrip())
    return lines


def as_text(sections: Sequence[Section]) -> str:
    """For a terminal."""
    parts = []
    for section in sections:
        lines = _wrapped(section.title, indent="")
        for block in section.blocks:
            if isinstance(block, Grid):
                lines += _grid_lines(block)
            elif isinstance(block, ModelText):
                lines += [f"      {printable(line)}" for line in block.splitlines()]
            else:
                lines += _wrapped(block, hang="  " * block.startswith("- "))
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def _grid_html(grid: Grid) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        sides = ["left"] * grid.left + ["right"] * len(cells)
        inner = (
            f'<{tag} style="text-align:{side}">{html.escape(printable(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=False)
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(line(row, "td") for row in grid.rows)
    return f"<table><thead>{line(grid.header, 'th')}</thead><tbody>{body}</tbody></table>"


def as_html(sections: Sequence[Section], heading: str = "h4") -> str:
    """A fragment for a page or a notebook. The classes keep MathJax away from a `$` in a name."""
    parts = []
    for section in sections:
        parts.append(f"<{heading}>{html.escape(printable(section.title))}</{heading}>")
        for block in section.blocks:
            if isinstance(block, Grid):
                parts.append(_grid_html(block))
            elif isinstance(block, ModelText):
                text = "\n".join(map(printable, block.splitlines()))
                parts.append(f"<pre>{html.escape(text)}</pre>")
            else:
                parts.append(f"<p>{html.escape(printable(block.removeprefix('- ')))}</p>")
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


class Summary(str):
    """A result's summary. It is a string of 80-column text, which a notebook shows as HTML.

    Attributes
    ----------
    sections : sequence of Section
        Its parts, each with a ``title`` and ``blocks``, which are paragraphs and tables.
    """

    __slots__ = ("sections",)
    sections: Sequence[Section]

    @classmethod
    def of(cls, sections: Sequence[Section]) -> Summary:
        """Make a summary.

        Parameters
        ----------
        sections : sequence of Section
            Its parts, in order.

        Returns
        -------
        Summary
            Of the sections that have anything to say.
        """
        kept = [section for section in sections if section.blocks]
        summary = cls(as_text(kept))
        summary.sections = kept
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self.sections)
