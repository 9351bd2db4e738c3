"""A sheet as a matplotlib figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import patches
from matplotlib.lines import Line2D

from bayes_psem.figures import canvas
from bayes_psem.figures.diagram import lettering
from bayes_psem.figures.diagram.arrange import Scene
from bayes_psem.figures.diagram.lettering import KEY, TITLE, leading
from bayes_psem.figures.diagram.parts import Box, Link, Outline, distances, resampled
from bayes_psem.figures.diagram.sheet import Sheet
from bayes_psem.numerics import Array

GREY, BAND, FADED, MUTED = "#808080", "#f1f1f1", "#c4c4c4", "#444444"
TINTS = ("#d5e6f4", "#fbe3c8", "#d8eed6", "#e7dcf1", "#f7f1c0", "#f6d9df", "#d2eeec", "#e4e4e4")


def _write(axes: Any, x: float, y: float, line: str, size: float, **style: Any) -> None:
    """One line of text, whose middle is at this height."""
    style = {"ha": "center", "color": canvas.INK, "usetex": False, "parse_math": True} | style
    baseline = y - 0.33 * size / 72
    axes.text(x, baseline, canvas.text(line), fontsize=size, va="baseline", zorder=4, **style)


def _block(axes: Any, centre: Array, lines: lettering.Lines, **style: Any) -> None:
    top = centre[1] + sum(leading(size) for _, size in lines) / 2
    for line, size in lines:
        _write(axes, centre[0], top - leading(size) / 2, line, size, **style)
        top -= leading(size)


def fill(box: Box) -> str:
    """A box's colour."""
    return "#ffffff" if box.tint is None else TINTS[box.tint % len(TINTS)]


def _box(axes: Any, box: Box, outline: Outline) -> None:
    patch: Any
    style: Any = {"facecolor": fill(box), "edgecolor": canvas.INK, "linewidth": 0.8, "zorder": 3}
    centre, (x, y) = outline.centre, outline.half
    if box.shape == "oval":
        patch = patches.Ellipse(tuple(centre), 2 * x, 2 * y, **style)
    elif box.shape == "hexagon":
        side = np.array([(x - y / 2, y), (x, 0), (x - y / 2, -y)])
        patch = patches.Polygon(centre + np.vstack([side, -side]), **style)
    else:
        patch = patches.Rectangle(tuple(centre - outline.half), 2 * x, 2 * y, **style)
    axes.add_artist(patch)
    _block(axes, centre, lettering.box_lines(box))


def colour(link: Link) -> str:
    """A link's colour. It says nothing that its head and label do not."""
    if link.faded:
        return FADED
    return GREY if link.faint else canvas.ACCENT if link.sign < 0 else canvas.INK


def _head(axes: Any, link: Link, points: Array) -> Array:
    """Draw an arrowhead at the end of a line, and return the line up to it."""
    along = distances(points)
    shaft = points[along <= along[-1] - min(link.head, 0.45 * along[-1])]
    tip, base = points[-1], shaft[-1]
    side = (tip - base)[::-1] * (-0.4, 0.4)
    ink = colour(link)
    inside = "white" if link.sign < 0 else ink
    corners = [tip, base + side, base - side]
    axes.add_artist(
        patches.Polygon(corners, fc=inside, ec=ink, linewidth=0.8, zorder=2.5 - link.faded)
    )
    return shaft


def _link(axes: Any, link: Link, route: Array, labels: Sequence[Outline]) -> None:
    points = resampled(route, 0.005)
    if link.kind != "line":
        points = _head(axes, link, points)
    if link.kind == "tie":
        points = _head(axes, link, points[::-1])
    hidden = np.zeros(len(points), dtype=bool)
    for label in labels:
        hidden |= label.holds(points, link.width / 200)
    x, y = np.where(hidden[:, None], np.nan, points).T
    # Dashes are measured in line widths, and should look alike on every line.
    dashes = (0, (3.2 / link.width, 2.2 / link.width)) if link.uncertain else "-"
    style: Any = {
        "solid_capstyle": "butt",
        "dash_capstyle": "butt",
        "snap": False,
        "zorder": 2 - link.faded,
    }
    axes.add_artist(Line2D(x, y, lw=link.width, ls=dashes, color=colour(link), **style))


def _scene(axes: Any, scene: Scene) -> None:
    labels = [label for label in scene.labels if label]
    for outline, title, place in scene.bands:
        corner, (width, height) = tuple(outline.centre - outline.half), 2 * outline.half
        axes.add_artist(patches.Rectangle(corner, width, height, fc=BAND, ec="none", zorder=0))
        _block(axes, place, lettering.label_lines(title), color=MUTED, style="italic")
    for box in scene.panel.boxes:
        _box(axes, box, scene.outlines[box.name])
    for link, route, label in zip(scene.panel.links, scene.routes, scene.labels, strict=True):
        _link(axes, link, route, labels)
        if label:
            _block(axes, label.centre, lettering.label_lines(link.label), color=colour(link))


def _axes(figure: Any, corner: Array, low: Array, size: Array, scale: float) -> Any:
    """Bare axes whose units are `scale` inches. `corner` is their place on the page."""
    page = figure.get_size_inches()
    axes = figure.add_axes((*(corner / page), *(scale * size / page)))
    axes.set(xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]))
    axes.set_axis_off()
    return axes


def draw(sheet: Sheet) -> Any:
    """The scenes, with the sentences of the key under them."""
    figure = canvas.new_figure(sheet.size[0], sheet.size[1], layout="none")
    for scene, title, corner in zip(sheet.scenes, sheet.titles, sheet.corners, strict=True):
        axes = _axes(figure, corner, sheet.low, sheet.cell, sheet.scale)
        _scene(axes, scene)
        _block(axes, sheet.head, [(line, TITLE) for line in title], fontweight="bold")
        for text in axes.texts:
            text.set_fontsize(sheet.scale * text.get_fontsize())
        for artist in (*axes.lines, *axes.patches):
            artist.set_linewidth(sheet.scale * artist.get_linewidth())
    if sheet.key:
        strip, origin = np.array([sheet.size[0], sheet.foot]), np.zeros(2)
        lines = [(line, KEY) for line in sheet.key]
        _block(_axes(figure, origin, origin, strip, 1.0), strip / 2, lines, color=MUTED)
    return figure
