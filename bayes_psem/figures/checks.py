"""Each equation's residuals, and the views of them that its checks found most telling."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_psem.assess.checks.finding import Finding, View
from bayes_psem.assess.checks.run import Checks
from bayes_psem.effects import residuals
from bayes_psem.figures.canvas import ACCENT, BAND, INK, MODEL, label, panels, text
from bayes_psem.inference.fitted import Fitted
from bayes_psem.numerics import Array
from bayes_psem.report.document import p_value

_SHOWN = 2000
_SIZE = (2.7, 2.4)


def _some(count: int) -> Array:
    return np.unique(np.linspace(0, count - 1, _SHOWN).astype(int))


def _normal_plot(axes: Axes, scores: Array, title: str) -> None:
    """With the band that holds each sorted score 95% of the time."""
    n, shown = len(scores), _some(len(scores))
    normal = special.ndtri((shown + 0.5) / n)
    band = (special.ndtri(special.betaincinv(shown + 1, n - shown, q)) for q in (0.025, 0.975))
    axes.fill_between(normal, *band, color=BAND, lw=0)
    axes.plot(normal, np.sort(scores)[shown], ".", color=INK, ms=3, mew=0)
    label(axes, "normal quantile", "quantile residual", title)


def _scatter(axes: Axes, view: View, title: str = "", colour: str = MODEL) -> None:
    """The rows, and their means by level or along x."""
    x, y, n = view.x, view.y, len(view.x)
    shown = np.union1d(_some(n), [np.argmax(np.abs(y))])
    if y.min() < 0:
        axes.axhline(0, color="#999999", lw=0.8)
    axes.plot(x[shown], y[shown], ".", color=INK, alpha=0.5, ms=3, mew=0)
    if view.levels:
        places = np.arange(len(view.levels))
        axes.plot(places, np.bincount(x, y) / np.bincount(x), "_", color=colour, ms=9, mew=2)
        named = places[:: -(-len(places) // 10)]
        names = [text(view.levels[k][:12]) for k in named]
        axes.set_xticks(named, names, rotation=90 * (len("".join(names)) > 24))
    elif np.ptp(x):
        bins = np.array_split(np.argsort(x), int(np.clip(n // 15, 2, 10)))
        axes.plot([x[b].mean() for b in bins], [y[b].mean() for b in bins], color=colour)
    label(axes, view.x_title, view.y_title, title)


def _pair(left: Axes, right: Axes, node: str, predictor: Array, scores: Array) -> None:
    _normal_plot(left, scores, node)
    _scatter(right, View(predictor, scores, "fitted predictor", "quantile residual"))


def residual_figure(fitted: Fitted) -> Figure:
    """Each response's quantile residuals: a normal plot, and one against its predictor."""
    nodes, rng = fitted.problem.first.equation_of, np.random.default_rng(0)
    figure, axes = panels(2 * len(nodes), 4 if len(nodes) > 1 else 2, _SIZE)
    for k, node in enumerate(nodes):
        point, margin = residuals.draws_and_margin(fitted.points, node)
        scores = residuals.quantile_residuals(point, margin, rng)
        predictor = np.ravel(residuals.fitted(point, margin)[1]["mu"].eta + 0 * scores)
        _pair(axes[2 * k], axes[2 * k + 1], node, predictor, scores)
    return figure


def _flag(axes: Axes, words: str) -> None:
    axes.set_title(text(words), fontsize=9.5, loc="left", color=ACCENT, fontweight="bold")


def _views(findings: list[Finding]) -> Mapping[Finding, View]:
    """The two most telling."""
    own = sorted(findings, key=lambda finding: (not finding.flagged, finding.p))
    return dict([(finding, finding.view) for finding in own if finding.view][:2])


def check_figure(checks: Checks) -> Figure:
    """A row of panels for each response. Those of flagged checks have their titles in bold."""
    figure, axes = panels(4 * len(checks.residuals), 4, _SIZE)
    for k, (node, own) in enumerate(checks.residuals.items()):
        first, second, *rest = axes[4 * k : 4 * k + 4]
        findings = [finding for finding in checks.findings if finding.node == node]
        _pair(first, second, node, *own)
        if unseen := [f.check for f in findings if f.flagged and f not in _views(findings)]:
            _flag(second, f"flagged: {', '.join(list(dict.fromkeys(unseen))[:3])}")
        for finding, view in _views(findings).items():
            one, title = rest.pop(0), f"{finding.check} (p {p_value(finding.p, '= ')})"
            _scatter(one, view, title, ACCENT if finding.flagged else MODEL)
            if finding.flagged:
                _flag(one, f"flagged: {finding.check}")
        for one in rest:
            one.set_visible(False)
    return figure
