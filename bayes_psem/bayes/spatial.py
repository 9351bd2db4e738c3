"""A spatial Cholesky factor as one PyTensor operation, which LAPACK carries out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.linalg import solve_triangular

from bayes_psem.numerics import Array
from bayes_psem.structures.spatial import Spatial


class _Map(Op):
    """From (range, nugget) and x: L x if `forward`, otherwise its inverse times x; and -log
    det L.
    """

    __props__ = ("structure", "forward")

    def __init__(self, structure: Spatial, forward: bool) -> None:
        self.structure, self.forward = structure, forward

    def _apply(self, values: Array, x: Array, transposed: bool = False) -> tuple[Array, Array]:
        try:
            root = self.structure.root(values)
        except np.linalg.LinAlgError:
            return x * np.nan, np.array(np.nan)
        if self.forward:
            y = x @ root if transposed else root @ x
        else:
            y = solve_triangular(root, x, trans=int(transposed), lower=True, check_finite=False)
        return y, np.array(-np.log(root.diagonal()).sum())

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.dvector(), pt.dscalar()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0], outputs[1][0] = self._apply(inputs[0], inputs[1])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        zeros = pt.zeros_like(inputs[1]), pt.zeros(())
        given = [
            z if isinstance(c.type, DisconnectedType) else c
            for c, z in zip(cotangents, zeros, strict=True)
        ]
        return _Pullback(self.structure, self.forward)(*inputs, *given)

    L_op = pullback  # its name before PyTensor 3


class _Pullback(_Map):
    """The slopes in the two parameters are central differences, and those in x are exact."""

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [*map(pt.as_tensor, inputs)], [pt.dvector(), pt.dvector()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        values, x, by_y, by_log_det = inputs
        slopes = np.zeros(2)
        for k, step in enumerate(
            1e-5 * np.array([values[0], min(values[1], 1 - values[1]) + 1e-4])
        ):
            ends = (self._apply(values + s * np.eye(2)[k], x) for s in (step, -step))
            ahead, behind = (by_y @ y + by_log_det * log_det for y, log_det in ends)
            slopes[k] = (ahead - behind) / (2 * step)
        outputs[0][0], outputs[1][0] = slopes, self._apply(values, by_y, transposed=True)[0]


def spatial_map(structure: Spatial, forward: bool, values: Sequence[Any], x: Any) -> Any:
    """`Spatial.colour` or `Spatial.whiten`, with the latter's log determinant."""
    return _Map(structure, forward)(pt.stack([pt.sum(value) for value in values]), x)
