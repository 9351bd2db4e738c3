"""`numerics.matrix_roots` as PyTensor operations."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_psem.bayes.tensors import Tensor, Tensors
from bayes_psem.numerics import Array, matrix_roots


class RootMap(Op):
    """A kernel over `blocks` of these sizes, on its inputs end to end.

    The inputs are the layout, x and the entries. The first output is the mapped x with the log
    determinant after it, and the second is for the slopes.
    """

    __props__ = ("kernel", "blocks")

    def __init__(self, kernel: str, blocks: tuple[int, ...]) -> None:
        self.kernel, self.blocks = kernel, blocks

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of the two outputs."""
        n, squares = sum(self.blocks), sum(size * size for size in self.blocks)
        return (n, (squares - n) // 2) if self.kernel.endswith("_slopes") else (n + 1, squares + n)

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(size,)) for size in self.sizes]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], outputs)

    def evaluate(self, *inputs: Array) -> list[Array]:
        """The outputs' values."""
        out = getattr(matrix_roots, self.kernel)(np.concatenate(inputs))
        return np.split(out, self.sizes[:1])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(*inputs)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        slopes = RootMap(f"{self.kernel}_slopes", self.blocks)(*inputs, *outputs, cotangents[0])
        return [grad_undefined(self, 0, inputs[0]), *slopes]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_default_op_cache_key(RootMap)
def _in_numba(op: RootMap, **_: Any) -> tuple[Any, int]:
    function, first = getattr(matrix_roots, op.kernel), op.sizes[0]

    @numba_njit
    def kernel(*inputs: Array) -> tuple[Array, Array]:
        out = function(np.concatenate(inputs))
        return out[:first], out[first:]

    return kernel, zlib.crc32(Path(matrix_roots.__file__).read_bytes())


def root_map(kernel: str, sizes: Array, entries: Tensor, x: Tensor) -> Tensors:
    """One of the kernels' two results: the mapped x, and -log det L."""
    layout = pt.constant(np.append(len(sizes), sizes), dtype="float64")
    found = RootMap(kernel, tuple(sizes.tolist()))(layout, x, entries)[0]
    return found[:-1], found[-1]
