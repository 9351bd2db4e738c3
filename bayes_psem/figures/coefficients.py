"""The forest plot, response curves and residual checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from bayes_psem.effects import prediction
from bayes_psem.effects.mediation import decomposition
from bayes_psem.effects.mediation.population import group_rows
from bayes_psem.errors import SpecError
from bayes_psem.figures.canvas import INK, PALETTE, label, new_figure, panels, text
from bayes_psem.figures.diagram import lettering
from bayes_psem.inference.fitted import Fitted
from bayes_psem.numerics import Array
from bayes_psem.report import reading
from bayes_psem.tables.coefficients import Standardize, coefs


def _forest(table: pd.DataFrame, about: str, key: Sequence[str]) -> Figure:
    """`table` has `label`, `estimate`, `lower`, `upper` and a footnote's `mark`, and may have
    `group`. The sentences of `key` go beneath.
    """
    labels = list(dict.fromkeys(table["label"]))
    groups = list(table.groupby("group", sort=False)) if "group" in table else [("", table)]
    height = 0.9 + len(labels) * (0.16 + 0.12 * len(groups))
    width = 4 + 0.07 * max(map(len, labels))
    lines = [line for sentence in key for line in lettering.wrap(sentence, 8, width - 0.3)]
    foot = len(lines) * lettering.leading(8) + 0.1 * bool(lines)
    above_key = (0, foot / (height + foot), 1, height / (height + foot))
    figure = new_figure(width, height + foot, layout=ConstrainedLayoutEngine(rect=above_key))
    for k, line in enumerate(reversed(lines)):
        at = 0.15, 0.1 + k * lettering.leading(8)
        figure.text(*at, text(line), fontsize=8, color="#444444", transform=figure.dpi_scale_trans)
    axes = figure.add_subplot()
    axes.axvline(0, color="#999999", lw=0.8)
    values = table[["estimate", "lower", "upper"]].to_numpy(float)
    ends = np.append(values[np.isfinite(values)], 0.0)
    span = np.ptp(ends) or 1.0
    room = np.where([(values == -np.inf).any(), (values == np.inf).any()], 0.3, 0.05) * span
    edges = (ends.min() - room[0], ends.max() + room[1]) if np.ptp(ends) else (-1.0, 1.0)
    axes.set_xlim(edges)
    for k, (group, own) in enumerate(groups):
        y = own["label"].map(labels.index) + (k - (len(groups) - 1) / 2) * 0.6 / len(groups)
        colour, marker = PALETTE[k % len(PALETTE)], "os^Dv"[k % 5]
        axes.hlines(y, own["lower"].clip(*edges), own["upper"].clip(*edges), color=colour, lw=1.4)
        axes.plot(own["estimate"], y, marker, color=colour, ms=4.5, label=" " + text(group))
        for at_y, value, mark in zip(y, own["estimate"], own["mark"], strict=True):
            _remark(axes, at_y, value, mark, colour)
    axes.set_yticks(range(len(labels)), map(text, labels), fontsize=9)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(left=False, labelsize=9)
    label(axes, about)
    if len(groups) > 1:
        figure.legend(
            loc="outside upper right", ncols=min(len(groups), 4), frameon=False, fontsize=9
        )
    return figure


def _remark(axes: Axes, y: float, value: float, mark: str, colour: str) -> None:
    """Words for an estimate that has no place on the axis, and a footnote's mark."""
    low, high = axes.get_xlim()
    style: dict[str, Any] = {"color": colour, "fontsize": 7.5, "textcoords": "offset points"}
    if np.isfinite(value):
        if mark:
            axes.annotate(mark, (value, y), (3, 2.5), **style)
        return
    style |= {"va": "center", "bbox": {"facecolor": "white", "edgecolor": "none", "pad": 1}}
    if np.isnan(value):
        axes.annotate(f"not estimable {mark}", ((low + high) / 2, y), (0, 0), ha="center", **style)
        return
    edge, head, side = (high, ">", "right") if value > 0 else (low, "<", "left")
    axes.plot(edge, y, head, color=colour, ms=5, clip_on=False)
    words = f"{value:+} {mark}".replace("-", "\u2212").strip()
    axes.annotate(words, (edge, y), (-7 * np.sign(value), 0), ha=side, **style)


