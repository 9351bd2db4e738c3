"""`numerics.spatial_kernels` as PyTensor operations."""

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
from bayes_psem.numerics import Array, spatial_kernels
from bayes_psem.structures.spatial import Spatial, distances


class SpatialMap(Op):
    """A kernel over `points` points, on its inputs end to end.

    For `whiten` and `colour` the inputs are x, the two parameters and the distances. The first
    output is the mapped x with the log determinant after it, and the second is for the slopes.
    """

    __props__ = ("kernel", "points")

    def __init__(self, kernel: str, points: int) -> None:
        self.kernel, self.points = kernel, points

    @property
    def sizes(self) -> tuple[int, int]:
        """The lengths of the two outputs."""
        n = self.points
        return (n, 2) if self.kernel.endswith("_slopes") else (n + 1, n * n)

    def make_node(self, *inputs: Tensor) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(size,)) for size in self.sizes]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], outputs)

    def evaluate(self, *inputs: Array) -> list[Array]:
        """The outputs' values."""
        out = getattr(spatial_kernels, self.kernel)(np.concatenate(inputs))
        return np.split(out, self.sizes[:1])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0], outputs[1][0] = self.evaluate(*inputs)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        slopes = SpatialMap(f"{self.kernel}_slopes", self.points)(*inputs, *outputs, cotangents[0])
        return [*slopes, grad_undefined(self, 2, inputs[2])]

    L_op = pullback  # its name before PyTensor 3


@register_funcify_default_op_cache_key(SpatialMap)
def _in_numba(op: SpatialMap, **_: Any) -> tuple[Any, int]:
    function, first = getattr(spatial_kernels, op.kernel), op.sizes[0]

    @numba_njit
    def kernel(*inputs: Array) -> tuple[Array, Array]:
        out = function(np.concatenate(inputs))
        return out[:first], out[first:]

    return kernel, zlib.crc32(Path(spatial_kernels.__file__).read_bytes())


def spatial_map(structure: Spatial, forward: bool, values: Tensors, x: Tensor) -> Tensors:
    """`Spatial.colour` or `Spatial.whiten`, with the latter's log determinant."""
    between = pt.constant(distances(structure.keys).ravel(), dtype="float64")
    op = SpatialMap("colour" if forward else "whiten", len(structure.keys))
    found = op(x, pt.stack([pt.sum(value) for value in values]), between)[0]
    return found[:-1], found[-1]
