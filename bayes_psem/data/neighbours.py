"""Which places are neighbours, and with what weight."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.data.foreign import as_frame
from bayes_psem.data.frames import level_name
from bayes_psem.data.read import read_data
from bayes_psem.errors import DataError, listed, suggest
from bayes_psem.numerics import Matrix


@dataclass(frozen=True, repr=False)
class Neighbours:
    """Each of `links` is a place, one of its neighbours and that neighbour's weight."""

    links: tuple[tuple[str, str, float], ...]

    def __repr__(self) -> str:
        return f"{len(self.links):,} links between neighbours"

    def check(self, column: str, places: Collection[str]) -> None:
        """Refuse a name that no row has."""
        named = dict.fromkeys(name for link in self.links for name in link[:2])
        if unknown := [name for name in named if name not in places]:
            raise DataError(
                f"The neighbours name {listed(unknown)}, which no row has in '{column}'. Correct "
                f"the names, or remove those links. {suggest(unknown[0], places)}"
            )

    def among(self, places: Sequence[str]) -> Matrix:
        """The weights as a sparse array, with a row for each place."""
        from scipy import sparse

        at = {name: k for k, name in enumerate(places)}
        own = np.reshape(
            [(at[a], at[b], w) for a, b, w in self.links if a in at and b in at], (-1, 3)
        )
        return sparse.csr_array((own[:, 2], own[:, :2].T.astype(int)), shape=(len(at), len(at)))


def _table(source: Any) -> pd.DataFrame:
    if hasattr(source, "neighbors") and hasattr(source, "weights"):  # libpysal's W or Graph
        pairs = (
            (a, zip(own, source.weights[a], strict=True)) for a, own in source.neighbors.items()
        )
        return pd.DataFrame([(a, b, w) for a, own in pairs for b, w in own])
    frame = read_data(source) if isinstance(source, str | os.PathLike) else as_frame(source)
    names = {str(name).casefold(): name for name in frame.columns}
    if {"from", "to"} <= names.keys():
        first = [names.pop("from"), names.pop("to")]
        others = [own for name, own in names.items() if name.startswith("weight")]
        frame = frame[first + (others or list(names.values()))]
    if frame.shape[1] not in (2, 3):
        raise DataError(
            f"neighbours has the columns {listed(frame.columns)}. It needs from, to and perhaps "
            "weight, with a row for each pair."
        )
    return frame


def read_neighbours(source: object) -> Neighbours | None:
    """From a table or its file, or from libpysal's weights.

    If no pair is listed both ways, each is taken to hold both ways.
    """
    if source is None or isinstance(source, Neighbours):
        return source
    frame = _table(source)
    weights = pd.to_numeric(frame.iloc[:, 2], errors="coerce") if frame.shape[1] > 2 else 1.0
    links: dict[tuple[str, str], float] = {}
    rows = (
        frame.iloc[:, :2].astype(object).assign(__weight=weights).itertuples(index=False, name=None)
    )
    for k, (a, b, weight) in enumerate(rows, start=1):
        if pd.isna(a) or pd.isna(b) or not 0 <= weight < np.inf:
            raise DataError(
                f"Row {k} of the neighbours needs two places, and a weight of 0 or more."
            )
        if (pair := (level_name(a), level_name(b)))[0] == pair[1] and weight:
            raise DataError(f"The neighbours make '{pair[0]}' its own neighbour. Remove that row.")
        if links.setdefault(pair, float(weight)) != weight:
            raise DataError(
                f"The neighbours give '{pair[0]}' to '{pair[1]}' two different weights."
            )
    if not any(a != b and (b, a) in links for a, b in links):
        links |= {(b, a): weight for (a, b), weight in links.items()}
    return Neighbours(tuple((a, b, weight) for (a, b), weight in links.items() if weight))
