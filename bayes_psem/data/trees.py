"""A phylogeny as the correlations among its species, and the heights of their tips."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_psem.data.files.decoding import load
from bayes_psem.data.files.r_objects import is_from_r, read_phylo
from bayes_psem.data.frames import level_name
from bayes_psem.data.newick import read_newick
from bayes_psem.data.read import read_model
from bayes_psem.errors import DataError, PsemError, listed, nearest
from bayes_psem.numerics import Array

_FROM_R = (".rds", ".rdata", ".rda")

_ROUNDING = 1e-4
"""Tips whose heights differ by less than this share are level, but for rounded lengths."""


def _key(name: object) -> str:
    """Newick writes a space as an underscore."""
    return level_name(name).replace("_", " ")


def _uneven(heights: Array) -> bool:
    return bool(np.ptp(heights) > _ROUNDING * heights.max())


def _covering(ends: Array, lengths: Array, count: int) -> Array:
    """For each place, the sum of the lengths whose range takes it in."""
    sizes = np.maximum(ends[:, 1] - ends[:, 0], 0)
    places = np.repeat(ends[:, 0] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
    return np.bincount(places, np.repeat(lengths, sizes), count).astype(float)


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
        levelled = self.equal_heights and _uneven(self._heights)
        return f"a tree of {len(self.tips):,} species" + ", its tip heights made equal" * levelled

    @cached_property
    def _heights(self) -> Array:
        """Each tip's distance from the root."""
        if self.branches is None:
            return np.asarray(self.covariance).diagonal()
        return _covering(self.branches[:, 1:].astype(int), self.branches[:, 0], len(self.tips))

    def _positions(self, species: Sequence[str]) -> Array:
        position = {name: i for i, name in enumerate(self.tips)}
        if missing := [name for name in species if _key(name) not in position]:
            close = nearest(_key(missing[0]), self.tips, 0.8)
            raise DataError(
                f"These species are not in the tree: {listed(missing, 50)}. Correct their names, "
                "or drop their rows." + (f" The tree has '{close}'." if close else "")
            )
        return np.array([position[_key(name)] for name in species])

    def _shared(self, at: Array) -> Array:
        """The length of the path from the root that each two tips share."""
        if self.branches is None:
            return np.asarray(self.covariance)[np.ix_(at, at)]
        tips, back = np.unique(at, return_inverse=True)
        ends = np.searchsorted(tips, self.branches[:, 1:]) + np.array([1, 0])
        neighbours = _covering(ends, self.branches[:, 0], len(tips))
        # In the tree's order, two tips share the least that any neighbours between them do.
        lower = np.tri(len(tips), dtype=bool)
        shared = np.minimum.accumulate(np.where(lower, np.inf, neighbours), axis=1)
        shared = np.where(lower, shared.T, shared)
        np.fill_diagonal(shared, self._heights[tips])
        return shared[np.ix_(back, back)]

    def scales(self, species: Sequence[str]) -> Array | None:
        """Each species' standard deviation under Brownian motion, or None if all are the same.

        It is the root of the tip's height over these species' mean height, so the unit of the
        branches does not matter.
        """
        heights = self._heights[self._positions(species)]
        uneven = _uneven(heights) and not self.equal_heights
        return np.sqrt(heights / heights.mean()) if uneven else None

    def distances(self, species: Sequence[str]) -> Array:
        """The length of the path between each two species."""
        shared = self._shared(self._positions(species))
        return np.maximum(np.add.outer(shared.diagonal(), shared.diagonal()) - 2 * shared, 0.0)

    def correlation(self, species: Sequence[str]) -> Array:
        """Under Brownian motion. `scales` gives the standard deviations that go with it."""
        shared = self._shared(at := self._positions(species))
        scale = np.sqrt(np.maximum(shared.diagonal(), 1e-300))
        found = shared / np.outer(scale, scale)
        sound = self.branches is not None and self.branches[:, 0].min() >= 0
        if shared.diagonal().min() <= 0 or not (sound or np.linalg.eigvalsh(found)[0] > -1e-8):
            i, j = divmod(int(np.argmax(np.abs(found) - 2 * np.eye(len(at)))), len(at))
            raise DataError(
                "The tree's covariance is not positive definite. Look for a tip at the root, or "
                f"at '{species[i]}' and '{species[j]}', whose correlation is {found[i, j]:.4g}."
            )
        return found


def _from_frame(frame: pd.DataFrame) -> Tree:
    rows, columns = ([_key(name) for name in axis] for axis in frame.axes)
    if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
        raise DataError("A covariance frame needs each species once in its index and its columns.")
    square = frame.set_axis(columns, axis=1)[rows]
    values = square.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if not (np.isfinite(values).all() and np.allclose(values, values.T, rtol=1e-6, atol=0)):
        raise DataError("The covariance frame must hold finite numbers, and be symmetric.")
    return Tree(tuple(rows), covariance=(values + values.T) / 2)


def _from_text(text: str, name: str) -> Tree:
    try:
        labels, branches = read_newick(text)
    except DataError as error:
        raise DataError(f"Cannot read the tree {name}: {error}") from None
    tips = [_key(label or f"unnamed tip {k}") for k, label in enumerate(labels)]
    if twice := [tip for tip, count in Counter(tips).items() if count > 1]:
        raise DataError(f"The tree {name} has {listed(twice)} more than once.")
    return Tree(tuple(tips), branches=branches)


def _is_text(source: str) -> bool:
    """Whether a string is a tree itself. A file's name, too, may open with a bracket."""
    opens = re.match(r"[\s\ufeff]*(?:[(\[]|#NEXUS)", source, re.IGNORECASE)
    return bool(opens and re.search("[,:;]", source)) and not os.path.isfile(source)


def tree_inside(source: object) -> Tree | None:
    """The tree in one of R's files. Anything else has none."""
    if not isinstance(source, str | os.PathLike) or not str(source).lower().endswith(_FROM_R):
        return None
    try:
        text = read_phylo(raw) if is_from_r(raw := load(source)) else None
    except DataError as error:
        raise DataError(f"Cannot read the tree '{source}': {error}") from None
    return _from_text(text, f"'{source}'") if text else None


def read_tree(source: object) -> Tree | None:
    """From Newick or Nexus (a file or text), one of R's files, or a labelled covariance frame."""
    if source is None or isinstance(source, Tree):
        return source
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if isinstance(source, str) and _is_text(source):
        return _from_text(source, "text")
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"tree is a file or a covariance frame, not {type(source).__name__}.")
    if str(source).lower().endswith(_FROM_R):
        if (found := tree_inside(source)) is None:
            raise DataError(f"'{source}' holds no tree of ape's class phylo.")
        return found
    try:
        text = read_model(source)
    except PsemError as error:
        raise DataError(str(error)) from None
    return _from_text(text, f"'{source}'")
