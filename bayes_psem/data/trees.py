"""A phylogeny as the correlations among its species."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.data.frames import level_name
from bayes_psem.data.read import read_model
from bayes_psem.errors import DataError, PsemError, listed, nearest
from bayes_psem.numerics import Array


def _key(name: object) -> str:
    """Newick writes a space as an underscore."""
    return level_name(name).replace("_", " ")


@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """Either a `covariance`, or `branches`: rows of a length and the range of `tips` below it.

    With `equal_heights`, each tip's variance is scaled to one, as in results of format version 1.
    """

    tips: tuple[str, ...]
    covariance: Array | None = None
    branches: Array | None = None
    equal_heights: bool = False

    def __repr__(self) -> str:
        return f"a tree of {len(self.tips):,} species"

    def lacks(self, species: Sequence[str]) -> list[str]:
        """The names that are not tips."""
        known = set(self.tips)
        return [name for name in species if _key(name) not in known]

    def correlation(self, species: Sequence[str]) -> Array:
        """Under Brownian motion, with each tip's variance scaled to one."""
        if missing := self.lacks(species):
            close = nearest(_key(missing[0]), self.tips, 0.8)
            raise DataError(
                f"These species are not in the tree: {listed(missing, 50)}. Correct their names, "
                "or "
                "drop their rows." + (f" The tree has '{close}'." if close else "")
            )
        position = {name: i for i, name in enumerate(self.tips)}
        at = np.array([position[_key(name)] for name in species])
        if self.branches is None:
            shared = np.asarray(self.covariance)[np.ix_(at, at)]
        else:
            order, shared = np.argsort(at), np.zeros((len(at), len(at)))
            ends = np.searchsorted(at[order], self.branches[:, 1:])
            for length, (first, last) in zip(self.branches[:, 0], ends, strict=True):
                shared[first:last, first:last] += length
            shared = shared[np.ix_(np.argsort(order), np.argsort(order))]
        scale = np.sqrt(np.maximum(shared.diagonal(), 1e-300))
        found = shared / np.outer(scale, scale)
        if shared.diagonal().min() <= 0 or np.linalg.eigvalsh(found)[0] < 1e-10:
            i, j = divmod(int(np.argmax(np.abs(found) - 2 * np.eye(len(at)))), len(at))
            raise DataError(
                "The tree's covariance is not positive definite. Look for branches of length 0, or "
                f"at '{species[i]}' and '{species[j]}', whose correlation is {found[i, j]:.4g}."
            )
        return found


def _from_frame(frame: pd.DataFrame) -> Tree:
    rows, columns = ([_key(name) for name in axis] for axis in frame.axes)
    if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
        raise DataError("A covariance frame needs each species once in its index and its columns.")
    values = (
        frame.set_axis(columns, axis=1)[rows].apply(pd.to_numeric, errors="coerce").to_numpy(float)
    )
    if not (np.isfinite(values).all() and np.allclose(values, values.T, rtol=1e-6, atol=0)):
        raise DataError("The covariance frame must hold finite numbers, and be symmetric.")
    return Tree(tuple(rows), covariance=(values + values.T) / 2)


def _from_text(text: str, name: str) -> Tree:
    import dendropy

    schema = "nexus" if text.lstrip()[:6].upper() == "#NEXUS" else "newick"
    try:
        found = dendropy.TreeList.get(
            data=text,
            schema=schema,
            taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
            case_sensitive_taxon_labels=True,
        )
    except Exception as error:  # dendropy raises many kinds
        raise DataError(
            f"Cannot read the tree {name}: {str(error).splitlines()[0][:200]}"
        ) from None
    if len(found) != 1:
        raise DataError(f"The tree {name} holds {len(found)} trees. Give exactly one.")
    tips: list[str] = []
    spans: dict[Any, tuple[int, int]] = {}
    branches = []
    for node in found[0].postorder_node_iter():
        if below := node.child_nodes():
            spans[node] = spans[below[0]][0], spans[below[-1]][1]
        else:
            tips.append(_key(node.taxon.label if node.taxon else f"unnamed tip {len(tips)}"))
            spans[node] = len(tips) - 1, len(tips)
        if node.parent_node is not None:
            if node.edge.length is None or not 0 <= node.edge.length < np.inf:
                raise DataError(f"Every branch of the tree {name} needs a length of at least 0.")
            branches.append((node.edge.length, *spans[node]))
    if twice := [tip for tip, count in Counter(tips).items() if count > 1]:
        raise DataError(f"The tree {name} has {listed(twice)} more than once.")
    return Tree(tuple(tips), branches=np.array(branches).reshape(-1, 3))


def read_tree(source: Any) -> Tree | None:
    """From a Newick or Nexus file, Newick text, or a labelled covariance frame."""
    if source is None or isinstance(source, Tree):
        return source
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if (
        isinstance(source, str)
        and source.lstrip().startswith("(")
        and source.rstrip().endswith(";")
    ):
        return _from_text(source, "text")
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"tree is a file or a covariance frame, not {type(source).__name__}.")
    try:
        text = read_model(source)
    except PsemError as error:
        raise DataError(str(error)) from None
    return _from_text(text, f"'{source}'")
