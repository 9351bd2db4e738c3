"""Files to frames and text."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from bayes_psem.errors import DataError, SpecError


def read_data(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table from a CSV file."""
    try:
        frame = pd.read_csv(Path(path), keep_default_na=False, na_values=["", "NA"])
        if Path(path).is_file():
            # pandas renames a repeated header, so a model would take the first column in silence.
            header = pd.read_csv(Path(path), header=None, nrows=1, dtype=str, na_filter=False)
            names = zip(header.iloc[0], frame.columns, strict=True)
            frame.columns = pd.Index([written or made_up for written, made_up in names])
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read '{path}': {error}") from None
    return frame


def read_model(path: str | os.PathLike[str]) -> str:
    """Read model text from a file."""
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SpecError(f"Cannot read '{path}': {error}") from None
