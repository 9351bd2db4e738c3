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
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or counted from 1")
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


def read(options: Namespace) -> Any:
    """The data as a frame."""
    from bayes_psem.data.read import read_data

    na: dict[str | None, list[str]] = {}
    for entry in options.na:
        column, _, spelling = entry.rpartition("=")
        na.setdefault(column or None, []).append(spelling)
    return read_data(
        options.data,
        sheet=options.sheet,
        header=options.header,
        separator=_SEPARATORS.get(options.separator, options.separator),
        encoding=options.encoding,
        decimal=options.decimal,
        dates=options.dates,
        na=na,
        case=options.case,
        rename=dict(options.rename),
    )
