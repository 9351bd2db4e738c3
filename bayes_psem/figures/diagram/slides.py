"""A sheet as a PowerPoint slide of shapes, text boxes and glued connectors."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pptx
from pptx.dml.color import RGBColor
from pptx.enum.shapes import MSO_CONNECTOR, MSO_SHAPE
from pptx.enum.text import MSO_ANCHOR, PP_ALIGN
from pptx.oxml.ns import qn
from pptx.util import Emu, Pt

from bayes_psem.errors import printable
from bayes_psem.figures import canvas
from bayes_psem.figures.diagram import labels, lettering
from bayes_psem.figures.diagram.connectors import Connector, connect
from bayes_psem.figures.diagram.draw import BAND, MUTED, colour, fill
from bayes_psem.figures.diagram.lettering import KEY, NAME, NAME_WIDTH, SMALL, TITLE
from bayes_psem.figures.diagram.parts import Box, Link, Outline
from bayes_psem.figures.diagram.sheet import Sheet
from bayes_psem.numerics import Array

EMU, LARGEST = 914_400, 56
"""Units in an inch, and the inches that a slide's side can have."""
SHAPES = {"box": MSO_SHAPE.RECTANGLE, "oval": MSO_SHAPE.OVAL, "hexagon": MSO_SHAPE.HEXAGON}


def _rgb(code: str) -> Any:
    return RGBColor.from_string(code.removeprefix("#"))


def _child(parent: Any, tag: str, **attributes: str) -> None:
    parent.append(parent.makeelement(qn(tag), attributes))


class _Surface:
    """Draws in inches from the lower left, where a point lies at `origin + scale * point`."""

    def __init__(self, slide: Any, height: float, origin: Array, scale: float) -> None:
        self.shapes, self.height, self.origin, self.scale = slide.shapes, height, origin, scale

    def _place(self, point: Array) -> Array:
        x, y = self.origin + self.scale * point
        return np.array([x, self.height - y]) * EMU

    def _frame(self, outline: Outline) -> list[Any]:
        corner = self._place(outline.centre + outline.half * (-1, 1))
        return [Emu(round(x)) for x in (*corner, *2 * outline.half * self.scale * EMU)]

    def _write(self, shape: Any, lines: lettering.Lines, ink: str, **font: bool) -> None:
        frame = shape.text_frame
        frame.word_wrap, frame.vertical_anchor = True, MSO_ANCHOR.MIDDLE
        frame.margin_left = frame.margin_right = frame.margin_top = frame.margin_bottom = 0
        for k, (line, size) in enumerate(lines):
            paragraph = frame.add_paragraph() if k else frame.paragraphs[0]
            paragraph.alignment, run = PP_ALIGN.CENTER, paragraph.add_run()
            run.text, run.font.name = printable(line), "Arial"
            run.font.size, run.font.color.rgb = Pt(max(round(size * self.scale, 1), 1)), _rgb(ink)
            run.font.bold, run.font.italic = font.get("bold"), font.get("italic")

    def text(self, outline: Outline, lines: lettering.Lines, ink: str, **font: bool) -> Any:
        shape = self.shapes.add_textbox(*self._frame(outline))
        self._write(shape, lines, ink, **font)
        return shape

    def shape(self, outline: Outline, paint: str) -> Any:
        shape = self.shapes.add_shape(SHAPES[outline.shape], *self._frame(outline))
        shape.fill.solid()
        shape.fill.fore_color.rgb = _rgb(paint)
        shape.element.remove(shape.element.find(qn("p:style")))  # the theme's shadow
        return shape

    def box(self, box: Box, outline: Outline) -> Any:
        shape = self.shape(outline, fill(box))
        shape.name = printable(box.name)
        shape.line.color.rgb, shape.line.width = _rgb(canvas.INK), Pt(0.8 * self.scale)
        # PowerPoint wraps at spaces, and would cut a long name anywhere.
        words = (lettering.width(word, NAME) for word in box.title.split())
        fits = max(words, default=0) < 2 * outline.half[0]
        title = box.title.split("\n") if fits else lettering.wrap(box.title, NAME, NAME_WIDTH)
        lines = [(line, NAME) for line in title]
        self._write(shape, lines + [(line, SMALL) for line in box.note.splitlines()], canvas.INK)
        return shape

    def link(self, link: Link, connector: Connector, boxes: Mapping[str, Any]) -> None:
        shape = self.shapes.add_connector(MSO_CONNECTOR.STRAIGHT, 0, 0, 1, 1)
        sign = {"arrow": "->", "tie": "~~", "line": "--"}[link.kind]
        shape.name, element = printable(f"{link.a} {sign} {link.b}"), shape.element
        element.remove(element.find(qn("p:style")))
        glue = element.find(f".//{qn('p:cNvCxnSpPr')}")
        for tag, name, site in (
            ("a:stCxn", link.a, connector.start),
            ("a:endCxn", link.b, connector.end),
        ):
            _child(glue, tag, id=str(boxes[name].shape_id), idx=str(site.number))
        start, end = (self._place(connector.start.at + k * connector.run) for k in (0, 1))
        # A frame is flipped first, and then turned a quarter clockwise about its centre.
        run = (end - start)[::-1] * (1, -1) if connector.turned else end - start
        shape.left, shape.top, shape.width, shape.height = (
            Emu(round(x)) for x in (*(start + end - np.abs(run)) / 2, *np.abs(run))
        )
        frame, geometry = element.spPr.xfrm, element.spPr.find(qn("a:prstGeom"))
        frame.flipH, frame.flipV = (bool(x < 0) for x in run)
        frame.rot = 90.0 * connector.turned
        geometry.set("prst", connector.form)
        for k, bend in enumerate(connector.bends, 1):
            _child(
                geometry.find(qn("a:avLst")), "a:gd", name=f"adj{k}", fmla=f"val {bend * 1e5:.0f}"
            )
        shape.line.color.rgb, shape.line.width = _rgb(colour(link)), Pt(link.width * self.scale)
        line, size = element.spPr.ln, "sm" if link.width > 2.5 else "med"
        _child(line, "a:prstDash", val="sysDash" if link.uncertain else "solid")
        for tag in {"arrow": ["a:tailEnd"], "tie": ["a:headEnd", "a:tailEnd"], "line": []}[
            link.kind
        ]:
            _child(line, tag, type="arrow" if link.sign < 0 else "triangle", w=size, len=size)

    def label(self, link: Link, outline: Outline) -> None:
        shape = self.text(outline, lettering.label_lines(link.label), colour(link))
        shape.name = printable(f"Label of {link.a}, {link.b}")
        shape.fill.solid()
        shape.fill.fore_color.rgb = _rgb("#ffffff")


