"""Delimited text to a grid of cells."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv

from bayes_psem.data.cells import is_datum
from bayes_psem.data.files.grid import Grid, columns_of, unpadded
from bayes_psem.errors import DataError, warn

_HEAD = 200
"""The rows that decide the separator, and that may hold a title."""

Record = tuple[int, list[str], int]
"""A row's line, its cells, and where in the text the next row starts."""


def split(text: str, separator: str | None) -> Grid:
    """The cells of a text. A space as the separator stands for any run of spaces and tabs."""
    if re.match(r"\s*(<[?!a-zA-Z][^\n,;\t]*>|\{\s*\"|\[\s*\{|\{\\rtf)", text[:1000]):
        raise DataError("It holds markup or JSON, not a table. Save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=([^\n"])"?[,;\t ]*(?=\n)', text[:1000], re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = separator or _separator(text)
    records = _records(text, separator)
    head = list(islice(records, _HEAD))
    width = _usual_width([cells for _, cells, _ in head])
    start = head[-1][2] if head else 0
    body = _regular(text, start, separator, width)
    if not body:
        head += records
    columns = columns_of([cells for _, cells, _ in head])
    widths = np.array([len(cells) for _, cells, _ in head], dtype=int)
    lines = np.array([line for line, _, _ in head], dtype=int)
    if body:
        count = len(body[0])
        body += [pa.chunked_array([pa.repeat("", count)])] * (len(columns) - width)
        pairs = zip(columns, body, strict=True)
        columns = [unpadded(pa.concat_arrays([first, *rest.chunks])) for first, rest in pairs]
        widths = np.append(widths, np.full(count, width))
        lines = np.append(lines, text.count("\n", 0, start) + 1 + np.arange(count))
    quoted = text[:start].rstrip().rpartition("\n")[2].startswith('"')
    return Grid(columns, widths, lines, separator, quoted)


def _usual_width(rows: list[list[str]]) -> int:
    counts = Counter(len(row) for row in rows if any(row))
    return max(counts, key=lambda width: (counts[width] * min(width, 3), width), default=1)


def _separator(text: str) -> str:
    """The separator that gives a header, and most rows of one width."""
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\n"', text[:200_000]):
        return " "  # R's write.table, whose decimal commas could pass for separators.
    scores: dict[str, tuple[bool, bool, float]] = {}
    for separator in "\t;,| ":
        if separator == " " and any(all(score[:2]) for score in scores.values()):
            break
        records = islice(_records(text[:200_000], separator, strict=False), _HEAD)
        rows = [cells for _, cells, _ in records if any(cells)]
        if (width := _usual_width(rows)) > 1:
            share = sum(len(row) == width for row in rows) / len(rows)
            named = any(
                max(width - 1, 2) <= len(row) and not any(is_datum(c.strip()) for c in row)
                for row in rows
            )
            if separator != " " or share > 0.5 or (named and share * len(rows) > 1):
                scores[separator] = share >= 0.5, named, share
    bare = text[:1000].strip()[:1]
    default = bare if bare in (",", "|") else ";"
    best = max(scores, key=lambda separator: scores[separator], default=default)
    lines = text[:10_000].strip().split("\n")
    if best == "," and "," not in lines[0] and all(is_datum(x.strip() or "0") for x in lines[1:-1]):
        return ";" if len(lines) > 2 else best  # One column with decimal commas.
    return best


def _records(text: str, separator: str, strict: bool = True) -> Iterator[Record]:
    spaced = separator == " "
    mark = " \t" if spaced else re.escape(separator)
    pad = "" if spaced else "[ \u00a0]*" if separator == "\t" else "[ \t\u00a0]*"
    end = r"([ \t]*(?:\n|\Z)|[ \t]+)" if spaced else rf"([{mark}\n]|\Z)"
    # Spreadsheets double a quote inside quotes, and R's write.table puts a backslash before it.
    field = re.compile(
        (r"[ \t]*" if spaced else "")
        + rf'(?:{pad}"((?:[^"]++|"")*+)"{pad}|"((?:[^"\\\n]++|\\.)*+)"|([^{mark}\n]*)){end}'
    )
    at, line = 0, 1
    while at < len(text):
        stop = text.find("\n", at) + 1 or len(text)
        row, start = text[at:stop].removesuffix("\n"), line
        if '"' not in row:
            at, line = stop, line + 1
            yield start, (re.findall(r"[^ \t]+", row) if spaced else row.split(separator)), at
            continue
        cells: list[str] = []
        while found := field.match(text, at):
            doubled, escaped, bare, after = found.groups()
            if strict and bare and bare.lstrip().startswith('"') and bare.count('"') == 1:
                raise DataError(
                    f"Line {line} opens a quote that is not closed at the end of a cell. Correct "
                    "it, or check whether the file was cut short."
                )
            if doubled is not None:
                if strict and "\n" in doubled and doubled.count(separator) > 1 and not spaced:
                    _check_swallowed(doubled, row, separator, line)
                line += doubled.count("\n")
                cells.append(doubled.replace('""', '"'))
            else:
                cells.append(bare if escaped is None else escaped.replace('\\"', '"'))
            at = found.end()
            if after.endswith("\n") or not after or (spaced and at == len(text)):
                break
        line += 1
        yield start, cells, at


def _check_swallowed(cell: str, row: str, separator: str, line: int) -> None:
    """Two stray quotes, such as ditto marks, make one cell of the rows between them."""
    if cell.count(separator) >= row.count(separator) * cell.count("\n") > 0:
        warn(
            f"The quotes on lines {line} and {line + cell.count(chr(10))} make one cell of all "
            "that is between them. If those are separate rows, remove the quotes."
        )


def _regular(text: str, start: int, separator: str, width: int) -> list[pa.ChunkedArray]:
    """The columns of the rows from `start`, quickly, if each is one line of `width` cells."""
    if start == len(text) or not separator.isascii():
        return []
    raw, start = text.encode(), len(text[:start].encode())
    quoted = raw.find(b'"', start) >= 0
    if quoted:
        pads = {b" ", b"\t", b"\xa0", b"\\"} - {separator.encode()}
        if raw.count(b'"', start) % 2 or any(pad in raw and pad + b'"' in raw for pad in pads):
            return []
    if separator == " " and any(gap in raw for gap in (b"  ", b"\t", b"\n ", b" \n")):
        return []
    names = list(map(str, range(width)))
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[start:]),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowException:
        return []
    if quoted and len(table) != raw.count(b"\n", start, -1) + 1:
        return []
    return list(table.columns)
