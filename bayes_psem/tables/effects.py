"""Effects and predictions, which work through the graph."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.assess.prediction.held_out import held_out
from bayes_psem.compiler.derived import earlier_rows
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.days import SavedRules
from bayes_psem.data.joins import joined
from bayes_psem.effects import prediction, pulses, scenarios, simulated_data
from bayes_psem.effects.forward.noise import GROUPS, KINDS
from bayes_psem.effects.measurement import moments
from bayes_psem.effects.mediation import decomposition
from bayes_psem.errors import DataError, SpecError, choose, listed, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.seeds import Seed, read_seed, stream
from bayes_psem.spec.updates import mentioned
from bayes_psem.tables import frames


def is_standardised(standardize: object) -> bool:
    """What the option `standardize` of an effect says."""
    if standardize not in (True, False, "scale", "none", None):
        raise SpecError(f"standardize is True or False here, not {standardize!r}.")
    return standardize in (True, "scale")


def read_through(through: object) -> list[str]:
    """The mediators that `through` names."""
    names = [] if through is None else [through] if isinstance(through, str) else through
    if not (isinstance(names, list | tuple | set) and all(isinstance(n, str) for n in names)):
        raise SpecError(f"through takes a mediator's name, or a list of them, not {through!r}.")
    return sorted(names)


def _warn_if_unstable(fitted: Fitted) -> None:
    for note in fitted.unstable:
        warn(note)


def _frame(fitted: Fitted, data: object) -> pd.DataFrame:
    """New data, joined if they are several tables."""
    return joined(data, *mentioned(fitted.model.text))[0]


def effects(
    fitted: Fitted,
    cause: str | None,
    outcome: str | None,
    standardize: bool,
    values: Sequence[Any] | None,
    at: Mapping[str, Any] | None,
    level: float,
    horizon: int | None = None,
    through: object = None,
) -> pd.DataFrame:
    """Direct, indirect and total effects, with a `horizon` at each step after a pulse."""
    how = fitted.estimator(level), cause, outcome, values, at, is_standardised(standardize)
    mediators = read_through(through)
    if horizon is None:
        rows, steps = decomposition.effect_rows(*how, mediators), []
    elif mediators:
        raise SpecError("through divides an effect at one time, so it takes no horizon.")
    else:
        rows, steps = pulses.pulse_rows(*how, horizon), ["step"]
        _warn_if_unstable(fitted)
    numbers = (*decomposition.NUMBERS, *decomposition.OTHER * bool(mediators))
    names = ("cause", "outcome", "contrast", *steps, *numbers, "method", "note")
    columns = ("at", *names) if at else names
    return frames.table(fitted, list(rows), columns)


def routes(
    fitted: Fitted, cause: str | None, outcome: str | None, standardize: bool, level: float
) -> pd.DataFrame:
    """Each chain of arrows, with its product of coefficients."""
    rows = decomposition.route_rows(
        fitted.estimator(level), cause, outcome, is_standardised(standardize)
    )
    columns = ("cause", "outcome", "contrast", "route", "estimate", "se", "lower", "upper")
    return frames.table(fitted, list(rows), columns)


def _rows(
    fitted: Fitted, data: object, do: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, Values]:
    """The rows with `do` applied, and what it replaced."""
    frame = (
        fitted.model.frame.iloc[fitted.problem.table.rows] if data is None else _frame(fitted, data)
    )
    changed = SavedRules.removed(scenarios.intervened(fitted.problem, frame, do))
    return changed, scenarios.replaced(fitted.problem, SavedRules.removed(frame.copy()), do or ())


def _with_scores(
    fitted: Fitted, frame: pd.DataFrame, held: Collection[str], own: bool
) -> pd.DataFrame:
    """With the scores standing for the hidden causes, in the rows that are the model's `own`."""
    spec = fitted.problem.first
    if lacking := [name for name in spec.unseen if name not in frame.columns and not own]:
        raise DataError(
            f"kind='conditional' needs each row's causes, and {listed(lacking)} is not observed. "
            "Give it a column, or use kind='forward'."
        )
    found = {}
    for node in (node for node in spec.hidden if own and node not in held):
        draws = next(draws for draws in fitted.completed if node in draws.district.nodes)
        rows, means, _ = moments(draws, node)
        found[node] = pd.Series(means, rows).reindex(fitted.problem.table.rows).to_numpy()
    return frame.assign(**found)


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
    if not forward:
        frame = _with_scores(fitted, frame, do or (), data is None)
    table = scenarios.inputs(
        fitted.problem,
        frame,
        do or (),
        choose("groups", groups, GROUPS),
        forward,
        single,
        data is None,
    )
    if forward:
        _warn_if_unstable(fitted)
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
    _warn_if_unstable(fitted)
    problem, own = fitted.problem, data is None
    found = simulated_data.simulate(
        problem, draw, frame, do or (), groups, rng, estimator, before, own
    )
    return _with_starts(fitted, found) if own and problem.derived.lags else found


def _with_starts(fitted: Fitted, simulated: pd.DataFrame) -> pd.DataFrame:
    """With the observed rows that the series start from, so that the model can be fitted again."""
    frame, table = fitted.model.frame, fitted.problem.table
    sources = earlier_rows(fitted.problem.derived, table, frame)[:, table.rows]
    starts = np.setdiff1d(sources[sources >= 0], table.rows)
    both = pd.concat([simulated, SavedRules.removed(frame.iloc[starts].copy())])
    return both.iloc[np.argsort(np.append(table.rows, starts))]


def held_out_scores(fitted: Fitted, data: object) -> pd.DataFrame:
    """How well each response is predicted in other rows."""
    if unseen := fitted.problem.first.hidden:
        raise SpecError(
            f"held_out scores each response given its observed causes, and {listed(unseen)} is not "
            "observed. Use a posterior's loo()."
        )
    return frames.labelled(
        fitted, held_out(fitted.estimator(0.95, levels=True), _frame(fitted, data))
    )
