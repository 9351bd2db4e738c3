"""The categories of an ordinal response, where they are numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_psem.data.cells import as_number, level_name
from bayes_psem.numerics import Array


@dataclass(frozen=True)
class Scores:
    """The number that each category of `dtype` spells, in the categories' order."""

    numbers: tuple[float, ...]
    dtype: pd.CategoricalDtype

    @classmethod
    def of(cls, column: pd.Series) -> Scores | None:
        """Those of a categorical column, if all the categories that occur are distinct numbers."""
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return None
        spelled = [as_number(level_name(level)) for level in column.cat.categories]
        numbers, codes = np.array(spelled, dtype=float), column.cat.codes.to_numpy()
        used = np.isin(np.arange(len(numbers)), codes)
        if not np.isfinite(numbers[used]).all() or len(set(numbers[used])) < used.sum():
            return None
        return cls(tuple(np.where(used, numbers, np.nan).tolist()), column.dtype)

    @staticmethod
    def at(positions: Array, levels: Sequence[str]) -> Array:
        """The scores of the levels at some positions, with the gaps kept."""
        numbers = np.array([*map(as_number, levels), None], dtype=float)
        return numbers[np.nan_to_num(positions, nan=-1).astype(int)]

    def positions(self, values: Array) -> Array:
        """Each score's place among the categories, or -1 for a gap."""
        same = np.asarray(values)[..., None] == self.numbers
        return np.where(same.any(axis=-1), same.argmax(axis=-1), -1)

    def text(self, value: float) -> str:
        """A score's level."""
        return level_name(self.dtype.categories[self.numbers.index(value)])

    def restore(self, values: Array) -> pd.Categorical:
        """Scores as a column like the user's own."""
        return pd.Categorical.from_codes(self.positions(values), dtype=self.dtype)
