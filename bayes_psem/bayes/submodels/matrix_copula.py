"""The Gaussian copula in PyTensor's linear algebra, for many responses.

    log c(z) = (|z|^2 - |L^-1 z|^2) / 2 - sum_j log L_jj

for a row's normal scores z and the Cholesky factor L (`root`) of the correlation matrix. Written
entry by entry, as `GaussianCopula` has it, the graph grows with the cube of the responses, and
PyTensor takes minutes over it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayes_psem.compiler.district import District
from bayes_psem.copulas import Score
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.numerics import Array, Value

_MOST_BY_ENTRY = 6


@dataclass(frozen=True)
class MatrixCopula:
    """`copula`, which is left to itself where a score is an interval or rows differ in theirs."""

    copula: GaussianCopula
    integrates_rows = False

    def log_density(self, scores: Sequence[Score], parameters: Sequence[Value]) -> Value:
        """Each row's log density; NaN if the matrix is not positive definite."""
        shared = all(all(pt.as_tensor(r).type.broadcastable) for r in parameters)
        if not shared or any(isinstance(score, tuple) for score in scores):
            return self.copula.log_density(scores, parameters)
        places = np.eye(len(scores), dtype=int)
        for k, (a, b) in enumerate(self.copula.pairs):
            places[a, b] = places[b, a] = k + 2
        entries = pt.stack([0.0, 1.0, *(pt.as_tensor(r).squeeze() for r in parameters)])
        root = pt.linalg.cholesky(entries[places])
        z = pt.stack(scores)
        noise = pt.linalg.solve_triangular(root, z, lower=True, check_finite=False, b_ndim=2)
        return 0.5 * pt.sum(z**2 - noise**2, axis=0) - pt.log(pt.diagonal(root)).sum()

    def correlate(self, noise: Sequence[Array], parameters: Sequence[Value]) -> list[Array]:
        """Dependent normal scores from independent ones."""
        return self.copula.correlate(noise, parameters)


def with_matrices(part: District) -> District:
    """The same district, with its large Gaussian copulas in matrix form."""
    joints = (
        replace(joint, copula=MatrixCopula(joint.copula))
        if isinstance(joint.copula, GaussianCopula) and len(joint.members) > _MOST_BY_ENTRY
        else joint
        for joint in part.joints
    )
    return replace(part, joints=tuple(joints))
