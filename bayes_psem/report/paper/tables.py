"""A result's tables as rounded text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import Tests
from bayes_psem.inference.optima import Optima
from bayes_psem.report import reading
from bayes_psem.report.document import Grid
from bayes_psem.report.paper.rounding import (
    Number,
    probability,
    to_places,
    with_error,
    with_interval,
)
from bayes_psem.report.summaries import count, has_indices, other_parameters
from bayes_psem.tables import coefficients, measurement

Cells = dict[str, str]
_HEADS = {
    "se": "SE",
    "sd": "SD",
    "df": "df",
    "df_adjusted": "df",
    "df_residual": "Residual df",
    "p": "p",
    "p_adjusted": "Adj. p",
    "std_estimate": "Std.",
    "r2": "R²",
    "r2_conditional": "Conditional R²",
    "n": "n",
}
_ENDS = ("lower", "upper")


def _shown(name: str, cell: str) -> str:
    if not isinstance(cell, Number):
        return cell
    small = name in ("p", "p_adjusted") and cell and float(cell) < 0.001
    return "< 0.001" if small else cell.replace("-", "\u2212").replace("inf", "\u221e")


@dataclass(frozen=True)
class Table:
    """`name` is that of its file. A cell is a `Number`, or else text that is shown as it is."""

    name: str
    caption: str
    columns: tuple[str, ...]
    rows: list[Cells]

    def used(self) -> list[str]:
        """The columns that hold anything."""
        return [n for n in self.columns if not self.rows or any(row.get(n) for row in self.rows)]

    def for_readers(self) -> tuple[Grid, list[str]]:
        """With each interval in one cell, and its notes as numbered lines."""
        marks, lines = reading.footnotes(row.get("note", "") for row in self.rows)
        columns: dict[str, list[str]] = {}
        left = 0
        for name in (n for n in self.used() if n != "label" and not n.endswith(("upper", "_se"))):
            cells = [_shown(name, row.get(name, "")) for row in self.rows]
            if name.endswith("lower"):
                highs = (_shown(name, row.get(name[:-5] + "upper", "")) for row in self.rows)
                cells = [f"{a} to {b}" * (a != b) for a, b in zip(cells, highs, strict=True)]
                if name != "lower":
                    head = name.removesuffix("_lower").capitalize()
                    own = zip(columns[head], cells, strict=True)
                    columns[head] = [f"{x}\n({ends})" if ends else x for x, ends in own]
                    continue
            words = not any(isinstance(row.get(name), Number) for row in self.rows)
            left += words and left == len(columns)
            head = "95% interval" if name == "lower" else _HEADS.get(name, name.capitalize())
            columns[head] = marks if name == "note" else cells
        return Grid(list(columns), list(zip(*columns.values(), strict=True)), left), lines


def _records(table: pd.DataFrame) -> Iterator[dict[Any, Any]]:
    for row in table.reset_index().to_dict("records"):
        yield row | {"group": str(row.get("group", ""))}


def _df(value: float, places: int = 1) -> Number:
    shown = np.isfinite(value) and value < 1e5
    return Number(f"{value:.{places}f}".rstrip("0").rstrip(".") if shown else "")


def _p_values(row: Mapping[str, Any]) -> Cells:
    return {name: probability(row.get(name, np.nan)) for name in ("p", "p_adjusted")}


class _Tables:
    """Makes each table, with variables under their display `names`."""

    def __init__(self, fitted: Fitted, tests: Tests, names: Mapping[str, str]) -> None:
        self.fitted, self.tests, self.names = fitted, tests, names
        self.spread = "sd" if fitted.AVERAGED else "se"
        self.tested = () if fitted.AVERAGED else ("df_adjusted", "p_adjusted")

    def _name(self, name: str) -> str:
        """A variable, a level or function of one, or an interaction of those."""
        if name in self.names:
            return self.names[name]
        parts = (part.partition("[") for part in name.split(":"))
        return ":".join(self._in_term(head) + bracket + rest for head, bracket, rest in parts)

    def _in_term(self, term: str) -> str:
        """Whole names are replaced, but not those of functions or keywords."""
        if term in self.names or "(" not in term:
            return self.names.get(term, term)
        known = sorted({*self.names, *self.fitted.problem.table.values}, key=len, reverse=True)
        names = rf"(?<![\w.])({'|'.join(map(re.escape, known))})(?![\w.(]|=[^=])"
        return re.sub(names, lambda name: self.names.get(name[0], name[0]), term)

    def _sides(self, label: str) -> Cells:
        owners = (n for n in self.fitted.scales if label.startswith(f"{n} ~ "))
        response = max(owners, key=len, default=label.partition(" ~ ")[0])
        term = label[len(response) + 3 :]
        term = "(intercept)" if term == "1" else self._name(term)
        return {"label": label, "response": self._name(response), "term": term}

    def _estimate(self, row: Mapping[str, Any]) -> Cells:
        names = ("estimate", self.spread, *_ENDS)
        values = [float(row.get(name, np.nan)) for name in names]
        found: Cells = dict(zip(names, with_interval(*values), strict=True))
        found |= {"group": row["group"], "note": row.get("note", "")}
        if values[1] == 0:
            found |= dict.fromkeys(names[1:], Number()) | {"note": found["note"] or "Fixed."}
        return found | _p_values(row) | {"df_adjusted": _df(row.get("df_adjusted", np.nan))}

    def paths(self) -> Table:
        table, rows = coefficients.coefs(self.fitted), []
        for row in _records(table):
            error = (row["std_upper"] - row["std_lower"]) / 4
            std = with_error([row["std_estimate"]], max(error, 0.01) if error >= 0 else error)[0]
            rows.append(self._sides(row["label"]) | self._estimate(row) | {"std_estimate": std})
        for row in _records(coefficients.dependence(self.fitted)):
            note = (
                "Correlated errors." if row["copula"] == "gaussian" else f"Copula: {row['copula']}."
            )
            ends = {"response": self._name(row["a"]), "term": f"~~ {self._name(row['b'])}"}
            rows.append(
                self._estimate(row) | ends | {"label": f"{row['a']} ~~ {row['b']}", "note": note}
            )
        methods = ", ".join(dict.fromkeys(table["std_method"][table["std_estimate"].notna()]))
        said = [reading.scale_sentence(scale) for scale in self.fitted.scales.values()]
        said += [reading.reference_sentence(*own) for own in self.fitted.references.items()]
        said += [f"Std.: standardised ({methods})." * bool(methods)]
        said += ["Adj. p and its df allow for few rows or sites." * bool(self.tested)]
        head = (
            "Posterior means of the path coefficients."
            if self.fitted.AVERAGED
            else "Path coefficients."
        )
        columns = (
            "group",
            "label",
            "response",
            "term",
            "estimate",
            self.spread,
            *_ENDS,
            *self.tested,
        )
        return Table(
            "paths", " ".join(filter(None, [head, *said])), (*columns, "std_estimate", "note"), rows
        )

    def terms(self) -> Table:
        rows = [
            self._sides(row["label"])
            | {
                "group": ""
                if row["group"] is None
                else str(self.fitted.problem.group_values[row["group"]])
            }
            | {"test": row["test"], "note": row["note"], "df": _df(row["df"])}
            | {"statistic": to_places(row["statistic"], 2), "df_residual": _df(row["df_residual"])}
            | _p_values(row)
            for row in coefficients.joint_rows(self.fitted, "term")
            if not (row["hypothesis"].single or row["hypothesis"].all_fixed)
        ]
        columns = (
            "group",
            "label",
            "response",
            "term",
            "test",
            "statistic",
            "df",
            "df_residual",
            "p",
            "p_adjusted",
            "note",
        )
        return Table(
            "terms", "Joint tests (type II) of factors, curves and interactions.", columns, rows
        )

    def variances(self) -> Table:
        rows = [
            self._estimate(row) | {"parameter": self._name(row["label"])}
            for row in _records(other_parameters(self.fitted, smooths=False))
        ]
        columns = ("group", "parameter", "estimate", self.spread, *_ENDS, "note")
        return Table("variances", "Dispersions and random effects.", columns, rows)

    def responses(self) -> Table:
        rows: list[Cells] = []
        for row in _records(coefficients.r2(self.fitted)):
            scale, mixed = (
                self.fitted.scales[row["response"]],
                abs(row["r2_conditional"] - row["r2"]) > 1e-9,
            )
            rows.append(
                {"group": row["group"], "response": self._name(row["response"])}
                | {"family": scale.family, "link": scale.link, "method": row["method"]}
                | {"r2": to_places(row["r2"], 2)}
                | {"r2_conditional": to_places(row["r2_conditional"] if mixed else np.nan, 2)}
            )
        columns = ("group", "response", "family", "link", "method", "r2", "r2_conditional")
        return Table("responses", "Each response's family and explained variation.", columns, rows)

    def claims(self) -> Table:
        rows = [
            {"group": row["group"], "a": self._name(row["a"]), "b": self._name(row["b"])}
            | {"given": ", ".join(map(self._name, row["given"]))}
            | {"test": row["test"] if isinstance(row["test"], str) else ""}
            | {"detectable": to_places(row["detectable"], 2)}
            | _p_values(row)
            for row in _records(self.tests.msep.claims)
        ]
        caption = (
            "The graph's claims that A and B are independent, given other variables. Detectable: "
            "the partial correlation that the test would find with 80% power."
        )
        return Table(
            "claims",
            caption,
            ("group", "a", "b", "given", "test", "detectable", "p", "p_adjusted"),
            rows,
        )

    def effects(self, table: pd.DataFrame, standardised: bool) -> Table:
        parts, rows = [p for p in ("direct", "indirect", "other", "total") if p in table], []
        words = ("group", "at", "cause", "outcome", "contrast", "step")
        numbers = [part + end for part in parts for end in ("", "_se", "_lower", "_upper")]
        for row in _records(table):
            cells = {name: str(row.get(name, "")) for name in (*words, "note")}
            cells |= {name: self._name(row[name]) for name in ("cause", "outcome")}
            for names in (numbers[k : k + 4] for k in range(0, len(numbers), 4)):
                values = [row[name] for name in names]
                cells |= dict(zip(names, with_interval(*values), strict=True))
            rows.append(cells)
        unit = "in standard deviations" if standardised else "on each outcome's own scale"
        per = "standard deviation" if standardised else "unit"
        caption = f"Effects {unit}, with 95% intervals. A slope is per {per} of the cause."
        return Table("effects", caption, (*words, *numbers, "note"), rows)

    def _criteria(self) -> Iterable[tuple[str, Number]]:
        fitted: Any = self.fitted
        if not isinstance(fitted, Optima):
            for name, own in (("LOO", fitted.loo), ("WAIC", fitted.waic)):
                elpd, se = with_error([own.elpd, own.se], own.se)
                yield from ((f"{name} elpd", elpd), (f"SE of the {name} elpd", se))
            return
        yield "Parameters", Number(count(fitted.n_params))
        yield "Log-likelihood", to_places(fitted.loglik, 2)
        yield from ((n, to_places(getattr(fitted, n.lower()), 1)) for n in ("AIC", "AICc", "BIC"))
        if has_indices(fitted, self.tests):
            found = measurement.fit_indices(fitted)
            yield from (
                (n.upper(), to_places(found[n], 3)) for n in ("cfi", "tli", "rmsea", "srmr")
            )

    def fit(self) -> Table:
        both = {"Fisher's C (m-sep)": self.tests.msep, "Chi-square": self.tests.chi_square}
        rows: list[Cells] = [
            {"measure": name, "value": to_places(test.statistic, 2), "df": _df(test.df, 2)}
            | _p_values(vars(test))
            for name, test in both.items()
            if test is not None and test.df
        ]
        caption = (
            "Fit of the model. A small p says that the data contradict it."
            if rows
            else "Fit of the model, which could not be tested."
        )
        others = [("Rows", Number(count(self.fitted.n_obs))), *self._criteria()]
        rows += [{"measure": name, "value": value} for name, value in others]
        return Table("fit", caption, ("measure", "value", "df", "p", "p_adjusted"), rows)


def paper_tables(
    fitted: Fitted,
    tests: Tests,
    effects: pd.DataFrame,
    standardised: bool,
    names: Mapping[str, str],
) -> list[Table]:
    """All of them, even those with no rows."""
    own = _Tables(fitted, tests, names)
    main = [own.paths(), own.claims(), own.effects(effects, standardised), own.fit()]
    return [*main, own.terms(), own.responses(), own.variances()]
