"""A pair's normal scores, and how their dependence changes towards the tails."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from bayes_psem.assess.goodness.copula_choice import check_pair
from bayes_psem.effects.residuals import pair_scores
from bayes_psem.figures.canvas import BAND, INK, MODEL, label, panels
from bayes_psem.inference.fitted import Fitted
from bayes_psem.numerics import Array

_SHARES = np.linspace(0.05, 0.95, 37)


def concentration(first: Array, second: Array) -> Array:
    """Below the median, P(both under q) / q; above it, P(both over q) / (1 - q)."""
    u, v = (stats.rankdata(z, axis=-1)[..., None] / (z.shape[-1] + 1) for z in (first, second))
    below = np.mean(np.maximum(u, v) <= _SHARES, axis=-2) / _SHARES
    above = np.mean(np.minimum(u, v) > _SHARES, axis=-2) / (1 - _SHARES)
    return np.where(_SHARES <= 0.5, below, above)


def _tail_figure(names: tuple[str, str], scores: Array, replicates: Array, copula: str) -> Figure:
    """`scores` is 2 by rows, and `replicates` is 2 by draws by rows from the fitted copula."""
    figure, (left, right) = panels(2, size=(3.8, 3.4))
    left.scatter(scores[0], scores[1], s=9, color=INK, alpha=0.55, linewidths=0)
    label(left, f"{names[0]} (normal score)", f"{names[1]} (normal score)", "Residuals")
    sign = -1 if np.corrcoef(*scores)[0, 1] < 0 else 1
    expected = concentration(replicates[0], sign * replicates[1])
    right.fill_between(_SHARES, *np.quantile(expected, [0.025, 0.975], axis=0), color=BAND, lw=0)
    right.plot(_SHARES, expected.mean(axis=0), color=MODEL, ls="--", label=f"{copula}, 95% band")
    right.plot(_SHARES, concentration(scores[0], sign * scores[1]), color=INK, label="data")
    right.set_ylim(0, 1.05)
    right.legend(frameon=False, fontsize=8, loc="lower center")
    other = "the same" if sign > 0 else "the opposite"
    label(right, f"quantile of {names[0]}", f"share also in {other} tail", "Tail dependence")
    return figure


def dependence_figure(fitted: Fitted, a: str, b: str) -> Figure:
    """Two variables' residuals, against replicates from their fitted copula."""
    check_pair(fitted.problem, a, b)
    ties = [t for spec in fitted.problem.specs.values() for t in spec.ties if t.pair == {a, b}]
    scores = pair_scores(fitted.points, a, b, np.random.default_rng(0))
    copula = ties[0].copula_text if ties else "independent"
    return _tail_figure((a, b), *scores, copula)
