"""The options that say how to read DATA."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}


def _renaming(text: str) -> tuple[int, str]:
    place, _, name = text.partition("=")
    if not (place.isdecimal() and name):
        raise ArgumentTypeError(
            f"give a column's number and its name, as in 5=height, not {text!r}"
        )
    return int(place), name


def add_options(command: ArgumentParser) -> None:
    """Add them to a command."""
    add = command.add_argument_group(
        "reading DATA (a message says when one is needed)"
    ).add_argument
    add(
        "--sheet", action="append", metavar="NAME",
        help="a workbook's sheet, by name or counted from 1; may be repeated, to join several",
    )  # fmt: skip
    add("--header", type=int, metavar="LINE", help="the line that holds the columns' names")
    add("--separator", metavar="CHAR", help="what stands between cells: a character, tab or space")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--dates", choices=["dmy", "mdy", "ymd"], help="the order of day, month and year")
    add(
        "--na", action="append", default=[], metavar="[COL=]TEXT",
        help="what means missing, so that other words are levels; may be repeated, or empty",
    )  # fmt: skip
    add("--case", choices=["merge", "keep"], help="for levels that differ only in capitals")
    add(
        "--rename", action="append", default=[], type=_renaming, metavar="N=NAME",
        help="give column N, counted from 1, a name; may be repeated",
    )  # fmt: skip


def read(options: Namespace, *texts: str) -> dict[str, Any]:
    """The tables that some models need, by name."""
    from bayes_psem.data.read import read_tables
    from bayes_psem.spec.updates import mentioned

    na: dict[str | None, list[str]] = {}
    for entry in options.na:
        column, _, spelling = entry.rpartition("=")
        na.setdefault(column or None, []).append(spelling)
    settings = {n: getattr(options, n) for n in ("header", "encoding", "decimal", "dates", "case")}
    settings["separator"] = _SEPARATORS.get(options.separator, options.separator)
    columns = [*mentioned(dict(enumerate(texts)))[0], *filter(None, [options.group])]
    tables: dict[str, Any] = {}
    for k, path in enumerate([*options.data, *options.join]):
        # Sheets and columns are numbered within a file, so those options go to the first.
        for sheet in options.sheet if options.sheet and not k else [None]:
            rename = {} if tables else dict(options.rename)
            found = read_tables(path, columns, sheet=sheet, na=na, rename=rename, **settings)
            for name, frame in found.items():
                title = sheet or name
                tables[f"{path}: {title}" if title in tables else title] = frame
    return tables
