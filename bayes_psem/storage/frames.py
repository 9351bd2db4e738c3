"""A model's frame as Parquet, and back with its own values and types.

Parquet's columns are numbered: first the frame's, then the levels of its index. A column that
Parquet would not give back as it was has an encoding in the record, with any of these keys.

- `cells`: each value is stored as JSON text.
- `categories`, `ordered`: the column holds codes, and these are the levels, as JSON text.
- `dtype`: the type to convert the values, or the levels, to.
"""

from __future__ import annotations

import datetime as dt
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.errors import DataError
from bayes_psem.storage.cells import dumped, loaded

_Encoded = tuple[pd.Series, dict[str, Any]]
_EXACT = {np.dtype(code) for code in "?bhilqBHILQfd"}
_UNMIXED = ({str}, {bool}, {dt.date})


def to_parquet(flat: pd.DataFrame) -> bytes:
    """A frame's columns, without its index."""
    import pyarrow
    from pyarrow import parquet

    stream = io.BytesIO()
    parquet.write_table(pyarrow.Table.from_pandas(flat, preserve_index=False), stream)
    return stream.getvalue()


def from_parquet(raw: bytes) -> pd.DataFrame:
    """The inverse of `to_parquet`, within the limit on memory that any data file has."""
    from bayes_psem.data.files.parquet import within_limits

    return within_limits(raw).read().to_pandas()


def _objects(texts: Iterable[str]) -> pd.Series:
    return pd.Series(np.fromiter(map(loaded, texts), dtype=object), dtype=object)


def _decoded(stored: pd.Series, encoding: Mapping[str, Any]) -> pd.Series:
    values = stored
    if "categories" in encoding:
        values = _objects(encoding["categories"])
    elif encoding.get("cells"):
        codes, texts = pd.factorize(stored)
        values = _objects(texts).take(codes).reset_index(drop=True)
    if "dtype" in encoding:
        values = values.astype(encoding["dtype"])
    if "categories" in encoding:
        levels = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(stored, levels, encoding["ordered"]))
    return values


def _encodings(column: pd.Series) -> Iterator[_Encoded]:
    """Ways to store a column, the plainest first. The last one holds anything."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        stored, encoding = _encoded(column.sparse.to_dense())
    elif isinstance(dtype, pd.CategoricalDtype):
        if {*map(type, dtype.categories)} == {str}:
            yield column, {}
        codes, texts = pd.factorize(np.array([*map(dumped, dtype.categories)], dtype=object))
        stored = pd.Series(np.append(codes, -1)[column.cat.codes.to_numpy()])
        encoding = {"categories": list(texts), "ordered": bool(dtype.ordered)}
        dtype = dtype.categories.dtype
    else:
        if not pd.api.types.is_object_dtype(dtype) or {*map(type, column.dropna())} in _UNMIXED:
            yield column, {}
            yield column, {"dtype": str(dtype)}
        stored, encoding = pd.Series([*map(dumped, column)], dtype=object), {"cells": True}
    yield stored, encoding | {"dtype": str(dtype)}
    yield stored, encoding


def _same(one: pd.Series, other: pd.Series) -> bool:
    if isinstance(one.dtype, pd.CategoricalDtype):
        levels = (pd.Series(x.cat.categories) for x in (one, other))
        alike = one.cat.ordered == other.cat.ordered and one.cat.codes.equals(other.cat.codes)
        return alike and _same(*levels)
    return bool(one.dtype == other.dtype and one.equals(other))


def _encoded(column: pd.Series) -> _Encoded:
    """The first encoding that gives the column back, found by trying each."""
    if isinstance(column.dtype, np.dtype) and column.dtype in _EXACT:
        return column, {}
    for stored, encoding in _encodings(column):
        try:
            if _same(
                column, _decoded(from_parquet(to_parquet(stored.to_frame("0")))["0"], encoding)
            ):
                break
        except DataError:
            raise
        except Exception:  # pandas and Arrow refuse a type in many ways
            continue
    return stored, encoding


def frame_parts(frame: pd.DataFrame) -> tuple[dict[str, Any], bytes]:
    """What the record says of a frame, and its Parquet."""
    from bayes_psem.data.files.parquet import within_limits

    columns = [frame.iloc[:, j] for j in range(frame.shape[1])]
    index = frame.index.set_names([None] * frame.index.nlevels)  # a level's name may be a number
    columns += [
        pd.Series(x, dtype=x.dtype) for x in map(index.get_level_values, range(index.nlevels))
    ]
    parts = {str(j): _encoded(c.reset_index(drop=True)) for j, c in enumerate(columns)}
    raw = to_parquet(pd.DataFrame({j: stored for j, (stored, _) in parts.items()}))
    within_limits(raw)
    return {
        "columns": list(frame.columns),
        "index_names": [*map(dumped, frame.index.names)],
        "frequency": frame.index.freqstr if isinstance(frame.index, pd.DatetimeIndex) else None,
        "encodings": {j: encoding for j, (_, encoding) in parts.items() if encoding},
    }, raw


def frame_from(record: Mapping[str, Any], raw: bytes) -> pd.DataFrame:
    """The inverse of `frame_parts`."""
    flat, count = from_parquet(raw), len(record["columns"])
    names = [*map(loaded, record["index_names"])]
    if list(flat.columns) != [*map(str, range(count + len(names)))]:
        raise ValueError("the data's columns are not those of the record")
    columns = [_decoded(flat[j], record["encodings"].get(j, {})) for j in flat.columns]
    frame = pd.concat(columns[:count], axis=1).set_axis(record["columns"], axis=1)
    levels = [pd.Index(x, dtype=x.dtype, tupleize_cols=False) for x in columns[count:]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    if record["frequency"]:
        with suppress(ValueError):  # a calendar of holidays is not in a frequency's name
            index = pd.DatetimeIndex(index, freq=record["frequency"])
    return frame.set_axis(index.set_names(names))
