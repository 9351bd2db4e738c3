"""Numbers with no more digits than their uncertainty supports."""

from __future__ import annotations

import math
from collections.abc import Sequence


class Number(str):
    """A number as it is written, which no format needs to guard as it does text."""

    __slots__ = ()


def _decade(value: float) -> int:
    """The power of ten of its first digit, once it is rounded to two."""
    return int(f"{value:.1e}".partition("e")[2])


def to_places(value: float, places: int) -> Number:
    """Rounded to so many decimals, which may be fewer than none."""
    if not math.isfinite(value):
        return Number("" if math.isnan(value) else f"{value:+}")
    value = round(float(value), places) + 0.0
    if value and ((places > 7 and abs(value) < 1e-4) or abs(value) >= 1e9):
        digits = math.floor(math.log10(abs(value))) + places
        return Number(f"{value:.{min(max(digits, 0), 15)}e}")
    return Number(f"{value:.{max(places, 0) if places <= 7 or value else 0}f}")


def with_error(values: Sequence[float], error: float) -> list[Number]:
    """Each to the second digit of the `error`. With no error, each has three digits."""
    if 0 < error < math.inf:
        return [to_places(value, 1 - _decade(error)) for value in values]
    return [Number(f"{v:.3g}") if math.isfinite(v) else to_places(v, 0) for v in values]


def with_interval(estimate: float, error: float, lower: float, upper: float) -> list[Number]:
    """As `with_error`, but a limit of an interval that leaves out 0 is not rounded to 0."""
    found = with_error([estimate, error, lower, upper], error)
    for k, value in ((0, estimate), (2, lower), (3, upper)) if lower * upper > 0 else ():
        if found[k] and float(found[k]) == 0:
            found[k] = to_places(value, 1 - _decade(abs(value)))
    return found


def probability(p: float) -> Number:
    """To two digits, or more if that would seem to put it on the other side of 0.05."""
    return Number("" if math.isnan(p) else f"{p:.3g}" if f"{p:.2g}" == "0.05" else f"{p:#.2g}")
