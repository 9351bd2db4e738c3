"""The response to a one-time change, step by step."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_psem.errors import SpecError
from bayes_psem.figures import canvas
from bayes_psem.inference.fitted import Fitted
from bayes_psem.tables.effects import effects

_MARKERS = "osD^vP"
_SIZES = {"slope": "rises by 1", "one more": "rises by 1"}


def pulse_figure(
    fitted: Fitted, cause: str, outcome: str | None, horizon: int, level: float
) -> Figure:
    """A panel for each outcome, with a line for each group and contrast."""
    table = effects(fitted, cause, outcome, False, None, None, level, horizon)
    if table.empty:
        raise SpecError(f"No arrow leaves '{cause}' or its lags, so nothing responds to it.")
    clock = fitted.problem.derived.clock
    assert clock
    step = "" if clock.step == "1" else f" of {'a ' * clock.step.isalpha()}{clock.step}"
    lines = [name for name in ("group", "contrast") if name in table and table[name].nunique() > 1]
    what = table["contrast"].iloc[0]
    change = "changes" if "contrast" in lines else _SIZES.get(what, f"changes ({what})")
    figure, axes = canvas.panels(table["outcome"].nunique())
    for one, (name, rows) in zip(axes, table.groupby("outcome", sort=False), strict=True):
        one.axhline(0, color="#999999", lw=0.6)
        for k, (key, own) in enumerate(rows.groupby(lines or ["cause"], sort=False)):
            colour, marker = canvas.PALETTE[k % len(canvas.PALETTE)], _MARKERS[k % len(_MARKERS)]
            ends = own["total_lower"], own["total_upper"]
            one.fill_between(own["step"], *ends, color=colour, alpha=0.2, lw=0)
            style: Any = {"color": colour, "marker": marker, "ms": 3.5 if horizon <= 30 else 0}
            one.plot(
                own["step"], own["total"], label=canvas.text(", ".join(map(str, key))), **style
            )
        one.xaxis.set_major_locator(MaxNLocator(integer=True))
        canvas.label(one, f"steps{step} after the change ({clock.name})", f"change in {name}")
    if lines:
        axes[0].legend(frameon=False, fontsize=8)
    title = f"After {cause} {change}, once. Bands: {100 * level:g}% intervals."
    figure.suptitle(canvas.text(title), fontsize=9.5, wrap=True)
    return figure
