"""Frames of any library as plain pandas frames."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from bayes_psem.data.cells import trimmed
from bayes_psem.errors import DataError

_NAMES = pd.Index([""]).dtype


def as_frame(data: object) -> pd.DataFrame:
    """A copy of a pandas frame, a polars frame or a mapping of columns, with trimmed names."""
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = _from_polars(data)
    elif isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise DataError(f"These columns do not make a table: {error}") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "The data must be a pandas or polars frame or a file's path, not "
            f"{type(data).__name__}."
        )
    frame = data.copy()
    given = data.columns.tolist()
    names = [trimmed(str(name)) for name in given]
    same = all(type(old) is str and old == new for old, new in zip(given, names, strict=True))
    if not same or data.columns.dtype != _NAMES or data.columns.name is not None:
        frame.columns = pd.Index(names)
    for j, dtype in enumerate(frame.dtypes.tolist()):
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
            frame.isetitem(j, frame.iloc[:, j].array.__arrow_array__().to_pandas().array)
        elif dtype.type is np.object_ and infer_dtype(frame.iloc[:, j]) == "period":
            # Only in their own type do months and quarters survive being saved.
            frame.isetitem(j, pd.array(frame.iloc[:, j].to_numpy()))
    return frame


def sort_categories(frame: pd.DataFrame, name: str) -> None:
    """Put in sorted order the categories of a column whose library gives them in no order."""
    frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))


def _from_polars(data: Any) -> pd.DataFrame:
    import polars

    try:
        data = data.lazy().collect()
    except (polars.exceptions.PolarsError, OSError) as error:
        raise DataError(f"The lazy frame cannot be collected: {error}") from None
    frame = data.to_pandas()
    for name, dtype in data.schema.items():
        if dtype == polars.Categorical:
            sort_categories(frame, name)
        elif dtype.is_integer() and data[name].null_count():
            # As floats, long identifiers would collide.
            frame[name] = pd.array(data[name].to_list())
    return frame
