"""How each kind of correlation among rows is written. `structures/` says what each means."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, NamedTuple


class Notation(NamedTuple):
    """`usage` stands between the brackets, where up to `most` columns place a row.

    They hold `"time"`, `"numbers"`, or `"labels"` that come from a fixed set. With a bar in
    `usage`, rows are correlated only within the units that follow it. `settings` gives each
    keyword's values, with the default first.
    """

    usage: str
    holds: Literal["time", "numbers", "labels"]
    most: int = 1
    settings: Mapping[str, tuple[str, ...]] = {}


_ORDERS = tuple("012345")

NOTATIONS = {
    "ar1": Notation("time | unit", "time"),
    "arma": Notation("time | unit", "time", settings={"p": _ORDERS, "q": _ORDERS}),
    "spatial": Notation(
        "east, north | block",
        "numbers",
        most=3,
        settings={
            "kernel": ("exponential", "gaussian", "spherical", "rational", "matern"),
            "distance": ("euclidean", "great_circle"),
            "nu": ("1.5", "0.5", "2.5"),
            "nearest": ("all", "10", "15", "20", "30", "40", "50"),
        },
    ),
    "sar": Notation("id", "labels", settings={"type": ("error", "lag")}),
    "phylo": Notation("species", "labels", settings={"model": ("lambda", "brownian", "ou")}),
}
