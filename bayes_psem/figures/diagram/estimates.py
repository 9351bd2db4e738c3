"""What can truthfully be written on one link, which may stand for many coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayes_psem.figures.diagram.parts import Link
from bayes_psem.numerics import Array

if TYPE_CHECKING:
    from bayes_psem.compiler.district import District, Margin
    from bayes_psem.data.design import Column
    from bayes_psem.results.base import Result

MINUS, TIMES, DELTA, TAU = "\u2212", "\u00d7", "\u0394", "\u03c4"
UP, DOWN = "\u2191", "\u2193"
UNTESTED = "Smooths and nl() curves that turn are never dashed."
RISING = ("log", "log1p", "log2", "log10", "sqrt", "exp", "scale", "center", "logit")
"""Functions that keep the sign of a slope on the variable inside them."""

Row = Mapping[str, Any]


class Term(NamedTuple):
    """One coefficient. It has no `row` if it is part of a smooth."""

    channel: str
    column: Column
    row: Row | None


@dataclass(frozen=True)
class Path:
    """A link, the size that `hide` judges it by, and what the key must say about it."""

    link: Link
    size: float | None = None
    notes: tuple[str, ...] = ()


def signed(value: float, digits: str = ".2f") -> str:
    """A number with its sign."""
    return format(value, f"+{digits}").replace("-", MINUS)


def _raw(value: float) -> str:
    return signed(value, ".3g" if abs(value) < 999.5 or abs(value) >= 1e6 else ".0f")


def _holds_zero(row: Row | None) -> bool:
    return row is not None and bool(row["lower"] <= 0 <= row["upper"])


def _sign(value: float) -> int:
    return int(value > 0) - int(value < 0)


class Estimates:
    """A result's tables, read link by link."""

    def __init__(self, result: Result, standardize: Any, titles: Mapping[str, str]) -> None:
        self.result, self.problem, self.titles = result, result._problem, titles
        self.rows = result.coefs(standardize).to_dict("index")
        self.raw = standardize is None or str(standardize).lower() == "none"
        self.dependence = result.dependence().to_dict("records")
        self.home = {n: k for k, d in enumerate(result._central) for n in d.district.nodes}

    def _terms(self, district: District, a: str, b: str, group: str | None) -> Iterator[Term]:
        for channel in (c for c in district.channels if c.owner == b):
            for column, i in zip(channel.columns, channel.index, strict=True):
                uses = any(a in piece.expr.names for piece in column.pieces)
                if uses and column.group in (None, group):
                    parameter = district.parameters[i]
                    key: Any = parameter.label
                    if self.problem.group is not None:
                        key = self.problem.group_values[parameter.group], key
                    yield Term(channel.name, column, self.rows.get(key))

    def arrow(self, a: str, b: str, group: str | None) -> Path:
        """The path from `a` to `b`."""
        district = self.result._central[self.home[b]].district
        margin = district.margins[district.nodes.index(b)]
        terms = list(self._terms(district, a, b, group))
        main = [term for term in terms if term.channel == "mu"]
        doubts = [_holds_zero(term.row) for term in terms]
        formula = self.problem.specs[group].equation_of[b].formula
        link = Link(a, b)
        if any(x.calls("s") and a in x.names for x in formula.factors()):
            path, doubts = Path(replace(link, label="curve"), None, (UNTESTED,)), [False]
        elif margin.curve and a in margin.curve.variables:
            sign, doubt = self._trend(margin, a, group) if not terms else (0, False)
            label = "curve" + {1: f" {UP}", -1: f" {DOWN}", 0: ""}[sign]
            note = f"Curve {UP}, {DOWN}: rises, falls." if sign else UNTESTED
            path = Path(replace(link, label=label, sign=sign), None, (note,))
            doubts.append(doubt)
        elif main:
            path = self._linear(link, main)
        else:
            path = Path(link if terms else replace(link, label="random slope"))
        others = ", ".join(dict.fromkeys(t.channel for t in terms if t.channel != "mu"))
        label = "\n".join(filter(None, [path.link.label, others and f"on {others}"]))
        link = replace(path.link, label=label, uncertain=bool(doubts) and all(doubts))
        return replace(path, link=link, size=None if others else path.size)

    def _linear(self, link: Link, terms: list[Term]) -> Path:
        pieces = [piece for term in terms for piece in term.column.pieces]
        moderators = [n for p in pieces if link.a not in p.expr.names for n in p.expr.names]
        if moderators:
            names = ", ".join(self.titles.get(name, name) for name in dict.fromkeys(moderators))
            note = f"{TIMES}: depends on the variable named."
            return Path(replace(link, label=f"{TIMES} {names}"), None, (note,))
        piece, row = pieces[0], terms[0].row
        if len(pieces) > 1 or row is None:
            return Path(replace(link, label="curve" if piece.level is None else "factor"))
        if piece.level is not None:
            level = self.problem.table.level(link.a, piece.level)
            label = f"{DELTA} {_raw(row['estimate'])}\n({level})"
            note = f"{DELTA}: raw contrast of the level named."
            return Path(replace(link, label=label, sign=_sign(row["estimate"])), None, (note,))
        inner = piece.expr
        while inner.kind == "call" and inner.head in RISING:
            inner = inner.args[0]
        term = "" if inner.kind == "name" else f"\n{piece.label}"
        value = row["estimate" if self.raw else "std_estimate"]
        if self.raw:
            link = replace(link, label=_raw(value) + term, sign=_sign(value))
            return Path(link, abs(value), ("Raw coefficients.",))
        if not math.isfinite(value):
            label = f"{_raw(row['estimate'])} raw{term}"
            return Path(replace(link, label=label, sign=_sign(row["estimate"])))
        link = replace(link, label=signed(value) + term, sign=_sign(value), strength=abs(value))
        by_range = " by range" if "range" in row["std_method"] else ""
        return Path(link, abs(value), (f"Numbers and widths: standardised{by_range}.",))

    @cached_property
    def _spread(self) -> list[Array]:
        return [draws.theta for draws in self.result._uncertain(1000)]

    def _trend(self, margin: Margin, cause: str, group: str | None) -> tuple[int, bool]:
        """Whether a curve rises or falls all through the data, and whether that is in doubt.

        Its interval is that of the mean change from the cause's lower decile to its upper.
        """
        k = self.home[margin.node]
        district, point = self.result._central[k].district, self.result._points[k].theta
        table = district.table
        rows = np.flatnonzero(self.problem.inside(group, table.values, len(table)))
        values = table.take(rows[:: max(len(rows) // 100, 1)]).values
        steps = np.quantile(table.values[cause][rows], np.linspace(0, 1, 11))

        def predictor(theta: Array, x: float) -> Array:
            at = {**values, cause: np.full(len(values[cause]), x)}
            etas = [channel.predict(theta, at, group) for channel in district.channels]
            return margin.predictor(etas, margin.inputs(at)[1])

        def change(theta: Array) -> Array:
            low, high = steps[[1, -2]] if steps[1] < steps[-2] else steps[[0, -1]]
            return (predictor(theta, high) - predictor(theta, low)).mean(axis=-1)

        with np.errstate(all="ignore"):
            rises = np.diff([predictor(point, x) for x in steps], axis=0)
            sign = int((rises >= 0).all()) - int((rises <= 0).all())
            if not sign:
                return 0, False
            # Around an optimum, draws pulled close to it give the delta method's interval.
            pull = 1e-3 if len(self.result._central[k]) == 1 else 1.0
            centre = change(point)
            draws = centre + (change(point + pull * (self._spread[k] - point)) - centre) / pull
            lower, upper = np.quantile(draws, [0.025, 0.975])
        return sign, bool(lower <= 0 <= upper)

    def tie(self, a: str, b: str, group: str | None) -> Path:
        """The `~~` between `a` and `b`."""
        groups = (self.problem.group_values[group], "all")
        link = Link(a, b, "tie")
        for row in self.dependence:
            ours = {row["a"], row["b"]} == {a, b} and row.get("group", "all") in groups
            if not ours or not math.isfinite(value := row["estimate"]):
                continue
            label, note, doubt = signed(value), "Double arrow: correlation.", _holds_zero(row)
            copula = row["copula"].partition("(")[0].strip()
            if copula not in ("gaussian", "none"):
                label = f"{copula} {value:.2f}\n{TAU} {signed(row['tau'])}".replace("-", MINUS)
                value, note = row["tau"], f"Double arrow with {TAU}: copula and Kendall's tau."
                doubt = row["p"] > 0.05 if "p" in row else doubt
            link = replace(link, label=label, sign=_sign(value), uncertain=bool(doubt))
            return Path(
                replace(link, strength=None if self.raw else abs(value)), abs(value), (note,)
            )
        return Path(link)
