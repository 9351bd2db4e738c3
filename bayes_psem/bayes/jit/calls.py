"""Our Numba kernels as C functions of `(inputs, outputs, size)`, which compiled code calls.

Each returns 1. Numba returns 0 in its place if an exception, such as a failed allocation, is
raised.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba import types

from bayes_psem.numerics import kernels, matrix_roots

_SIGNATURE = types.int64(*[types.CPointer(types.float64)] * 2, types.int64)
_kernel: Any = None
_count = 0


def _by_rows(source: Any, target: Any, size: int) -> int:
    found = _kernel(numba.carray(source, (_count, size // _count)))
    rows = found.shape[1]
    for j in range(_count + 1):
        for i in range(rows):
            target[j * rows + i] = found[j, i]
    return 1


def _end_to_end(source: Any, target: Any, size: int) -> int:
    found = _kernel(numba.carray(source, size))
    for i in range(len(found)):
        target[i] = found[i]
    return 1


def _compiled(template: Callable[..., int], module: ModuleType, name: str, count: int = 0) -> Any:
    """A template with its own `_kernel` and `_count`, which Numba keeps on disk.

    Numba cannot keep a closure over a kernel, and would miss a change to the kernel's file. So the
    copy has its own globals, and that file's time in its name.
    """
    own = globals() | {"_kernel": getattr(module, name), "_count": count}
    copy = FunctionType(template.__code__, own)
    copy.__qualname__ = f"{name}_{count}_{Path(str(module.__file__)).stat().st_mtime_ns}"
    return numba.cfunc(_SIGNATURE, cache=True)(copy).ctypes


@cache
def kernel_function(name: str, count: int) -> Any:
    """One of `numerics.kernels`, for `count` arguments."""
    return _compiled(_by_rows, kernels, name, count)


@cache
def root_function(name: str) -> Any:
    """One of `numerics.matrix_roots`."""
    return _compiled(_end_to_end, matrix_roots, name)
