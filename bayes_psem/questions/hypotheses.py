"""Arithmetic of parameters, as a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_psem.compiler.labels import Labels
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.draws import Draws
from bayes_psem.effects import standardise
from bayes_psem.errors import SpecError, listed, suggest, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.rows import Row
from bayes_psem.numerics import Array
from bayes_psem.questions.answers import Test, ask
from bayes_psem.questions.arithmetic import Arithmetic, read_arithmetic
from bayes_psem.tables import frames
from bayes_psem.tables.coefficients import Standardize

Place = tuple[int, int]
"""A district, and a position in its `theta`."""


def places(fitted: Fitted) -> dict[Parameter, Place]:
    """Where each parameter lies."""
    districts = enumerate(point.district for point in fitted.points)
    return {p: (k, i) for k, district in districts for i, p in enumerate(district.parameters)}


def answer_table(fitted: Fitted, rows: list[Row], index: str, *more: str) -> pd.DataFrame:
    """Rows of answers as a frame, with a warning of any that needs care."""
    for note in dict.fromkeys(row["note"] for row in rows if row["note"]):
        names = dict.fromkeys(row[index] for row in rows if row["note"] == note)
        warn(f"The estimate for {listed(names)} {'is ' * note.startswith('at')}{note}.")
    spread = ("se", "sd") if fitted.AVERAGED else ("se", "df")
    tests = ("p",) if fitted.AVERAGED else ("p", "p_adjusted")
    columns = ("estimate", *spread, *tests, "lower", "upper", *more, "note")
    return frames.table(fitted, [row | {"sd": row["se"]} for row in rows], columns, index)


def as_rows(columns: dict[str, Array]) -> list[Row]:
    """One for each quantity."""
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*map(np.ndarray.tolist, columns.values()), strict=True)
    ]


def _find(fitted: Fitted, labels: Labels, group: str | None, label: str) -> list[Parameter]:
    groups = [name for name in fitted.problem.specs if name is not None]
    if group is None:
        return labels.find(label, "hypothesis")
    if not groups:
        raise SpecError(
            f"hypothesis: the model has no groups, so `{label}` takes no [{group}]. A factor's "
            f"level goes inside the backticks, as in `{label}[{group}]`."
        )
    if group not in groups:
        raise SpecError(f"hypothesis: no group '{group}'. {suggest(group, groups)}")
    shared = [p for p in labels.find(label, "hypothesis") if p.group is None]
    return shared or labels.find((group, label), "hypothesis")


def _readings(
    fitted: Fitted, labels: Labels, arithmetic: Arithmetic
) -> Iterator[tuple[str | None, list[Parameter]]]:
    """The parameters that are meant. A label with no group is read in each group in turn."""
    found = [_find(fitted, labels, *own) for own in arithmetic.labels]
    bare = [
        group is None and own[0].group is not None
        for (group, _), own in zip(arithmetic.labels, found, strict=True)
    ]
    if not any(bare):
        yield None, [own[0] for own in found]
        return
    each = [
        {p.group: p for p in own} if open_ else dict.fromkeys(fitted.problem.specs, own[0])
        for own, open_ in zip(found, bare, strict=True)
    ]
    if not (groups := [g for g in fitted.problem.specs if all(g in own for own in each)]):
        raise SpecError(
            "hypothesis: no group has all these labels. Name each one's, as in `y ~ x`[a]."
        )
    yield from ((group, [own[group] for own in each]) for group in groups)


def _scales(fitted: Fitted, standardize: Standardize, used: dict[Parameter, Place]) -> list[float]:
    """What each parameter is multiplied by."""
    method, ranges = standardise.read_option(standardize, list(fitted.problem.table.values))
    if method == "none":
        return [1.0] * len(used)
    homes = {k for k, _ in used.values()}
    factors = {k: standardise.factors(fitted.completed[k], method, ranges)[0] for k in homes}
    found = [float(factors[k][:, i].mean()) for k, i in used.values()]
    if lacking := [p for p, factor in zip(used, found, strict=True) if np.isnan(factor)]:
        raise SpecError(f"Only slopes on numbers are standardised, and {listed(lacking)} is none.")
    return found


def _row(
    fitted: Fitted, arithmetic: Arithmetic, chosen: list[Parameter], how: Standardize, level: float
) -> Row:
    everywhere = places(fitted)
    used = {p: everywhere[p] for p in chosen}
    scales = dict(zip(used, _scales(fitted, how, used), strict=True))
    homes = {k for k, _ in used.values()}

    def question(all_draws: Sequence[Draws]) -> Array:
        natural = {k: all_draws[k].district.natural(all_draws[k].theta) for k in homes}
        return arithmetic([scales[p] * natural[used[p][0]][:, used[p][1]] for p in chosen])[:, None]

    answers = ask(fitted, question, homes, level)
    (row,) = as_rows(answers.columns(Test(arithmetic.side)))
    estimates = fitted.parameter_rows(level)
    known = {p: estimates[k][i] for p, (k, i) in used.items()}
    if (
        np.isinf(end := arithmetic([scales[p] * known[p]["estimate"] for p in chosen]))
        and row["note"]
    ):
        row |= {"estimate": end, "lower": min(row["lower"], end), "upper": max(row["upper"], end)}
    if unsettled := [
        p for p, own in known.items() if np.isnan(own.get("se", 0)) and not row["note"]
    ]:
        row |= dict.fromkeys(("se", "df", "p", "p_adjusted", "lower", "upper"), np.nan)
        row["note"] = f"has no interval, as {listed(unsettled)} has no standard error"
    elif not row["note"] and (lost := np.mean(~np.isfinite(answers.values))):
        row["note"] = f"is undefined in {lost:.2%} of the parameters' draws, which are left out"
    return row


def hypothesis(
    fitted: Fitted, text: object, standardize: Standardize, level: float
) -> pd.DataFrame:
    """A row for each hypothesis, and for each group that it is read in."""
    texts = list(text) if isinstance(text, list | tuple) and text else [text]
    labels, rows = Labels(places(fitted)), []
    for one, arithmetic in [(one, read_arithmetic(one)) for one in texts]:
        for group, chosen in _readings(fitted, labels, arithmetic):
            row = _row(fitted, arithmetic, chosen, standardize, level)
            rows.append(row | {"group": group, "hypothesis": str(one).strip()})
    return answer_table(fitted, rows, "hypothesis")
