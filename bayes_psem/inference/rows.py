"""A row of a table of estimates, its interval, and where each `~~` lies among the rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.copulas.vine import Vine
from bayes_psem.errors import SpecError
from bayes_psem.numerics import Array

Row = dict[str, Any]


def tails(level: float) -> Array:
    """The two probabilities that bound an interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise SpecError(f"level must lie between 0 and 1, as in 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def quantiles(values: Array, level: float) -> Array:
    """The ends of the central interval of draws."""
    return np.quantile(values, tails(level), axis=0)


def summarise(values: Array, level: float) -> dict[str, Array]:
    """The mean, standard deviation and central interval over the first axis."""
    lower, upper = quantiles(values, level)
    constant = np.ptp(values, axis=0) == 0
    mean, sd = np.where(constant, values[0], values.mean(axis=0)), values.std(axis=0, ddof=1)
    return {"estimate": mean, "sd": sd * ~constant, "lower": lower, "upper": upper}


@dataclass(frozen=True)
class Dependence:
    """Where one `~~` of one group lies in `theta`, and the row that describes it."""

    row: Row
    copula: PairCopula
    index: int


def dependences(district: District) -> Iterator[Dependence]:
    """A district's `~~`."""
    for joint in district.joints:
        nodes = [district.nodes[member] for member in joint.members]
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            held: tuple[int, ...] = ()
            if isinstance(joint.copula, Vine):
                held = joint.copula.given(nodes.index(tie.a), nodes.index(tie.b))
            row = {"a": tie.a, "b": tie.b, "copula": tie.copula_text}
            row["given"] = tuple(sorted(nodes[k] for k in held))  # type: ignore[assignment]
            for i in district.channels[channels[0]].index:
                group = {"group": district.parameters[i].group}
                yield Dependence(row | group, PairCopula(tie.copula, tie.rotation), int(i))
