"""Rejection rates against the sample size."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure

from bayes_psem.errors import SpecError
from bayes_psem.figures.canvas import PALETTE, label, panels, text


def rate_figure(table: pd.DataFrame, alpha: float, of_fit: Sequence[str]) -> Figure:
    """For each model, a panel of its tests of fit and one of its paths."""
    parts = [
        (f"{model}: {title}", own)
        for model, rows in table.groupby("model", sort=False)
        for title, own in (
            ("tests of fit", rows[rows["test"].isin(of_fit)]),
            ("paths", rows[~rows["test"].isin(of_fit)]),
        )
        if len(own)
    ]
    if not parts:
        raise SpecError("There are no rates to draw.")
    figure, axes = panels(len(parts), 2, (5.0, 3.0))
    for one, (title, rows) in zip(axes, parts, strict=True):
        one.axhline(alpha, color="#999999", lw=0.8)
        for k, (test, own) in enumerate(
            rows.sort_values("n", kind="stable").groupby("test", sort=False)
        ):
            colour, dash = PALETTE[k % len(PALETTE)], ("-", "--", ":")[k // len(PALETTE) % 3]
            one.vlines(own["n"], own["lower"], own["upper"], color=colour, lw=1)
            one.plot(
                own["n"],
                own["rate"],
                color=colour,
                ls=dash,
                marker="os^Dv"[k % 5],
                ms=4,
                label=" " + text(test),
            )
        one.set_ylim(0, min(1.02, max(4 * alpha, 1.1 * rows["upper"].max())))
        one.legend(frameon=False, fontsize=7.5, loc="center left", bbox_to_anchor=(1, 0.5))
        label(one, "sample size", "share rejected", title)
    return figure
