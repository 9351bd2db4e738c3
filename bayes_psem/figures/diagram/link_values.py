"""What can truthfully be written on one link, which may stand for many coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.pieces import Column
from bayes_psem.figures.diagram.parts import Link
from bayes_psem.inference.fitted import Fitted
from bayes_psem.numerics import Array
from bayes_psem.spec.expressions import SMOOTHS
from bayes_psem.spec.statements import names_in
from bayes_psem.tables import coefficients
from bayes_psem.tables.coefficients import Standardize

MINUS, TIMES, DELTA, TAU = "\u2212", "\u00d7", "\u0394", "\u03c4"
UP, DOWN, TO, FLAG = "\u2191", "\u2193", "\u2192", "\u2021"
UNTESTED = "An nl() curve that turns is never dashed."
FLAGGED = f"{FLAG}: a coefficient is infinite or not estimable; see the summary."
ON_LINK = "Raw values are on the scale of each response's link."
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
    """A link, the size that `hide` judges it by, and what the key must say about it.

    `scale` says what its number is, and leads the key.
    """

    link: Link
    size: float | None = None
    notes: tuple[str, ...] = ()
    scale: tuple[str, ...] = ()


def signed(value: float, digits: str = ".2f") -> str:
    """A number with its sign."""
    return format(value, f"+{digits}").replace("-", MINUS)


def _raw(value: float) -> str:
    return signed(value, ".3g" if abs(value) < 999.5 or abs(value) >= 1e6 else ".0f")


def _in_doubt(row: Row) -> bool:
    """By its adjusted p-value, or by its interval if it has none."""
    p = row.get("p_adjusted", math.nan)
    return bool(row["lower"] <= 0 <= row["upper"] if math.isnan(p) else p > 0.05)


def _missing(row: Row) -> bool:
    return math.isnan(row["estimate"])


def _sign(value: float) -> int:
    return int(value > 0) - int(value < 0)


def _inestimable(terms: list[Term], test: Row | None) -> str | None:
    """Why the data say nothing of an arrow, or None if they say something."""
    rows = [term.row for term in terms if term.row is not None]
    if rows and len(rows) == len(terms) and all(map(_missing, rows)):
        return str(rows[0]["note"])
    if test and test["hypothesis"].empty and not any(math.isinf(r["estimate"]) for r in rows):
        return str(test["note"])
    return None


def _with_text(path: Path, more: str, *notes: str) -> Path:
    """The path with more in its label and in the key. It then has no one size to be hidden by."""
    label = (path.link.label + more).strip()
    return Path(replace(path.link, label=label), None, (*path.notes, *notes), path.scale)


class LinkValues:
    """A result's tables, read link by link.

    `averaged` holds rows of coefficients and of dependence that stand in for its own. They have no
    joint tests.
    """

    def __init__(
        self,
        fitted: Fitted,
        standardize: Standardize,
        titles: Mapping[str, str],
        averaged: tuple[Mapping[Any, Any], list[Any]] | None = None,
    ) -> None:
        self.fitted, self.problem, self.titles = fitted, fitted.problem, titles
        self.rows: Mapping[Any, Any]
        self.dependence: list[Any]
        self.rows, self.dependence = averaged or (
            coefficients.coefs(fitted, standardize).to_dict("index"),
            coefficients.dependence(fitted).to_dict("records"),
        )
        self.raw = standardize is None or str(standardize).lower() == "none"
        self.tests = {
            (row["hypothesis"].subject, row["owner"], row["group"]): row
            for row in coefficients.joint_rows(fitted, "arrow")
            if not (averaged or row["hypothesis"].all_fixed)
        }
        self.home = {n: k for k, d in enumerate(fitted.central) for n in d.district.nodes}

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
        """The path from `a` to `b`. If it has several coefficients, their joint test dashes it."""
        district = self.fitted.central[self.home[b]].district
        margin = district.margins[district.nodes.index(b)]
        terms = list(self._terms(district, a, b, group))
        main = [term for term in terms if term.channel in margin.predictors]
        rows = [term.row for term in terms if term.row is not None]
        test, link = self.tests.get((a, b, group)), Link(a, b)
        curved = margin.curve is not None and a in margin.curve.variables
        if not curved and (why := _inestimable(terms, test)) is not None:
            link = replace(link, label="not estimable", faint=True)
            return Path(link, None, self._reason(link, group, why))
        doubts = [_in_doubt(row) for row in rows]
        if test and len(terms) > 1:
            # The test leaves out fixed coefficients, and one that is not 0 is no matter of doubt.
            doubts = [_in_doubt(row) for row in rows if row["lower"] == row["upper"]]
            link, doubts = replace(link, joint=True), [*doubts, test["p_adjusted"] > 0.05]
        equation = self.problem.specs[group].equation_of[b]
        smooths = (x for x in equation.formula.factors() if x.calls(*SMOOTHS))
        if a in names_in(arg for x in smooths for arg in x.args if arg.kind != "keyword"):
            path = Path(replace(link, label="curve"))
        elif curved:
            sign, doubt = self._trend(margin, a, group) if not terms else (0, False)
            label = "curve" + {1: f" {UP}", -1: f" {DOWN}", 0: ""}[sign]
            note = f"Curve {UP}, {DOWN}: rises, falls." if sign else UNTESTED
            path = Path(replace(link, label=label, sign=sign), None, (note,))
            doubts.append(doubt)
        elif main and len(margin.predictors) > 1:
            path = Path(replace(link, label="by level"))
        elif main:
            path = self._linear(link, main)
        elif terms or a in equation.predictors:
            path = Path(link if terms else replace(link, label="random slope"))
        else:
            in_offset = a in names_in(x for f in equation.formulas for x in f.offsets)
            path = Path(replace(link, label="offset" if in_offset else "trials"))
        if others := ", ".join(
            dict.fromkeys(t.channel for t in terms if t.channel not in margin.predictors)
        ):
            path = _with_text(path, f"\non {others}")
        odd = [row for row in rows if not math.isfinite(row["estimate"])]
        if odd and len(terms) > 1:
            path = _with_text(path, f" {FLAG}", FLAGGED)
        elif odd:
            path = _with_text(path, "", *self._reason(link, group, odd[0]["note"]))
        if test and link.joint and math.isnan(test["p_adjusted"]) and not curved:
            path = _with_text(path, "\n(no test)", *self._reason(link, group, test["note"]))
        return replace(path, link=replace(path.link, uncertain=bool(doubts) and all(doubts)))

    def _reason(self, link: Link, group: str | None, why: str) -> tuple[str, ...]:
        """The key's sentence on why an arrow has no ordinary number."""
        where = "" if group is None else f" in {group}"
        return (f"{self.titles[link.a]} {TO} {self.titles[link.b]}{where}: {why}",) if why else ()

    def _linear(self, link: Link, terms: list[Term]) -> Path:
        pieces = [piece for term in terms for piece in term.column.pieces]
        moderators = [n for p in pieces if link.a not in p.expr.names for n in p.expr.names]
        if moderators:
            names = ", ".join(self.titles.get(name, name) for name in dict.fromkeys(moderators))
            note = f"{TIMES}: depends on the variable named."
            return Path(replace(link, label=f"{TIMES} {names}"), None, (note,))
        piece, row = pieces[0], terms[0].row
        if (
            len(terms) > 1
            and all(p.mean and p.linear for p in pieces)
            and len(pieces) == len(terms)
        ):
            return self._by_level(link, terms)
        if piece.share:
            return Path(replace(link, label="shares"))
        if len(pieces) > 1 or row is None or _missing(row):
            return Path(replace(link, label="curve" if piece.level is None else "factor"))
        if piece.level is not None:
            level = self.problem.table.level(link.a, piece.level)
            label = f"{DELTA} {_raw(row['estimate'])}\n({level})"
            note = f"{DELTA}: raw contrast of the level named."
            return Path(replace(link, label=label, sign=_sign(row["estimate"])), None, (note,))
        inner = piece.expr
        while (inner.kind == "call" and inner.head in RISING) or inner.kind == "mean":
            inner = inner.args[0]
        value = row["estimate" if self.raw else "std_estimate"]
        # A raw coefficient is per unit of the term, so it has to name any transformation.
        inner = piece.expr if self.raw or not math.isfinite(value) else inner
        term = "" if inner.kind == "name" else f"\n{piece.label}"
        if piece.mean and piece.linear:
            term = f"\n{'mean' if piece.mean is piece.expr else 'within'}"
        if self.raw:
            link = replace(link, label=_raw(value) + term, sign=_sign(value))
            linked = self.fitted.scales[link.b].link != "identity"
            return Path(link, abs(value), scale=("Raw coefficients.", *[ON_LINK] * linked))
        if not math.isfinite(value):
            label = _raw(row["estimate"]) + " raw" * math.isfinite(row["estimate"]) + term
            return Path(replace(link, label=label, sign=_sign(row["estimate"])))
        link = replace(link, label=signed(value) + term, sign=_sign(value), strength=abs(value))
        by_range = " by range" if "range" in row["std_method"] else ""
        return Path(link, abs(value), scale=(f"Numbers and widths: standardised{by_range}.",))

    def _by_level(self, link: Link, terms: list[Term]) -> Path:
        """A cause's slopes within and between units, on one arrow."""
        parts = [self._linear(link, [term]) for term in terms]
        label = "\n".join(part.link.label.replace("\n", " ") for part in parts)
        signs = {part.link.sign for part in parts}
        strongest = max(parts, key=lambda part: part.size or 0)
        link = replace(strongest.link, label=label, sign=signs.pop() if len(signs) == 1 else 0)
        return replace(strongest, link=link)

    @cached_property
    def _spread(self) -> list[Array]:
        return [draws.theta for draws in self.fitted.uncertain(1000)]

    def _trend(self, margin: Margin, cause: str, group: str | None) -> tuple[int, bool]:
        """Whether a curve rises or falls all through the data, and whether that is in doubt.

        Its interval is that of the mean change from the cause's lower decile to its upper.
        """
        k = self.home[margin.node]
        district, point = self.fitted.central[k].district, self.fitted.points[k].theta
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
            pull = 1e-3 if len(self.fitted.central[k]) == 1 else 1.0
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
            label, note, doubt = signed(value), "Double arrow: correlation.", _in_doubt(row)
            copula = row["copula"].partition("(")[0].strip()
            if copula not in ("gaussian", "none"):
                label = f"{copula} {value:.2f}\n{TAU} {signed(row['tau'])}".replace("-", MINUS)
                value, note = row["tau"], f"Double arrow with {TAU}: copula and Kendall's tau."
            link = replace(link, label=label, sign=_sign(value), uncertain=bool(doubt))
            return Path(
                replace(link, strength=None if self.raw else abs(value)), abs(value), (note,)
            )
        return Path(link)
