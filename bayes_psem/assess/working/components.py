"""The variance components of a linearised equation, from its cross-products alone.

    V = s² (V₀ + Σ φ_k Z_k Z_k')

The Z_k are the blocks with few levels, whose variances φ the data know poorly. V₀ holds the rest as
fitted. `gram` is [Z X t]' V₀⁻¹ [Z X t], and `sweep` turns it into the same through V⁻¹ s².

For ML let T = Z'V⁻¹Z s², and for REML the same less its projection on X. With r the residuals, and
m the rows less any df that REML gives up, Fisher scoring (Harville 1977) uses

    score_k = (|Z_k'V⁻¹r|² s² - tr T_kk) / 2,    information_kl = |T_kl|² / 2.

Where the scale s² is estimated, its log has the information m / 2, and tr T_kk / 2 with φ_k.

Near the peak, Newton's method takes fewer steps. With e = Z'V⁻¹r s, the `observed` information is
e_k'T_kl e_l - |T_kl|² / 2, whose first T is always REML's, and it is |e_k|² / 2 with log s².
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bayes_psem.assess.working.covariance import RowCovariance
from bayes_psem.assess.working.linearised import Block, Linearised
from bayes_psem.data.design import aliased_columns
from bayes_psem.numerics import Array, Matrix

FEW, _IN_ALL = 200, 500
"""The most levels of one variance that is estimated again, and of all such."""
_NO_DF = 1e-8
"""Stands for the 0 df of a variance of which REML knows nothing."""


class Solution(NamedTuple):
    """The fit for some `variances` φ.

    `covariance` is that of `coefficients`, over s² (`scale`). `crossed` is how they change with
    each effect, and `among` is T.
    """

    variances: Array
    loglik: float
    scale: float
    coefficients: Array
    covariance: Array
    crossed: Array
    among: Array
    score: Array
    information: Array
    observed: Array


def _columns(equation: Linearised, block: Block) -> Matrix:
    """A block's loadings on independent effects, less any that no row has."""
    z = equation.loadings(block)
    if block.precision is not None:
        from scipy import sparse

        z = sparse.csr_array(
            z @ np.linalg.inv(np.linalg.cholesky(sparse.csr_array(block.precision).toarray())).T
        )
    used = np.flatnonzero(np.bincount(z.indices, z.data != 0))
    return z if len(used) == block.size else z[:, used]


