"""From a diagram's description to its figure, and to a file of any format."""

from __future__ import annotations

from matplotlib.figure import Figure

from bayes_psem.errors import warn
from bayes_psem.figures import canvas
from bayes_psem.figures.diagram import lettering, options
from bayes_psem.figures.diagram.arrange import arrange
from bayes_psem.figures.diagram.draw import draw
from bayes_psem.figures.diagram.options import Style
from bayes_psem.figures.diagram.parts import Description
from bayes_psem.figures.diagram.sheet import Sheet, on_sheet

LEGIBLE = 6.0
"""The smallest lettering that most journals take, in points."""


def laid_out(description: Description, style: Style) -> Sheet:
    """The page, with a warning of whatever could not be drawn well."""
    (panels, key), width = description, options.read_width(style.width)
    names = dict.fromkeys(box.name for panel in panels for box in panel.boxes)
    scenes = arrange(panels, options.read_positions(style.positions, names), width)
    if any(scene.clashes for scene in scenes):
        warn(
            "Some labels in the diagram have too little room. Move variables further apart with "
            "positions=, or leave out weak paths with hide=."
        )
    if any(len({box.band for box in s.panel.boxes}) > 1 and not s.bands for s in scenes):
        warn("The positions mix variables of different levels, so the levels' bands are not drawn.")
    sheet = on_sheet(scenes, key, width)
    if (least := sheet.scale * lettering.SMALL) < LEGIBLE - 0.05:
        warn(
            f"At this width the diagram's smallest letters are {least:.1f} pt, and journals ask "
            f"for {LEGIBLE:g} or more. Make it wider, shorten names with labels=, or thin it out "
            "with fade= or hide=."
        )
    return sheet


def as_slide(sheet: Sheet) -> bytes:
    """A PowerPoint file. Its library is loaded only now."""
    from bayes_psem.figures.diagram.slides import presentation

    return presentation(sheet)


def finished(description: Description, style: Style, path: canvas.Target) -> Figure:
    """Draw the diagram, and save it if there is a path."""
    sheet = laid_out(description, style)
    return canvas.finish(draw(sheet), path, {"pptx": lambda: as_slide(sheet)})
