"""The data beside replicates of them, in the form that suits each family."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from bayes_psem.bayes.submodels.plan import Plan
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.rows import unit_rows
from bayes_psem.data.table import Table
from bayes_psem.data.units import is_leader
from bayes_psem.figures.canvas import BAND, INK, MODEL, label, panels, text
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.numerics import Array
from bayes_psem.seeds import Seed
from bayes_psem.tables.prior import prior_replicates

if TYPE_CHECKING:
    from bayes_psem.inference.posterior_draws import PosteriorDraws


def _densities(axes: Axes, y: Array, drawn: Array, name: str) -> None:
    ends = np.nanquantile(np.where(np.isfinite(drawn), drawn, np.nan), [0.02, 0.98])
    reach = 3 * np.ptp(y)
    low, high = (
        max(min(y.min(), ends[0]), y.min() - reach),
        min(max(y.max(), ends[1]), y.max() + reach),
    )
    edges = np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), 201)
    width = max(0.9 * y.std() * len(y) ** -0.2 / (edges[1] - edges[0]), 1.5)

    def curve(values: Array) -> tuple[Array, Array]:
        heights = (
            np.histogram(values[np.isfinite(values)], edges)[0] / len(y) / (edges[1] - edges[0])
        )
        return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, width, mode="constant")

    for k, values in enumerate(drawn[:60]):
        axes.plot(*curve(values), color=MODEL, alpha=0.2, lw=0.7, label=None if k else "replicates")
    axes.plot(*curve(y), color=INK, lw=1.8, label="data")
    label(axes, name, "density")


def _rootogram(axes: Axes, y: Array, drawn: Array, name: str, levels: Sequence[str]) -> None:
    step = max(1, int(np.ceil((y.max() + 2) / 30)))
    edges = np.arange(0, max(y.max() + 2 * step, len(levels) + 1), step) - 0.5
    middles = edges[:-1] + step / 2
    counts = np.sqrt([np.histogram(values[np.isfinite(values)], edges)[0] for values in drawn])
    low, middle, high = np.quantile(counts, [0.025, 0.5, 0.975], axis=0)
    axes.bar(middles, high - low, 0.85 * step, low, color=BAND, label="replicates")
    axes.plot(middles, middle, "_", color=MODEL, ms=5)
    axes.plot(middles, np.sqrt(np.histogram(y, edges)[0]), "o", color=INK, ms=3, label="data")
    if levels:
        axes.set_xticks(range(len(levels)), map(text, levels))
    label(axes, name, "square root of the frequency")


def _calibration(axes: Axes, y: Array, drawn: Array, name: str) -> None:
    chance = np.nanmean(drawn, axis=0)
    bins = np.array_split(np.argsort(chance), int(np.clip(len(y) // 20, 2, 10)))
    x = [chance[rows].mean() for rows in bins]
    shares = np.array([np.nanmean(drawn[:, rows], axis=1) for rows in bins])
    axes.fill_between(
        x, *np.nanquantile(shares, [0.025, 0.975], axis=1), color=BAND, lw=0, label="replicates"
    )
    axes.plot(x, x, color=MODEL, ls="--", lw=1)
    axes.plot(x, [y[rows].mean() for rows in bins], "o", color=INK, ms=4, label="data")
    label(axes, f"predicted probability of {name}", "observed share")


def _figure(
    problem: Problem, plans: Sequence[Plan], table: Table, drawn: Mapping[str, Array]
) -> Figure:
    """A panel for each response, and one for each dependent pair."""
    by_node = {margin.node: margin for plan in plans for margin in plan.district.margins}
    margins = [by_node[node] for node in problem.first.equation_of]
    pairs = [(t.a, t.b) for plan in plans for joint in plan.district.joints for t in joint.ties]
    figure, axes = panels(len(margins) + len(pairs))
    for one, margin in zip(axes, margins, strict=False):
        node = margin.node
        rows = np.isfinite(table.values[node]) & np.isfinite(drawn[node]).any(axis=0)
        if level := problem.first.equation_of[node].level:
            rows = is_leader(table.values, level, rows)
        y, own = table.values[node][rows], drawn[node][:, rows]
        if margin.family.binary:
            _calibration(one, y, own, node)
        elif margin.family.ordered:
            codes = table.codes(node)
            y, own = (sum(k * (x == c) for k, c in enumerate(codes)) + 0 * x for x in (y, own))
            _rootogram(one, y, own, node, [table.level(node, code) for code in codes])
        elif margin.family.discrete:
            _rootogram(one, y, own, table.title(node), ())
        else:
            _densities(one, y, own, table.title(node))
    for one, (a, b) in zip(axes[len(margins) :], pairs, strict=True):
        copies = max(1, 2000 // len(table))
        x, y = drawn[a][:copies].ravel(), drawn[b][:copies].ravel()
        shown = _in_reach(x, table.values[a]) & _in_reach(y, table.values[b])
        one.plot(x[shown], y[shown], ".", color=MODEL, alpha=0.2, ms=3, mew=0)
        one.plot(table.values[a], table.values[b], ".", color=INK, ms=4, mew=0)
        label(one, table.title(a), table.title(b), "dependent errors")
    axes[0].legend(frameon=False, fontsize=8)
    return figure


def _in_reach(made: Array, observed: Array) -> Array:
    """All but the rarest replicates far beyond the data, which would squeeze the rest flat."""
    low, high = np.nanquantile(made, [0.01, 0.99])
    low, high = min(low, np.nanmin(observed)), max(high, np.nanmax(observed))
    return np.asarray((made >= 2 * low - high) & (made <= 2 * high - low))


def prior_figure(model: PreparedModel, kind: str, random_seed: Seed) -> Figure:
    """The data against replicates from the priors."""
    _, drawn = prior_replicates(model, 200, kind, random_seed)
    return _figure(model.problem, model.plans, model.problem.table, drawn)


def posterior_figure(
    posterior: PosteriorDraws, kind: str, groups: str, random_seed: Seed
) -> Figure:
    """The data against replicates from the posterior."""
    table = unit_rows(posterior.problem)
    drawn = posterior.replicates(posterior.for_checks(), table, kind, groups, random_seed)
    return _figure(posterior.problem, posterior.plans, table, drawn)
