"""Parquet files to frames."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from bayes_psem import limits
from bayes_psem.data.foreign import as_frame, sort_categories
from bayes_psem.errors import DataError


def read_parquet(raw: bytes) -> pd.DataFrame:
    """The table with its own types. A named index becomes columns, as it would in a CSV file."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(raw))
        size = file.metadata.num_rows * file.metadata.num_columns
        limits.check_memory(size, "Its table", "Save fewer rows or columns.")
        table = file.read()
        frame = table.to_pandas(integer_object_nulls=True)
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise DataError(f"It is Parquet, but is damaged or cut short ({error}).") from None
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    for field in (field for field in table.schema if table.column_names.count(field.name) == 1):
        if field.name not in frame.columns:
            continue
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
            sort_categories(frame, field.name)
        elif pa.types.is_integer(field.type) and frame[field.name].dtype == object:
            frame[field.name] = pd.array(frame[field.name].tolist())
    return as_frame(frame)
