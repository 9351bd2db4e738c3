"""Effects and predictions, which work through the graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_psem.assess.prediction.held_out import held_out
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.days import SavedRules
from bayes_psem.data.frames import own_frame
from bayes_psem.effects import prediction
from bayes_psem.effects.forward.noise import GROUPS, KINDS
from bayes_psem.effects.mediation import decomposition
from bayes_psem.errors import SpecError, choose, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.seeds import Seed, read_seed, stream
from bayes_psem.tables import frames


def _flag(standardize: object) -> bool:
    if standardize not in (True, False, "scale", "none", None):
        raise SpecError(f"standardize is True or False here, not {standardize!r}.")
    return standardize in (True, "scale")


def effects(
    fitted: Fitted,
    cause: str | None,
    outcome: str | None,
    standardize: bool,
    values: Sequence[Any] | None,
    at: Mapping[str, Any] | None,
    level: float,
) -> pd.DataFrame:
    """Direct, indirect and total effects."""
    rows = decomposition.effect_rows(
        fitted.estimator(level), cause, outcome, values, at, _flag(standardize)
    )
    names = ("cause", "outcome", "contrast", *decomposition.NUMBERS, "method", "note")
    columns = ("at", *names) if at else names
    return frames.table(fitted, list(rows), columns)


def routes(
    fitted: Fitted, cause: str | None, outcome: str | None, standardize: bool, level: float
) -> pd.DataFrame:
    """Each chain of arrows, with its product of coefficients."""
    rows = decomposition.route_rows(fitted.estimator(level), cause, outcome, _flag(standardize))
    columns = ("cause", "outcome", "contrast", "route", "estimate", "se", "lower", "upper")
    return frames.table(fitted, list(rows), columns)


def _rows(
    fitted: Fitted, data: object, do: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, Values]:
    """The rows with `do` applied, and what it replaced."""
    frame = fitted.model.frame.iloc[fitted.problem.table.rows] if data is None else own_frame(data)
    changed = SavedRules.removed(prediction.intervened(fitted.problem, frame, do))
    return changed, prediction.replaced(fitted.problem, SavedRules.removed(frame.copy()), do or ())


def predict(
    fitted: Fitted,
    data: object,
    do: Mapping[str, Any] | None,
    kind: str,
    groups: str,
    interval: str,
    level: float,
) -> pd.DataFrame:
    """Each modelled variable's expected value in each row, with its interval."""
    (frame, before), forward = _rows(fitted, data, do), choose("kind", kind, KINDS) == "forward"
    single = choose("interval", interval, ("mean", "observation")) == "observation"
    table = prediction.inputs(
        fitted.problem, frame, do or (), choose("groups", groups, GROUPS), forward, single
    )
    table = replace(table, values={**table.values, **before})
    estimator = fitted.estimator(level, levels=groups == "existing")
    found, notes = prediction.predict(estimator, table, do or (), groups, forward, single)
    for node in fitted.problem.first.equation_of.keys() & table.days.keys() - {*(do or ())}:
        for name in (node, f"{node}_lower", f"{node}_upper"):
            found[name] = table.days[node].restore(found[name], name)
    result = frames.labelled(fitted, pd.DataFrame(found, index=frame.index))
    for note in notes:
        warn(note)
    result.attrs |= {"notes": notes} if notes else {}
    return result


def simulate(
    fitted: Fitted, data: object, do: Mapping[str, Any] | None, random_seed: Seed, groups: str
) -> pd.DataFrame:
    """The rows with each modelled variable drawn anew."""
    rng = stream(read_seed(random_seed), "simulate")
    chosen = rng.integers(len(fitted.central[0]), size=1)
    draw, (frame, before) = [own.take(chosen) for own in fitted.central], _rows(fitted, data, do)
    groups, estimator = choose("groups", groups, GROUPS), fitted.estimator(0.95)
    return prediction.simulate(
        fitted.problem, draw, frame, do or (), groups, rng, estimator, before
    )


def held_out_scores(fitted: Fitted, data: object) -> pd.DataFrame:
    """How well each response is predicted in other rows."""
    return frames.labelled(fitted, held_out(fitted.estimator(0.95, levels=True), own_frame(data)))
