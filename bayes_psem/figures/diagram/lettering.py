"""Text measured with the font's own metrics, wrapped, and the boxes that hold it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from bayes_psem.errors import printable
from bayes_psem.figures.diagram.parts import Box
from bayes_psem.numerics import Array

TITLE, NAME, SMALL, KEY = 10.0, 9.0, 7.5, 7.0
"""Font sizes in points."""

NAME_WIDTH, NOTE_WIDTH, LABEL_WIDTH = 1.15, 1.4, 0.9


def leading(size: float) -> float:
    """The height of a line of text."""
    return 1.25 * size / 72


def width(line: str, size: float) -> float:
    """The width of a line of text."""
    return _width(line, FontProperties(size=size))


@lru_cache(maxsize=4096)
def _width(line: str, font: Any) -> float:
    measured = text_to_path.get_text_width_height_descent(printable(line), font, ismath=False)
    return 1.02 * float(measured[0]) / 72  # hinting can widen text a little


def fill(pieces: Iterable[str], size: float, most: float) -> list[str]:
    """The pieces joined into lines, each no wider than `most` unless one piece is."""
    lines = [""]
    for piece in pieces:
        if lines[-1] and width((lines[-1] + piece).rstrip(), size) > most:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def wrap(words: str, size: float, most: float) -> list[str]:
    """Lines broken at spaces and punctuation, and inside a word only if it is far too long."""
    lines = []
    for paragraph in words.split("\n") if words else ():
        pieces: list[str] = []
        for word in re.split(r"(?<=[ _/-])(?=\S)|(?<=[^\W\d]\.)(?=\w)", paragraph):
            pieces += fill(word, size, most) if width(word, size) > 1.4 * most else [word]
        full = fill(pieces, size, most)
        # The narrowest lines that are no more in number are the most even.
        narrower = (fill(pieces, size, share * most) for share in (0.6, 0.7, 0.8, 0.9))
        lines += next((even for even in narrower if len(even) == len(full)), full)
    return lines


Lines = list[tuple[str, float]]
"""Lines of text, each with its font size."""


def box_lines(box: Box) -> Lines:
    """A box's name, and then its note."""
    name = [(line, NAME) for line in wrap(box.title, NAME, NAME_WIDTH)]
    return name + [(line, SMALL) for line in wrap(box.note, SMALL, NOTE_WIDTH)]


def label_lines(label: str) -> Lines:
    """A link's label."""
    return [(line, SMALL) for line in wrap(label, SMALL, LABEL_WIDTH)]


def extent(lines: Lines) -> Array:
    """The width and height of some lines."""
    widest = max((width(line, size) for line, size in lines), default=0.0)
    return np.array([widest, sum(leading(size) for _, size in lines)])


def label_half_size(label: str) -> Array:
    """Half the width and height of the break that a label makes in its line."""
    return extent(label_lines(label)) / 2 + np.array([0.025, 0.008])


def half_size(box: Box) -> Array:
    """Half the width and height of the shape that holds a box's text."""
    half = extent(box_lines(box)) / 2
    if box.shape == "oval":
        return np.maximum(half * (1.25, 1.6) + (0.07, 0.04), (0.3, 0.19))
    half = np.maximum(half + np.array([0.09, 0.06]), (0.3, 0.17))
    return half + np.array([half[1] / 2 if box.shape == "hexagon" else 0, 0])
