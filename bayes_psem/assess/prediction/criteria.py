"""LOO and WAIC (Vehtari, Gelman & Gabry 2017). The unit is a row of a district, and districts add.

With L_s a unit's likelihood under draw s, and lpd = log mean(L_s),

    WAIC   p = var(log L_s),   elpd = lpd - p
    LOO    elpd = log sum(w_s L_s),   p = lpd - elpd

The `weights` w_s are 1 / L_s, Pareto-smoothed and scaled to sum to 1. The standard error of a total
over n units is sqrt(n var(elpd)). With levels, each level's units add their own variance.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayes_psem.bayes.compat import smoothed_weights
from bayes_psem.data.table import name_rows
from bayes_psem.numerics import Array


@dataclass(frozen=True, repr=False, eq=False)
class Criterion:
    """How well a model predicts new data, as `Posterior.loo` and `Posterior.waic` return it.

    A higher `elpd` is better. It means something only beside that of another model of the same
    rows and variables.

    Attributes
    ----------
    name : {"LOO", "WAIC"}
        Which criterion it is.
    elpd : float
        The expected log predictive density, summed over the units. A unit is a row of a district,
        or with ``loo(by=...)`` a group of rows.
    se : float
        The standard error of `elpd`.
    p : float
        The effective number of parameters. It is not a p-value.
    pointwise : pandas.Series
        The elpd of each unit, indexed by district and by row (from 1) or group. An equation with
        ``level(site)`` has units such as ``site=north``.
    pareto_k : pandas.Series or None
        For LOO, each unit's Pareto k, with the same index. Above 0.7, or less with few draws, that
        unit's elpd is unreliable. It is NaN for a unit that was refitted.
    districts : pandas.DataFrame
        Each district's ``elpd``, ``se`` and ``p``. LOO adds the largest Pareto k (``max_k``) and
        how many are too high (``n_high_k``).
    notes : tuple of str
        Where the estimate is unreliable, and what to do about it.

    See Also
    --------
    compare : Rank models by LOO, with the standard errors of their differences.
    """

    name: str
    elpd: float
    se: float
    p: float
    pointwise: pd.Series
    pareto_k: pd.Series | None
    districts: pd.DataFrame
    notes: tuple[str, ...]
    _weights: pd.Series

    def by_row(self) -> tuple[pd.Series, pd.Series]:
        """Sum each row's or group's elpd over the districts.

        Returns
        -------
        elpd : pandas.Series
            The sums, indexed by row (from 1) or group.
        counts : pandas.Series
            How often each counts in the total: its frequency weight, or else 1.
        """
        counts = self._weights.groupby(level=-1).max()
        return (self.pointwise * self._weights).groupby(level=-1).sum() / counts, counts

    def __repr__(self) -> str:
        return f"{self.name}: elpd = {self.elpd:.2f} (se {self.se:.2f}), p = {self.p:.1f}"


def waic_points(blocks: Iterable[Array]) -> pd.DataFrame:
    """Each unit's elpd and p, from blocks of draws by units."""
    found = [(logsumexp(b, axis=0) - np.log(len(b)), b.var(axis=0, ddof=1)) for b in blocks]
    fit, p = np.concatenate(found, axis=1)
    return pd.DataFrame({"elpd": fit - p, "p": p})


def loo_points(blocks: Iterable[Array], efficiency: float) -> pd.DataFrame:
    """Each unit's elpd, p and k, by Pareto-smoothed importance sampling."""
    found = []
    for block in blocks:
        block = np.ascontiguousarray(block.T)
        weights, k = smoothed_weights(-block, efficiency)
        elpd = logsumexp(weights + block, axis=1)
        found.append((elpd, logsumexp(block, axis=1) - np.log(block.shape[1]) - elpd, k))
    return pd.DataFrame(dict(zip(("elpd", "p", "k"), np.concatenate(found, axis=1), strict=True)))


def k_limit(draws: int) -> float:
    """The Pareto k above which an estimate cannot be trusted (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(max(draws, 11)), 0.7)


def standard_error(values: pd.Series, weights: pd.Series) -> float:
    """Of a weighted sum over units. A unit's districts are summed first, as they are dependent."""
    counts = weights.groupby(level=-1, sort=False).max()
    each = (values * weights).groupby(level=-1, sort=False).sum() / counts
    levels, variance = np.zeros(len(each)), 0.0
    if each.index.name == "row" and each.index.dtype.kind not in "iu":
        levels = np.array([key.split("=")[0] if isinstance(key, str) else "" for key in each.index])
    for level in np.unique(levels):
        own, x = counts[levels == level], each[levels == level]
        n = own.sum()
        variance += n * (own @ (x - own @ x / n) ** 2) / (n - 1) if n > 1 else np.nan
    return float(np.sqrt(variance))


def _named(units: pd.Index, kind: str) -> str:
    if kind == "row" and not any(isinstance(unit, str) for unit in units):
        return name_rows(units.to_numpy(dtype=int) - 1)
    return f"{kind} " * (kind != "row") + ", ".join(map(str, units[:5]))


def criterion(name: str, points: pd.DataFrame, draws: int, notes: Sequence[str] = ()) -> Criterion:
    """Total a frame of units, which has `weight` and is indexed by district and unit."""
    rows, notes, limit = [], list(notes), k_limit(draws)
    for district, own in points.groupby(level=0, sort=False):
        row = {"district": district, "elpd": own["elpd"] @ own["weight"]}
        row |= {"se": standard_error(own["elpd"], own["weight"]), "p": own["p"] @ own["weight"]}
        doubtful = own["k"] > limit if "k" in own else own["p"] > 0.4
        named = _named(own.index.get_level_values(-1)[doubtful], points.index.names[-1])
        if "k" in own:
            row |= {"max_k": own["k"].max(), "n_high_k": int(doubtful.sum())}
        if doubtful.any() and "k" in own:
            notes.append(
                f"LOO is unreliable for '{district}' in {named}: Pareto k is above {limit:.2f}, so "
                "the fit leans heavily on them. loo(refit=True) leaves them out exactly."
            )
        elif doubtful.any():
            notes.append(
                f"WAIC is unreliable for '{district}' in {named}, whose log-likelihood varies by "
                "more than 0.4. Use LOO."
            )
        rows.append(row)
    table = pd.DataFrame(rows).set_index("district")
    se = standard_error(points["elpd"], points["weight"])
    totals = float(table["elpd"].sum()), se, float(table["p"].sum())
    return Criterion(
        name, *totals, points["elpd"], points.get("k"), table, tuple(notes), points["weight"]
    )
