"""Joint tests of terms and arrows, from an optimum or from draws.

With covariance V, the test of L theta = 0 given A theta = 0 is Wald's test of the contrasts
L - L V A' (A V A')^-1 A, which are uncorrelated with A theta. For least squares that is the F test
between the two equations, as in car's `Anova`. A smooth enters through its best determined
directions, as many as it has effective degrees of freedom.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.draws import Draws
from bayes_psem.errors import PsemError
from bayes_psem.likelihood.infinite.profile import likelihood_ratio
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics import Array, triangle
from bayes_psem.numerics.tails import log_p_chi_square, log_p_f

COLUMNS = ("statistic", "df", "df_residual", "p", "p_adjusted", "df_adjusted", "test", "note")

Row = dict[str, Any]
"""One test's `COLUMNS`."""

_NO_ERROR = "It has no test, because a coefficient has no finite estimate or standard error."


def _given(rows: Array, assumed: Array, root: Array) -> Array:
    """Contrasts, less their regression on the `assumed` ones."""
    if not len(assumed):
        return rows
    assumed = assumed / np.linalg.norm(assumed @ root, axis=1, keepdims=True)
    return rows - np.linalg.lstsq((assumed @ root).T, (rows @ root).T, rcond=None)[0].T @ assumed


def _rank(places: Array, index: Array, shrunk: Array | None) -> int:
    """A smooth's effective degrees of freedom, rounded up."""
    edf = len(places) - (0.0 if shrunk is None else shrunk[index[places]].sum())
    return max(int(np.ceil(edf - 0.05)), 1)


def best_determined(root: Array, curved: Array) -> Array:
    """Uncorrelated contrasts of a smooth's coefficients, with those that are shrunk least first.

    `root` is a square root of the coefficients' covariance, and each contrast has variance 1.
    """
    root = triangle(root.T).T
    sizes = np.linalg.norm(root, axis=1) + 1e-300
    axes = np.linalg.svd(root[curved])[2][::-1] if curved.any() else np.eye(root.shape[1])
    return np.asarray(axes @ np.linalg.pinv(root / sizes[:, None]) / sizes)


def contrasts_of(hypothesis: Hypothesis, root: Array, shrunk: Array | None) -> Array:
    """The contrasts of `theta[hypothesis.index]` to test. The arguments are as in `Optimum`."""
    index, rows = hypothesis.index, [hypothesis.contrasts]
    root, others = root[index], np.vstack([hypothesis.contrasts, hypothesis.assumed])
    for places, curved in hypothesis.curves:
        curve = np.eye(len(index))[places]
        best = best_determined(_given(curve, others, root) @ root, curved)
        rows.append(best[: _rank(places, index, shrunk)] @ curve)
    return _given(np.vstack(rows), hypothesis.assumed, root)


def _row(hypothesis: Hypothesis, note: str = "", **found: float | str) -> Row:
    if hypothesis.all_fixed:
        note = "Its coefficients are fixed."
    elif hypothesis.empty:
        note = "The data cannot tell it apart from the other terms."
    elif hypothesis.fixed:
        note = f"Its fixed coefficients are not tested. {note}".strip()
    df = len(hypothesis.contrasts) + sum(len(curve.places) for curve in hypothesis.curves)
    row = dict.fromkeys(COLUMNS, np.nan) | {"df": df, "test": "", "note": note} | found
    return row | {"p_adjusted": row["p"], "df_adjusted": row["df_residual"]}


def _varies(root: Array) -> bool:
    return bool(np.isfinite(root).all() and root.any(axis=1).all())


def _by_likelihood(optimum: Optimum, hypothesis: Hypothesis) -> Row:
    """The likelihood-ratio test, for coefficients that have no standard error."""
    if optimum.method == "map":
        return _row(hypothesis, _NO_ERROR)
    index, rows, df = hypothesis.index, [hypothesis.contrasts], len(hypothesis.contrasts)
    for places, _ in hypothesis.curves:
        rows.append(np.eye(len(index))[places])
        df += _rank(places, index, optimum.shrunk)
    try:
        statistic = likelihood_ratio(optimum, index, np.vstack(rows), hypothesis.assumed)
    except PsemError as error:
        return _row(hypothesis, f"{_NO_ERROR} {error}")
    note = (
        "The likelihood ratio replaced Wald's test, because a coefficient has no finite estimate."
    )
    p = float(np.exp(log_p_chi_square(statistic, df)))
    return _row(hypothesis, note, statistic=statistic, df=df, df_residual=np.inf, p=p, test="LRT")


