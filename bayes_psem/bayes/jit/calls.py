"""Our Numba kernels as C functions of `(inputs, outputs, size)`, which compiled code calls.

Each returns 1. Numba returns 0 in its place if an exception, such as a failed allocation, is
raised.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
from numba import types

from bayes_psem.numerics import kernels, matrix_roots

_SIGNATURE = types.int64(*[types.CPointer(types.float64)] * 2, types.int64)


@cache
def kernel_function(name: str, count: int) -> Any:
    """One of `numerics.kernels`, for `count` arguments."""
    kernel = getattr(kernels, name)

    @numba.cfunc(_SIGNATURE)
    def call(source: Any, target: Any, size: int) -> int:
        found = kernel(numba.carray(source, (count, size // count)))
        rows = found.shape[1]
        for j in range(count + 1):
            for i in range(rows):
                target[j * rows + i] = found[j, i]
        return 1

    return call.ctypes


@cache
def root_function(name: str) -> Any:
    """One of `numerics.matrix_roots`."""
    kernel = getattr(matrix_roots, name)

    @numba.cfunc(_SIGNATURE)
    def call(source: Any, target: Any, size: int) -> int:
        found = kernel(numba.carray(source, size))
        for i in range(len(found)):
            target[i] = found[i]
        return 1

    return call.ctypes
