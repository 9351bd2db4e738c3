"""The m-sep test: one frequentist regression for each claim, and Fisher's C."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem import parallel
from bayes_psem.assess.independence.claim_correlation import variance_of_c
from bayes_psem.assess.independence.claims import Direction, Planned, plan
from bayes_psem.assess.independence.gcm import test_covariance
from bayes_psem.assess.independence.regressions import Conditioning, Outcome, test_direction
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import choose
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.numerics.tails import log_p_chi_square

TESTS = ("wald", "lrt", "smooth", "gcm")

_DETAILS = ("test", "n", "estimate", "se", "statistic", "df_test", "df", "regression")


@dataclass(frozen=True)
class Tested:
    """A planned claim with the outcome of each direction."""

    planned: Planned
    outcomes: tuple[Outcome, ...]
    log_p: float

    @property
    def dropped(self) -> bool:
        """Whether the user left it out."""
        return not self.outcomes and self.planned.supplied is None

    @property
    def trivial(self) -> bool:
        """Whether it has 0 df, so that it holds whatever the data."""
        return bool(self.outcomes) and all(outcome.df_test == 0 for outcome in self.outcomes)


def _combine(tested: Sequence[Tested]) -> tuple[float, int, float, float]:
    """C, its df, the classical p-value and Brown's."""
    kept = [t for t in tested if not (t.dropped or t.trivial)]
    statistic, df = 0.0 - 2 * sum(t.log_p for t in kept), 2 * len(kept)
    if not df or np.isnan(statistic):
        return statistic, df, np.nan, np.nan
    scale = variance_of_c([[o.scores for o in t.outcomes if o.scores] for t in kept]) / (2 * df)
    p, adjusted = (np.exp(log_p_chi_square(statistic / s, df / s)) for s in (1.0, scale))
    return statistic, df, float(p), float(adjusted)