class Curve(NamedTuple):
    """One group's data, and its fitted means at `grid`."""

    group: str
    x: Array
    y: Array
    grid: Array
    fitted: Mapping[str, Array]


def _response_curves(
    cause: str, outcome: str, curves: Sequence[Curve], levels: Sequence[str]
) -> Figure:
    """A line and a band for a number, or points and bars for a factor with `levels`."""
    figure, (axes,) = panels(1, size=(4.6, 3.5))
    for k, (group, x, y, grid, fitted) in enumerate(curves):
        colour, ends = PALETTE[k % len(PALETTE)], (fitted["lower"], fitted["upper"])
        style: dict[str, Any] = {"color": colour, "label": " " + text(group)}
        if levels:
            shift = (k - (len(curves) - 1) / 2) * 0.7 / len(curves)
            jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(x)) / len(curves)
            places = np.argmax(x[:, None] == grid, axis=1)
            x, grid = places + shift + jitter, np.arange(len(grid)) + shift
            axes.vlines(grid, *ends, color=colour, lw=2)
            axes.plot(grid, fitted["estimate"], "os^Dv"[k % 5], **style)
            axes.set_xticks(range(len(levels)), map(text, levels))
        else:
            axes.fill_between(grid, *ends, color=colour, alpha=0.2, lw=0)
            axes.plot(grid, fitted["estimate"], ls=("-", "--", ":", "-.")[k % 4], **style)
        axes.plot(
            x, y, ".", color=colour if len(curves) > 1 else INK, alpha=0.35, ms=4, mew=0, zorder=0
        )
    label(axes, cause, outcome)
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize=8)
    return figure


def slope_figure(fitted: Fitted, standardize: Standardize, level: float) -> Figure:
    """The forest plot of a result's slopes."""
    table = coefs(fitted, standardize, level).reset_index()
    raw, finite = table["std_estimate"].isna().all(), np.isfinite(table["estimate"])
    if not raw:
        shown = table["std_estimate"].notna() | (~finite & (table["std_method"] != ""))
        table = table.assign(
            estimate=table["std_estimate"].where(finite, table["estimate"]),
            lower=table["std_lower"],
            upper=table["std_upper"],
        )[shown]
    table = table[~table["label"].str.endswith(" ~ 1")]
    if table.empty:
        raise SpecError("The model has no slopes to draw.")
    about = f"{'' if raw else 'standardised '}slope, with {level:.0%} interval"
    marks, notes = reading.footnotes(table["note"])
    key = [*notes, *filter(None, map(reading.scale_sentence, fitted.scales.values()))]
    if raw:
        key += [reading.reference_sentence(*found) for found in fitted.references.items()]
    return _forest(table.assign(mark=marks), about, key)


def effect_figure(fitted: Fitted, cause: str, outcome: str, level: float) -> Figure:
    """The data, and the outcome's mean when the cause is set to each value."""
    problem, curves = fitted.problem, []
    decomposition.check_variables(problem, "plot_effect", (cause, outcome))
    if outcome not in problem.first.equation_of or cause == outcome:
        raise SpecError(
            f"The outcome '{outcome}' must have an equation, and differ from the cause."
        )
    codes = problem.table.codes(cause)
    factor = decomposition.contrasts_of(problem, cause)[0].low is not None
    for group, table in group_rows(problem):
        x = table.values[cause]
        seen = ~np.isnan(x)
        grid = codes if factor else np.linspace(np.nanmin(x), np.nanmax(x), 25)
        means = prediction.response_curve(fitted.estimator(level), table, cause, outcome, grid)
        curves.append(Curve(str(group), x[seen], table.values[outcome][seen], grid, means))
    levels = [problem.table.level(cause, code) for code in codes] if factor else []
    event = fitted.scales[outcome].event if outcome in problem.table.levels else ""
    title = f"P({outcome} = {event})" if event else problem.table.title(outcome)
    along = cause if factor else problem.table.title(cause)
    return _response_curves(along, title, curves, levels)
