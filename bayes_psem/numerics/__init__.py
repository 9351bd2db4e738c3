"""Numerics on bare arrays. Nothing here knows about models or data."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Value = Any
"""A number, a NumPy array, a `tape.Traced` or a PyTensor variable; see `ops`."""
Matrix = Any
"""A NumPy array, or a sparse matrix of SciPy's, which has no type hints."""


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
