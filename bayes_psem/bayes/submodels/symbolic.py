"""PyTensor's versions of `numerics.ops`. Importing this module installs them."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_psem.bayes.submodels import rewrites  # noqa: F401
from bayes_psem.bayes.submodels.matrix_roots import root_map
from bayes_psem.bayes.tensors import Tensor, Tensors
from bayes_psem.numerics import Array, Value, kernels, ops


class Kernel(Op):
    """One of `numerics.kernels`, with its values and derivatives as two outputs.

    PyTensor's own derivatives of the gamma and beta CDFs take many seconds to compile, and its
    CDFs underflow in the tails.
    """

    __props__ = ("kernel",)

    def __init__(self, kernel: str) -> None:
        self.kernel = kernel

    def make_node(self, arguments: Tensor) -> Apply:
        return Apply(
            self, [pt.as_tensor(arguments).astype("float64")], [pt.dvector(), pt.dmatrix()]
        )

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        out = getattr(kernels, self.kernel)(np.ascontiguousarray(inputs[0]))
        outputs[0][0], outputs[1][0] = out[0], out[1:]

    def infer_shape(self, *arguments: Any) -> list[tuple[Any, ...]]:
        (shape,) = arguments[-1]
        return [(shape[1],), tuple(shape)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        return [cotangents[0] * outputs[1]]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_default_op_cache_key(Kernel)
def _kernel_in_numba(op: Kernel, **_: Any) -> tuple[Any, int]:
    function = getattr(kernels, op.kernel)

    @numba_njit
    def kernel(arguments: Array) -> tuple[Array, Array]:
        out = function(np.ascontiguousarray(arguments))
        return out[0], out[1:]

    return kernel, zlib.crc32(Path(kernels.__file__).read_bytes())


def _kernel(name: str, *arguments: Value) -> Tensor:
    full = pt.broadcast_arrays(*(pt.as_tensor(x).astype("float64") for x in arguments))
    value = Kernel(name)(pt.stack([x if x.ndim == 1 else x.ravel() for x in full]))[0]
    if full[0].ndim != 1:
        value = value.reshape(full[0].shape, ndim=full[0].ndim)
    single = [axis for axis, one in enumerate(full[0].type.broadcastable) if one]
    return pt.specify_broadcastable(value, *single) if single else value


def _log_sum_points(x: Tensor) -> Tensor:
    top = x.max(axis=0)
    return top + pt.log(pt.exp(x - top).sum(axis=0))


@contextmanager
def double_precision() -> Iterator[None]:
    """Set PyTensor's `floatX` aside. It rounds the data and constants of graphs built under it."""
    # Recording where each node was made takes a tenth of the time of building a graph.
    with pytensor.config.change_flags(floatX="float64", traceback__limit=0):
        yield


_AS_CONSTANTS = ContextVar("as_constants", default=False)


@contextmanager
def as_constants() -> Iterator[None]:
    """For models that users get. PyMC's predictive sampling takes an unnamed input as changed, and
    would draw all that depends on one from the prior.
    """
    token = _AS_CONSTANTS.set(True)
    try:
        yield
    finally:
        _AS_CONSTANTS.reset(token)


def held(value: ArrayLike) -> Tensor:
    """A number or array as an input of the graph, so that compiled code serves other values."""
    array = np.asarray(value)
    array = array if array.dtype.kind in "iu" else array.astype(float)
    return pt.constant(array, dtype=array.dtype) if _AS_CONSTANTS.get() else pytensor.shared(array)


_SAME_NAME = (
    *("log", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan", "arcsin", "arctan"),
    *("tanh", "sinh", "arcsinh", "arctanh", "sigmoid", "softplus", "log1mexp", "gammaln", "eq"),
    "where",
)
ops.SYMBOLIC |= {name: getattr(pt, name) for name in _SAME_NAME}
ops.SYMBOLIC |= {name: partial(_kernel, name) for name in ("log_ndtr", "ndtri_exp")}
ops.SYMBOLIC |= {"kernel": _kernel, "log_sum_points": _log_sum_points}

ops.SYMBOLIC["root"] = root_map