def _sized(centre: Array, lines: lettering.Lines) -> tuple[Outline, lettering.Lines]:
    return Outline(centre, 0.6 * lettering.extent(lines)), lines


def _scene(surface: _Surface, sheet: Sheet, k: int, connectors: Sequence[Connector]) -> None:
    scene = sheet.scenes[k]
    for outline, title, place in scene.bands:
        surface.shape(outline, BAND).name = "Level"
        surface.text(*_sized(place, lettering.label_lines(title)), MUTED, italic=True)
    boxes = {box.name: surface.box(box, scene.outlines[box.name]) for box in scene.panel.boxes}
    links, routes = scene.panel.links, [connector.points for connector in connectors]
    for link, connector in sorted(
        zip(links, connectors, strict=True), key=lambda own: not own[0].faded
    ):
        surface.link(link, connector, boxes)
    for box in boxes.values():  # in front of the lines
        box.element.getparent().append(box.element)
    halves = [lettering.label_half_size(link.label) if link.label else None for link in links]
    for link, room in zip(
        links, labels.place(links, routes, halves, scene.outlines.values())[0], strict=True
    ):
        if room:
            surface.label(link, room)
    if heading := [(line, TITLE) for line in sheet.titles[k]]:
        surface.text(*_sized(sheet.head, heading), canvas.INK, bold=True)


def presentation(sheet: Sheet) -> bytes:
    """One slide, which grows beyond the sheet only if a connector swings outside it."""
    connected = [connect(scene.outlines, scene.panel.links) for scene in sheet.scenes]
    origins = [corner - sheet.scale * sheet.low for corner in sheet.corners]
    lines = (
        o + sheet.scale * c.points for o, own in zip(origins, connected, strict=True) for c in own
    )
    points = np.vstack([(0.1, sheet.foot + 0.1), sheet.size - 0.1, *lines])
    shift = np.array([0.1, sheet.foot + 0.1]) - points.min(axis=0)
    size = points.max(axis=0) + shift + 0.1
    shrink = min(1.0, LARGEST / size.max())
    size, deck = np.maximum(size * shrink, 1.0), pptx.Presentation()
    deck.slide_width, deck.slide_height = (Emu(round(x * EMU)) for x in size)
    about = deck.core_properties
    about.title, about.author, about.last_modified_by, about.comments = "Path diagram", "", "", ""
    slide = deck.slides.add_slide(deck.slide_layouts[6])
    for k, (origin, connectors) in enumerate(zip(origins, connected, strict=True)):
        _scene(
            _Surface(slide, size[1], shrink * (origin + shift), shrink * sheet.scale),
            sheet,
            k,
            connectors,
        )
    if sheet.key:
        half = np.array([size[0] / shrink, sheet.foot]) / 2
        surface = _Surface(slide, size[1], np.zeros(2), shrink)
        surface.text(
            Outline(half, half - (0.1, 0)), [(" ".join(sheet.key), KEY)], MUTED
        ).name = "Key"
    deck.save(buffer := io.BytesIO())
    return buffer.getvalue()