class Components:
    """`more` adds columns to X, already multiplied by `root`.

    Attributes
    ----------
    blocks : list of Block
        Those in Z, with the fewest levels first.
    member : ndarray
        Blocks by columns of Z: which belong together.
    kept, upper : ndarray
        The given columns that others do not determine are `X @ upper`, where X is orthonormal.
    fitted : ndarray
        The variances φ of the fit itself.
    absorbed : float
        The df that the effects in V₀ take from the rows.
    """

    def __init__(self, equation: Linearised, more: Array | None = None) -> None:
        design = equation.design * equation.root[:, None]
        design = equation.whiten(design if more is None else np.hstack([design, more]))
        ridge = np.pad(equation.ridge, (0, design.shape[1] - len(equation.ridge)))
        design = np.vstack([design, np.diag(np.sqrt(ridge))[ridge > 0]])
        self.kept = np.setdiff1d(np.arange(design.shape[1]), list(aliased_columns(design)))
        axes, self.upper = np.linalg.qr(design[:, self.kept])
        axes, penalty = np.split(axes, [len(equation.root)])
        self.ridge, self.scaled = penalty.T @ penalty, equation.scaled
        self.count = float(equation.counts @ (equation.root > 0))
        columns: Matrix = np.hstack([axes, equation.whiten(equation.response[:, None])])
        self.blocks, rest, own = list[Block](), [], list[Matrix]()
        for block in sorted(equation.blocks, key=lambda block: block.size):
            few = block.size <= min(FEW, _IN_ALL - sum(z.shape[1] for z in own))
            if block.free and few and (z := _columns(equation, block)).shape[1]:
                self.blocks.append(block)
                own.append(z)
            else:
                rest.append(block)
        owners = np.repeat(np.arange(len(own)), [z.shape[1] for z in own]).astype(int)
        self.member, self.size = 1.0 * (np.arange(len(own))[:, None] == owners), len(owners)
        if own:
            from scipy import sparse

            columns = sparse.hstack([*own, sparse.csr_array(columns)], format="csr")
        covariance = RowCovariance(equation, rest)
        self.gram, self.absorbed = covariance.inner(columns), float(np.sum(covariance.leverage()))
        # A variance of 1 then doubles that of a typical level's mean.
        units = self.member @ self.gram.diagonal()[: self.size] / self.member.sum(axis=1)
        scales = np.pad(units**-0.5 @ self.member, (0, len(self.kept) + 1), constant_values=1)
        self.gram *= np.outer(scales, scales)
        self.fitted = np.array([block.sd**2 for block in self.blocks]) * units
        self.fitted[self.fitted < 1e-6] = 0.0  # an optimiser stops just short of the boundary

    def sweep(self, variances: Array) -> tuple[Array, float, Array]:
        """`gram` with the effects integrated out, log det V / V₀, and each effect's own df."""
        if not self.size:
            return self.gram, 0.0, np.zeros(0)
        from scipy.linalg.lapack import dtrtri

        sds, z = np.sqrt(variances @ self.member), slice(self.size)
        root = np.linalg.cholesky(np.eye(self.size) + self.gram[z, z] * np.outer(sds, sds))
        inverse = dtrtri(root.T)[0].T
        half = inverse @ (sds[:, None] * self.gram[z])
        return (
            self.gram - half.T @ half,
            2 * np.log(root.diagonal()).sum(),
            1 - np.sum(inverse**2, axis=0),
        )

    def solve(self, variances: Array, restricted: bool, width: int | None = None) -> Solution:
        """The fit on the first `width` columns of X."""
        (gram, log_det, _), z = self.sweep(variances), slice(self.size)
        ridge = self.ridge[:width, :width]
        x = slice(self.size, self.size + len(ridge))
        covariance = np.linalg.inv(gram[x, x] + ridge)
        coefficients, crossed = covariance @ gram[x, -1], covariance @ gram[x, z]
        left, among = gram[:, -1] - gram[:, x] @ coefficients, gram[z, z]
        rows, squares = self.count, max(left[-1], 1e-300)
        projected = among - gram[z, x] @ crossed
        # With a coefficient for each of its levels, all that REML has of a block is rounding.
        taken = self.member @ projected.diagonal() < 1e-9 * (self.member @ among.diagonal())
        if restricted:
            gone = taken @ self.member > 0
            projected[gone] = projected[:, gone] = left[z][gone] = 0.0
            among, log_det = projected, log_det - np.linalg.slogdet(covariance)[1]
            rows = max(rows - len(ridge) + np.vdot(ridge, covariance), 0.5)
        scale = squares / rows if self.scaled else 1.0
        traces = self.member @ among.diagonal()
        information = np.zeros((len(traces) + 1,) * 2)
        information[:-1, :-1] = self.member @ among**2 @ self.member.T
        information[-1] = information[:, -1] = np.append(traces, rows)
        information += np.diag(np.append(restricted * taken * _NO_DF / (1 + variances) ** 2, 0))
        loglik = -0.5 * (log_det + rows * np.log(scale) + squares / scale)
        score = 0.5 * (self.member @ left[z] ** 2 / scale - traces)
        pulls, observed = self.member * left[z] / np.sqrt(scale), information / 2
        observed[:-1, :-1] = pulls @ projected @ pulls.T - observed[:-1, :-1]
        observed[-1, :-1] = observed[:-1, -1] = np.sum(pulls**2, axis=1) / 2
        return Solution(
            variances,
            loglik,
            scale,
            coefficients,
            covariance,
            crossed,
            among,
            score,
            information / 2,
            observed,
        )

    def maximise(self, restricted: bool, width: int | None = None) -> Solution:
        """ML or REML, from the fit's own variances."""
        best = self.solve(self.fitted, restricted, width)
        for _ in range(30):
            moving = np.flatnonzero((best.variances > 0) | (best.score > 0))
            own = np.append(moving, [-1] * self.scaled).astype(int)
            step = np.zeros(len(best.score))
            expected, observed = (x[np.ix_(own, own)] for x in (best.information, best.observed))
            peaked = np.all(np.linalg.eigvals(balanced_inverse(expected) @ observed).real > 0.05)
            inverse = balanced_inverse(observed if peaked else expected)
            step[moving] = inverse[: len(moving), : len(moving)] @ best.score[moving]
            if step @ best.score < 1e-7:
                break
            tries = (
                self.solve(np.maximum(best.variances + step / 2**k, 0), restricted, width)
                for k in range(8)
            )
            if (found := next((one for one in tries if one.loglik > best.loglik), None)) is None:
                break
            best = found
        return best


def balanced_inverse(information: Array) -> Array:
    """A generalised inverse that does not depend on the parameters' units."""
    sizes = np.sqrt(np.maximum(information.diagonal(), 1e-14))
    values, axes = np.linalg.eigh(information / (sizes[:, None] * sizes))
    kept = np.abs(values) > 1e-8 * np.abs(values).max(initial=0)
    axes = axes[:, kept] / sizes[:, None]
    return np.asarray((axes / values[kept]) @ axes.T)
