"""An estimate against the strength of an unmeasured cause."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_psem.figures import canvas
from bayes_psem.questions.confounding import Confounding, LeastSquares

_MARKERS = "s^vDP"


def _percent(share: float, _: object) -> str:
    return f"{100 * share:.4g}%"


def _curve(axes: Axes, found: Confounding) -> None:
    table, value = found.table, found.robustness_value
    band = f"{100 * found.level:g}% interval"
    axes.fill_between(
        table["strength"], table["lower"], table["upper"], color=canvas.BAND, lw=0, label=band
    )
    axes.plot(table["strength"], table["estimate"], color=canvas.MODEL)
    axes.axhline(0, color=canvas.INK, lw=0.6)
    if table["estimate"].min() <= 0 <= table["estimate"].max():
        axes.plot(value, 0, "o", color=canvas.ACCENT, label=f"explained away at {value:.1%}")
    axes.set_xlim(0, table["strength"].max())
    axes.legend(fontsize=7.5, frameon=False)
    canvas.label(axes, "Share that it explains of both", "Estimate", found.label)


def _contours(axes: Axes, found: Confounding, formula: LeastSquares) -> None:
    marks = found.benchmarks.sort_values("estimate", ascending=formula.estimate > 0).head(
        len(_MARKERS)
    )
    shares = marks[["cause_share", "outcome_share"]].to_numpy(float)
    most = min(max(found.table["strength"].max(), 1.15 * shares.max(initial=0)), 0.995)
    x = most * np.linspace(0, 1, 120) ** 2
    moved = formula.moved(x, x[:, None])
    steps = np.sort(formula.estimate * np.array([-1, -0.5, 0.5]))
    lines = axes.contour(x, x, moved, steps, colors="#888888", linewidths=0.7, linestyles="-")
    axes.clabel(lines, fmt=lambda value: f"{value:.2g}".replace("-", "\u2212"), fontsize=7)
    axes.clabel(axes.contour(x, x, moved, [0], colors=canvas.ACCENT), fmt="%g", fontsize=8)
    for label, own, marker in zip(marks.index, shares, _MARKERS, strict=False):
        name = canvas.text(f"like {label.partition(' ~ ')[2]}")
        axes.plot(*own, marker, color=canvas.INK, ms=5, clip_on=False, label=name)
    if len(marks):
        axes.legend(fontsize=7.5, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    axes.yaxis.set_major_formatter(_percent)
    canvas.label(axes, "Share of the cause", "Share of the outcome", "Estimate left")


def sensitivity_figure(found: Confounding) -> Figure:
    """The curve, and where a formula gives them the contours too."""
    figure, axes = canvas.panels(2 if found.formula else 1, size=(3.7, 2.9))
    _curve(axes[0], found)
    if found.formula:
        _contours(axes[1], found, found.formula)
    for one in axes:
        one.xaxis.set_major_formatter(_percent)
    figure.supxlabel(
        "An unmeasured cause's share of the variance that is left", fontsize=8, color="#444444"
    )
    return figure