@dataclass(frozen=True, repr=False, eq=False)
class MSep:
    """The result of `Model.msep`.

    Attributes:
        statistic: Fisher's C; NaN if a claim could not be fitted.
        df: Twice the number of claims, less any that hold trivially.
        p: The classical p-value, which takes the claims as independent; NaN if there are none.
        p_adjusted: The p-value that allows for correlation among the claims.
        groups: For a multigroup model, these four in each group.
        bootstrap: The number of replicates behind `p` and `p_adjusted`, if they are a bootstrap's.
            `p_asymptotic` is then the classical value.
    """

    statistic: float
    df: int
    p: float
    p_adjusted: float
    notes: tuple[str, ...] = ()
    groups: pd.DataFrame | None = None
    _tested: tuple[Tested, ...] = ()
    _levels: Mapping[str | None, Any] = field(default_factory=dict)
    bootstrap: int = 0
    p_asymptotic: float | None = None

    @property
    def _warnings(self) -> tuple[str, ...]:
        later = self.notes[len(_notes(self._tested)) :]
        return (*_notes([tested for tested in self._tested if tested.outcomes]), *later)

    def _frame(self, rows: list[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(rows, columns=[*["group"] * (self.groups is not None), *columns])

    def _head(self, tested: Tested) -> dict[str, Any]:
        claim, group = tested.planned.claim, self._levels.get(tested.planned.group)
        return {"group": group, "a": claim.a, "b": claim.b, "given": tuple(sorted(claim.given))}

    @cached_property
    def claims(self) -> pd.DataFrame:
        """One row for each claim. With two directions, `regressions` has the details of both."""
        rows = []
        for t in self._tested:
            row = self._head(t) | {"p": np.exp(t.log_p), "log_p": t.log_p}
            if t.outcomes:
                row |= {name: getattr(t.outcomes[0], name) for name in _DETAILS}
            else:
                row |= {"test": "dropped" if t.dropped else "supplied", "regression": ""}
            if len(t.outcomes) > 1:
                row |= dict.fromkeys(("estimate", "se", "statistic"), np.nan)
                for name in ("test", "regression"):
                    row[name] = "; ".join(dict.fromkeys(getattr(o, name) for o in t.outcomes))
                for name in ("df", "df_test", "n"):
                    row[name] = min(getattr(o, name) for o in t.outcomes)
            row["converged"] = not any(o.failed for o in t.outcomes)
            rows.append(row | {"note": " ".join(dict.fromkeys(o.note for o in t.outcomes)).strip()})
        return self._frame(rows, ["a", "b", "given", "p", *_DETAILS, "converged", "note", "log_p"])

    @cached_property
    def regressions(self) -> pd.DataFrame:
        """One row for each direction that was tested."""
        names = ("response", "tested", *_DETAILS, "note")
        rows = [
            self._head(t) | {"p": np.exp(o.log_p)} | {name: getattr(o, name) for name in names}
            for t in self._tested
            for o in t.outcomes
        ]
        return self._frame(rows, ["a", "b", "given", *names[:2], "p", *names[2:]])

    def __repr__(self) -> str:
        if not self.df:
            return "m-sep: no claims, so the model cannot be tested"
        if np.isnan(self.statistic):
            return "m-sep: Fisher's C is not given, because a claim could not be fitted"
        about = f"{self.p_adjusted:.3g} allowing for correlated claims"
        about = f"{self.bootstrap:,} bootstrap replicates" if self.bootstrap else about
        return (
            f"m-sep: Fisher's C = {self.statistic:.3f} on {self.df} df, p = {self.p:.3g} ({about})"
        )


def _test_way(
    problem: Problem, test: str, item: tuple[Direction, Conditioning]
) -> dict[str | None, Outcome]:
    way, given = item
    return (
        test_covariance(problem, *way, given)
        if test == "gcm"
        else test_direction(problem, *way, given, test)
    )


def msep(
    problem: Problem,
    graphs: Mapping[str | None, CausalGraph],
    test: str = "wald",
    direction: Any = None,
    drop: Any = (),
    p_values: Mapping[Any, float] | None = None,
    workers: Any = None,
) -> MSep:
    """Test every claim, and combine them."""
    choose("test", test, TESTS)
    planned = plan(problem, graphs, direction, drop, p_values)
    if test == "gcm":
        planned = [replace(one, directions=tuple(sorted(one.directions)[:1])) for one in planned]
    wanted: dict[Direction, dict[str | None, frozenset[str]]] = {}
    for one in planned:
        for way in one.directions:
            wanted.setdefault(way, {})[one.group] = one.claim.given
    found = parallel.run(partial(_test_way, problem, test), list(wanted.items()), workers)
    outcomes = dict(zip(wanted, found, strict=True))
    tested = []
    for one in planned:
        own = tuple(outcomes[way][one.group] for way in one.directions)
        own = tuple(outcome for outcome in own if outcome.df_test != 0) or own
        logs = [outcome.log_p for outcome in own] or [np.log(one.supplied or np.nan)]
        tested.append(
            Tested(one, own, float((np.min if direction == "conserve" else np.mean)(logs)))
        )
    groups = None
    if problem.group:
        groups = pd.DataFrame(
            [_combine([t for t in tested if t.planned.group == group]) for group in graphs],
            index=pd.Index([problem.group_values[group] for group in graphs], name="group"),
            columns=["statistic", "df", "p", "p_adjusted"],
        )
    return MSep(*_combine(tested), _notes(tested), groups, tuple(tested), problem.group_values)


def _notes(tested: Sequence[Tested]) -> tuple[str, ...]:
    notes = []
    for t in tested:
        name = f"The claim '{t.planned.claim}'"
        name += "" if t.planned.group is None else f" in group '{t.planned.group}'"
        if not t.outcomes:
            notes.append(f"{name} {'was dropped' if t.dropped else 'has a supplied p-value'}.")
        for outcome in (outcome for outcome in t.outcomes if outcome.note):
            failed = " could not be fitted, so C is not given" * outcome.failed
            notes.append(f"{name}{failed}. {outcome.note}" if failed else f"{name}: {outcome.note}")
    return tuple(dict.fromkeys(notes))
