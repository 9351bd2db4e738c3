"""What all figures share: panels, colours, plain text and saving."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_psem.errors import SpecError, printable
from bayes_psem.files import write_whole

INK, MODEL, BAND, ACCENT = "#222222", "#1f6fa8", "#c4dcee", "#b8431f"
PALETTE = (MODEL, ACCENT, "#2e8b57", "#7d4fa0", "#b8860b", "#555555")
FORMATS = ("png", "svg", "pdf")
Target = str | os.PathLike[str] | None


def text(name: object) -> str:
    """A name as matplotlib must get it to show it as it is, and not as mathematics."""
    return printable(str(name)).replace("$", r"\$")


def new_figure(width: float, height: float, **options: Any) -> Figure:
    """An empty figure of this many inches."""
    return pyplot.figure(figsize=(width, height), facecolor="white", **options)


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.2, 2.7)
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = new_figure(size[0] * columns, size[1] * rows, layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=8)
    return figure, axes


def label(axes: Axes, x: object = "", y: object = "", title: object = "") -> None:
    """Name a panel's axes."""
    axes.set_xlabel(text(x), fontsize=9)
    axes.set_ylabel(text(y), fontsize=9)
    axes.set_title(text(title), fontsize=9.5, loc="left")


def render(figure: Figure, kind: str) -> bytes:
    """The figure as a file's bytes. Text in a PDF or an SVG stays text, as journals ask."""
    buffer = io.BytesIO()
    with mpl.rc_context({"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "bayes_psem"}):
        figure.savefig(
            buffer, format=kind, dpi=300, metadata={"Date": None} if kind == "svg" else {}
        )
    return buffer.getvalue()


def finish(
    figure: Figure, path: Target, others: Mapping[str, Callable[[], bytes]] | None = None
) -> Figure:
    """Save the figure if there is a path, and return it. `others` makes further formats."""
    others = others or {}
    if path is not None or "inline" in mpl.get_backend():
        pyplot.close(figure)  # a notebook would show it twice
    if path is not None:
        kind = Path(path).suffix.lower().lstrip(".")
        if kind not in (*FORMATS, *others):
            *first, last = (f".{own}" for own in (*FORMATS, *others))
            raise SpecError(
                f"Cannot draw to '{path}': the name must end in {', '.join(first)} or {last}."
            )
        write_whole(path, others[kind]() if kind in others else render(figure, kind))
    return figure


def as_svg(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    """Each figure's SVG, for a page. The figures are closed."""
    images = {title: render(figure, "svg") for title, figure in figures.items()}
    for figure in figures.values():
        pyplot.close(figure)
    return images
