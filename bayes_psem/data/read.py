"""Files to frames and text."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from bayes_psem.errors import DataError, SpecError


def read_data(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table from a CSV file."""
    try:
        return pd.read_csv(Path(path), keep_default_na=False, na_values=["", "NA"])
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read '{path}': {error}") from None


def read_model(path: str | os.PathLike[str]) -> str:
    """Read model text from a file."""
    try:
        return Path(path).read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SpecError(f"Cannot read '{path}': {error}") from None
