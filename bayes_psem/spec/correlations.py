"""How each kind of correlation among rows is written. `structures/` says what each means."""

from __future__ import annotations

from typing import Literal, NamedTuple


class Notation(NamedTuple):
    """`usage` stands between the brackets, where up to `most` columns place a row.

    They hold `"time"`, `"numbers"`, or `"labels"` that come from a fixed set. With a bar in
    `usage`, rows are correlated only within the units that follow it.
    """

    usage: str
    holds: Literal["time", "numbers", "labels"]
    most: int = 1


NOTATIONS = {
    "ar1": Notation("time | unit", "time"),
    "spatial": Notation("east, north", "numbers", most=3),
    "phylo": Notation("species", "labels"),
}
