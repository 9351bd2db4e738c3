"""Parquet files to frames."""

from __future__ import annotations

from contextlib import suppress

import pandas as pd
import pyarrow as pa
from pyarrow import compute, parquet

from bayes_psem import limits
from bayes_psem.data.foreign import as_frame, sort_categories
from bayes_psem.errors import DataError


def _repeated_text(raw: bytes, file: parquet.ParquetFile) -> int:
    """The bytes that columns of text fill once each row has its own copy of its value."""
    plain = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    names = [field.name for field in file.schema_arrow if field.type in plain]
    if not names:
        return 0
    total, packed = 0, parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=names)
    for name in dict.fromkeys(names):
        # Arrow cannot read text that is stored as differences in this way.
        with suppress(pa.ArrowNotImplementedError, OSError):
            for column in packed.read([name]).columns:
                for chunk in (c for c in column.chunks if pa.types.is_dictionary(c.type)):
                    lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                    total += compute.sum(lengths).as_py() or 0
    return total


def within_limits(raw: bytes) -> parquet.ParquetFile:
    """The file, ready to read, unless its table would pass the limit on memory.

    A few bytes can stand for any number of equal cells, so the file's own size says nothing.
    """
    file = parquet.ParquetFile(pa.BufferReader(raw))
    groups = [file.metadata.row_group(k) for k in range(file.metadata.num_row_groups)]
    chunks = [group.column(j) for group in groups for j in range(group.num_columns)]
    stated = file.metadata.num_rows * file.metadata.num_columns
    cells = max(stated, sum(chunk.num_values for chunk in chunks))
    words = "Its table", "Save fewer rows or columns."
    limits.check_memory(max(cells, sum(c.total_uncompressed_size for c in chunks) / 8), *words)
    limits.check_memory(cells + _repeated_text(raw, file) / 8, *words)
    return file


def read_parquet(raw: bytes) -> pd.DataFrame:
    """The table with its own types. A named index becomes columns, as it would in a CSV file."""
    try:
        table = within_limits(raw).read()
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
