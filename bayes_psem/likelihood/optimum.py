"""`Optimum`: where a district's likelihood peaks, and how sharply.

A contrast c of `theta` has the variance v = c' V c, where V = `root @ root.T`. Satterthwaite's
(1946) degrees of freedom are 2 v² / var(v), with var(v) = Σ (c' D c)² over each
matrix D in `covariance_slopes`.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Key
from bayes_psem.likelihood.infinite.separation import Separation
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array

_LARGE_F = 8.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """One district's estimates.

    Attributes
    ----------
    district : District
        What was fitted.
    theta : ndarray
        Every parameter, on its link's scale.
    root : ndarray
        A square root of the covariance of `theta`, which is ``root @ root.T``.
    loglik : float
        The log-likelihood, restricted under REML, and without any prior or penalty.
    method : {"ml", "reml", "map", "ifm"}
        How it was found.
    effects, effect_sds : list of ndarray
        For each random term, levels by effects: the conditional modes and standard deviations.
    df_residual : float
        The degrees of freedom of t tests, unless `covariance_slopes` gives each its own.
    covariance_slopes : ndarray or None
        The change in the covariance per standard error of each variance coordinate, which is what
        Satterthwaite's degrees of freedom need.
    cautious_slopes : ndarray or None
        The same, if a variance that is estimated at zero were taken to be as uncertain as any
        other. The larger a test's statistic, the nearer its df are to those that these give.
    unsettled : tuple of int
        Positions in `theta` that have no meaningful standard error.
    notes : tuple of Note
        What the user should know of a valid fit.
    failure : Note or None
        Why this is not a proper maximum, if it is not.
    converged : bool
        Whether `loglik` is the supremum, as it can be even with a `failure`.
    shrunk : ndarray or None
        With smooths, the part of a degree of freedom that each parameter does not use.
    unused : float
        With smooths, how many of the free parameters the criteria do not count.
    separation : Separation or None
        If some estimates are infinite, how. `theta` is then so far out that it stands for the
        limit, and `root` covers only what the other rows determine.
    """

    district: District
    theta: Array
    root: Array
    loglik: float
    method: str = "ml"
    effects: list[Array] = field(default_factory=list)
    effect_sds: list[Array] = field(default_factory=list)
    df_residual: float = np.inf
    covariance_slopes: Array | None = None
    unsettled: tuple[int, ...] = ()
    notes: tuple[Note, ...] = ()
    failure: Note | None = None
    converged: bool = True
    shrunk: Array | None = None
    unused: float = 0
    separation: Separation | None = None
    cautious_slopes: Array | None = None

    def failed_by(self, kind: Kind) -> bool:
        """Whether it has a failure of this kind."""
        return self.failure is not None and self.failure.kind is kind

    @property
    def ends(self) -> Array:
        """For each entry of `theta`: 0 if it is the estimate, else inf, -inf or NaN for that."""
        ends = self.separation.ends if self.separation else 0.0
        return np.where(self.district.aliased, np.nan, ends)

    @property
    def settled_root(self) -> Array:
        """`root`, with the `unsettled` parameters held still."""
        root = self.root.copy()
        root[list(self.unsettled)] = 0.0
        return root

    @property
    def errors(self) -> Array:
        """Standard errors on the parameters' own scales, by the delta method."""
        district, steps = self.district, 1e-5 * self.root.T
        slopes = (
            district.natural(self.theta + steps) - district.natural(self.theta - steps)
        ) / 2e-5
        plain = np.array([p.link.name in ("identity", "fold") for p in district.parameters])
        for term in district.random:
            plain[term.recoded] = False
        errors = np.where(plain, np.linalg.norm(self.root, axis=1), np.linalg.norm(slopes, axis=0))
        errors[list(self.unsettled)] = np.nan
        return errors

    @property
    def n_params(self) -> float:
        """The number of parameters that criteria and tests count."""
        return self.district.n_free - self.unused

    @property
    def by_key(self) -> dict[Key, float]:
        """The entries of `theta` in the user's coordinates, to start a larger model from."""
        theta = self.separation.from_limit(self.theta) if self.separation else self.theta
        theta = self.district.uncentre(theta)
        return {p.key: value for p, value in zip(self.district.parameters, theta, strict=True)}

    def wald(self, index: Array, contrasts: Array) -> tuple[float, float]:
        """The F statistic and its residual df for `contrasts @ theta[index] = 0`.

        The df of several contrasts are combined as in Fai & Cornelius (1996), like lmerTest's. But
        the uncorrelated contrasts are those that differ most in their df, so no choice of reference
        level or unit affects them.
        """
        contrasts = contrasts / np.linalg.norm(contrasts @ self.root[index], axis=1, keepdims=True)
        axes, spreads, _ = np.linalg.svd(contrasts @ self.root[index], full_matrices=False)
        whitened = (axes / spreads).T @ contrasts
        statistic = float(np.mean((whitened @ self.theta[index]) ** 2))
        each = self.principal_df(index, whitened)[0]
        if each.min() > each.max() - 1e-8 or np.isinf(each).all():
            return statistic, float(each[0])
        if each.min() <= 2:
            # lmerTest's rule, unless some contrast has no df at all.
            return statistic, 2.0 if each.min() > 0.01 else float(each.min())
        expected = np.sum(1 / (1 - 2 / each))
        return statistic, float(2 * expected / (expected - len(each)))

    def principal_df(self, index: Array, whitened: Array) -> tuple[Array, Array]:
        """The df of uncorrelated combinations of some contrasts, and as columns those combinations.

        The rows of `whitened` are contrasts of `theta[index]` with the identity as covariance.
        The combinations are the axes along which that covariance is most and least uncertain.
        """
        turns = np.eye(len(whitened))
        if self.covariance_slopes is not None:
            changes = whitened @ self.covariance_slopes[:, index][:, :, index] @ whitened.T
            turns = np.linalg.eigh(np.sum(changes @ changes, axis=0))[1]
        return np.array([self.degrees_of_freedom(index, c) for c in turns.T @ whitened]), turns

    def degrees_of_freedom(self, index: Array, contrast: Array) -> float:
        """The df for the t test of `contrast @ theta[index]`."""
        if self.covariance_slopes is None:
            return self.df_residual
        variance = np.sum((contrast @ self.root[index]) ** 2)

        def df(slopes: Array) -> float:
            noise = np.sum((slopes[:, index][:, :, index] @ contrast @ contrast) ** 2)
            return float(2 * variance**2 / noise) if noise > 1e-12 * variance**2 else np.inf

        most, squared = df(self.covariance_slopes), (contrast @ self.theta[index]) ** 2
        if self.cautious_slopes is None or squared <= _LARGE_F * variance or np.isinf(most):
            return most
        least = min(df(self.cautious_slopes), most)
        return float(least + (most - least) * _LARGE_F * variance / squared)
