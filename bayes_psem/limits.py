"""Limits on the size of a request. Each is far above real use; docs/files.md lists them."""

import numpy as np

from bayes_psem.errors import DataError

TEXT_LENGTH = 200_000
NESTING = 50
EXPRESSION_DEPTH = 150
VARIABLES = 500
TERMS = 2_000
DEGREE = 20
LEVELS = 1_000
GROUPS = 100
CHAINS = 1_000
CATEGORIES = 50
KNOTS = 50
DENSE = 5_000
ROUTES = 20_000
MEMORY = 8 * 2**30


def check_memory(numbers: float, what: str, cure: str) -> None:
    """Refuse to hold `numbers` floats at once if that passes the memory limit."""
    if 8 * numbers > MEMORY:
        raise DataError(
            f"{what} would need about {8 * numbers / 2**30:,.0f} GB of memory, and the limit is "
            f"{MEMORY / 2**30:.0f} GB. {cure}"
        )


def reserve(size: float) -> None:
    """Raise `MemoryError` now, if `size` bytes are not to be had.

    LLVM and nutpie end the whole process when they are refused memory.
    """
    np.empty(int(size), dtype=np.uint8)