def joint_test(optimum: Optimum, small: Optimum, hypothesis: Hypothesis) -> Row:
    """The `COLUMNS` of one test: F where the estimates have residual df, otherwise chi-square.

    `small` is the optimum as it is adjusted for a small sample.
    """
    index = hypothesis.index
    if hypothesis.empty:
        return _row(hypothesis)
    if np.any(optimum.ends[index] != 0) or set(index) & set(optimum.unsettled):
        return _by_likelihood(optimum, hypothesis)
    if not _varies(optimum.root[index]):
        return _row(hypothesis, _NO_ERROR)
    contrasts = contrasts_of(hypothesis, optimum.root, optimum.shrunk)
    (statistic, residual), df = optimum.wald(index, contrasts), len(contrasts)
    p = float(np.exp(log_p_f(statistic, df, residual)))
    test, statistic = ("Wald chi2", statistic * df) if np.isinf(residual) else ("F", statistic)
    row = _row(hypothesis, statistic=statistic, df=df, df_residual=residual, p=p, test=test)
    if small is optimum:
        return row
    statistic, residual = small.wald(index, contrasts_of(hypothesis, small.root, optimum.shrunk))
    return row | {
        "p_adjusted": float(np.exp(log_p_f(statistic, df, residual))),
        "df_adjusted": residual,
    }


def bootstrap_test(optimum: Optimum, thetas: Array, hypothesis: Hypothesis) -> Row:
    """The optimum's contrasts, with the share of refits that lie farther from them than 0 does."""
    index = hypothesis.index
    if hypothesis.empty:
        return _row(hypothesis)
    if not (np.isfinite(optimum.theta[index]).all() and _varies(optimum.root[index])):
        return _row(hypothesis, _NO_ERROR)
    contrasts = contrasts_of(hypothesis, optimum.root, optimum.shrunk)
    finite, note = np.isfinite(thetas[:, index]).all(axis=1), ""
    if not finite.all():
        note = f"{np.sum(~finite):,} refits with no finite value for it are left out."
    values = thetas[finite][:, index] @ contrasts.T
    return _from_draws(hypothesis, contrasts @ optimum.theta[index], values, "bootstrap", note)


def posterior_test(draws: Draws, hypothesis: Hypothesis) -> Row:
    """The share of draws that lie farther from the posterior mean than 0 does."""
    theta, index = draws.theta, hypothesis.index
    if hypothesis.empty:
        return _row(hypothesis)
    root = (theta - theta.mean(axis=0)).T / np.sqrt(len(theta))
    if not _varies(root[index]):
        return _row(hypothesis, _NO_ERROR)
    # What a curved coefficient keeps of its prior variance is the part of a df that it leaves.
    shrunk = np.zeros(len(root))
    for smooth in draws.district.smooths:
        prior = np.mean(theta[:, smooth.sd] ** 2) + 1e-300
        shrunk[smooth.index] = np.minimum(theta[:, smooth.index].var(axis=0) / prior, 1)
    values = theta[:, index] @ contrasts_of(hypothesis, root, shrunk).T
    return _from_draws(hypothesis, values.mean(axis=0), values, "posterior", "")


def _from_draws(hypothesis: Hypothesis, centre: Array, values: Array, test: str, note: str) -> Row:
    """Mahalanobis's squared distance of 0 from `centre`, ranked among those of the draws.

    One contrast gets twice the smaller tail instead, to agree with its percentile interval.
    """
    count, df = len(values), len(centre)
    if count <= df + 1 or not _varies((values - values[0]).T):
        return _row(hypothesis, f"{count:,} draws are too few to test it. {note}".strip(), df=df)
    spread = values.std(axis=0, ddof=1)
    steps = (values - values.mean(axis=0)) / spread / np.sqrt(count - 1)
    statistic = float(np.sum(np.linalg.lstsq(steps.T, centre / spread, rcond=None)[0] ** 2))
    if df == 1:
        p = min(2 * (min(np.sum(values <= 0), np.sum(values >= 0)) + 1) / (count + 1), 1.0)
    else:
        # Zero joins the draws in setting the metric, which would otherwise flatter them.
        distances = np.sum(np.linalg.qr(np.vstack([centre, values - centre]))[0] ** 2, axis=1)
        p = np.mean(distances >= distances[0])
    return _row(hypothesis, note, statistic=statistic, df=df, p=float(p), test=test)
