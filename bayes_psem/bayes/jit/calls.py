"""What compiled code calls back for: our kernels, and any PyTensor operation that it lacks."""

from __future__ import annotations

import ctypes
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types

from bayes_psem.bayes.jit.interpret import compute
from bayes_psem.numerics import Array, kernels

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, ctypes.c_int64)


@cache
def kernel_function(name: str, count: int) -> Any:
    """One of `numerics.kernels`, for `count` arguments."""
    kernel = getattr(kernels, name)

    @numba.cfunc(types.void(*[types.CPointer(types.float64)] * 2, types.int64))
    def call(source: Any, target: Any, size: int) -> None:
        found = kernel(numba.carray(source, (count, size)))
        for j in range(count + 1):
            for i in range(size):
                target[j * size + i] = found[j, i]

    return call.ctypes


def python_function(
    inputs: Sequence[Any], outputs: Sequence[Any], example: Mapping[Any, Array]
) -> Any:
    """A graph's `outputs` from its `inputs`. `example` gives their shapes, and all other values."""
    shapes = [np.shape(example[variable]) for variable in inputs]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    size = sum(value.size for value in compute(outputs, example))

    def call(source: Any, target: Any, _: int) -> None:
        parts = np.split(np.ctypeslib.as_array(source, (ends[-1],)).copy(), ends[:-1])
        given = {
            v: x.reshape(s).astype(v.dtype) for v, x, s in zip(inputs, parts, shapes, strict=True)
        }
        out = np.ctypeslib.as_array(target, (size,))
        out[:] = np.nan
        try:
            out[:] = np.concatenate([x.ravel() for x in compute(outputs, {**example, **given})])
        except (np.linalg.LinAlgError, ValueError):
            return  # the NaN makes the sampler reject this point

    return _CALLBACK(call)
