"""The m-sep test: one frequentist regression for each claim, and Fisher's C.

    C = -2 (log p_1 + ... + log p_k)

If the k claims hold and their tests are independent, C is chi-square on 2 k df (Shipley 2000;
Shipley & Douma 2021 for graphs with latents). Otherwise C / c is close to chi-square on 2 k / c df,
for the `scale` c = var(C) / 4 k (Brown 1975). That gives `p_adjusted`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bayes_psem import parallel
from bayes_psem.assess.independence.claim_correlation import variance_of_c
from bayes_psem.assess.independence.claims import (
    ClaimTest,
    Direction,
    Pair,
    Pairs,
    PlannedClaim,
    plan,
)
from bayes_psem.assess.independence.gcm import test_covariance
from bayes_psem.assess.independence.regressions import Conditioning, test_direction
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import choose
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.numerics.tails import log_p_chi_square

TESTS = ("wald", "lrt", "smooth", "gcm")

_DETAILS = ("test", "n", "estimate", "se", "statistic", "df_test", "df", "regression")


@dataclass(frozen=True)
class TestedClaim:
    """A planned claim with the outcome of each direction."""

    planned: PlannedClaim
    outcomes: tuple[ClaimTest, ...]
    log_p: float

    @property
    def dropped(self) -> bool:
        """Whether the user left it out."""
        return not self.outcomes and self.planned.supplied is None

    @property
    def trivial(self) -> bool:
        """Whether it has 0 df, so that it holds whatever the data."""
        return bool(self.outcomes) and all(outcome.df_test == 0 for outcome in self.outcomes)

    def note(self, outcome: ClaimTest | None = None) -> str:
        """A sentence on one of its directions, or else on why it has none."""
        name = f"The claim '{self.planned.claim}'"
        name += "" if self.planned.group is None else f" in group '{self.planned.group}'"
        if outcome is None:
            return f"{name} {'was dropped' if self.dropped else 'has a supplied p-value'}."
        if outcome.failed:
            return f"{name} could not be fitted, so C is not given. {outcome.note}"
        return f"{name}: {outcome.note}"


def _combine(tested: Sequence[TestedClaim]) -> tuple[float, int, float, float]:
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
    """The m-sep test of a model's graph, as `Model.msep` returns it.

    The graph implies that some pairs of variables are independent, given others. Each such claim is
    tested by a regression, and Fisher's C combines their p-values. A small p-value says that the
    data contradict the graph, and `claims` shows where.

    Attributes
    ----------
    statistic : float
        Fisher's C. It is NaN if a claim could not be fitted.
    df : int
        Twice the number of claims, less any that were dropped or hold trivially.
    p : float
        The classical p-value, which takes the claims' tests as independent. It is NaN if there are
        no claims.
    p_adjusted : float
        The p-value that allows for correlation among the claims' tests.
    claims : pandas.DataFrame
        A row for each claim.
    regressions : pandas.DataFrame
        A row for each regression behind the claims.
    groups : pandas.DataFrame or None
        For a multigroup model, each group's ``statistic``, ``df``, ``p`` and ``p_adjusted``.
    notes : tuple of str
        Which claims were dropped, supplied, tested in another way or not fitted.
    warnings : tuple of str
        The notes that `Model.msep` warns of.
    bootstrap : int
        The number of replicates behind `p` and `p_adjusted`, or 0 if there was no bootstrap.
    p_asymptotic : float or None
        After a bootstrap, the classical p-value.
    tested : tuple
        The records that the summary and the two tables are made from. Prefer the tables.

    See Also
    --------
    Fit.chi_square : The likelihood-ratio test of the same graph.

    Examples
    --------
    A chain claims that ``x`` tells nothing of ``y`` once ``m`` is known.

    >>> import bayes_psem as bp
    >>> data = {
    ...     "x": [1, 2, 3, 4, 5, 6, 7, 8],
    ...     "m": [2.1, 1.4, 3.9, 3.2, 5.8, 5.1, 6.6, 8.9],
    ...     "y": [1.3, 0.4, 1.6, 2.2, 3.1, 2.0, 3.6, 4.2],
    ... }
    >>> test = bp.Model("m ~ x; y ~ m", data).msep()
    >>> test.df, test.p > 0.05
    (2, True)
    >>> test.claims[["a", "b", "given", "test"]]
       a  b given test
    0  x  y  (m,)    t
    """

    statistic: float
    df: int
    p: float
    p_adjusted: float
    notes: tuple[str, ...] = ()
    groups: pd.DataFrame | None = None
    tested: tuple[TestedClaim, ...] = ()
    _levels: Mapping[str | None, object] = field(default_factory=dict)
    bootstrap: int = 0
    p_asymptotic: float | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that call for a warning.

        Returns
        -------
        tuple of str
            All of `notes` but those on claims that you dropped, or whose p-value you supplied.
        """
        chosen = {t.note() for t in self.tested if not t.outcomes}
        return tuple(note for note in self.notes if note not in chosen)

    def _frame(self, rows: list[dict[str, object]], columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(rows, columns=[*["group"] * (self.groups is not None), *columns])

    def _head(self, tested: TestedClaim) -> dict[str, object]:
        claim, group = tested.planned.claim, self._levels.get(tested.planned.group)
        return {"group": group, "a": claim.a, "b": claim.b, "given": tuple(sorted(claim.given))}

    @cached_property
    def claims(self) -> pd.DataFrame:
        """Tabulate the claims of independence.

        Returns
        -------
        pandas.DataFrame
            A row for each claim, and in a multigroup model for each ``group``, with these columns:

            - ``a``, ``b``, ``given``: the claim is that a and b are independent, given these.
            - ``p``, ``log_p``: its p-value, and the log of that, which cannot round to zero.
            - ``test``, ``regression``, ``n``: the kind of test, its equation and its rows.
            - ``estimate``, ``se``: the tested coefficient, if there is just one.
            - ``statistic``, ``df_test``, ``df``: the test's statistic, the number of coefficients
              tested, and the residual degrees of freedom.
            - ``converged``, ``note``: whether it could be fitted, and anything unusual.

            A claim that is tested in both directions has no ``estimate``, ``se`` or ``statistic``
            here. They are in `regressions`.
        """
        rows = []
        for t in self.tested:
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
        """Tabulate the regressions behind the claims.

        Returns
        -------
        pandas.DataFrame
            A row for each direction in which a claim was tested. The variable ``tested`` was added
            to the equation of ``response``. The other columns are as in `claims`, without
            ``converged`` and ``log_p``.
        """
        names = ("response", "tested", *_DETAILS, "note")
        rows = [
            self._head(t) | {"p": np.exp(o.log_p)} | {name: getattr(o, name) for name in names}
            for t in self.tested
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
) -> dict[str | None, ClaimTest]:
    way, given = item
    if test == "gcm":
        return test_covariance(problem, *way, given)
    return test_direction(problem, *way, given, test)


def msep(
    problem: Problem,
    graphs: Mapping[str | None, CausalGraph],
    test: str = "wald",
    direction: Pairs = None,
    drop: Pairs = (),
    p_values: Mapping[Pair, float] | None = None,
    workers: parallel.Workers = None,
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
        log_p = np.min(logs) if direction == "conserve" else np.mean(logs)
        tested.append(TestedClaim(one, own, float(log_p)))
    groups = None
    if problem.group:
        groups = pd.DataFrame(
            [_combine([t for t in tested if t.planned.group == group]) for group in graphs],
            index=pd.Index([problem.group_values[group] for group in graphs], name="group"),
            columns=["statistic", "df", "p", "p_adjusted"],
        )
    notes: list[str] = []
    for t in tested:
        notes += [t.note(o) for o in t.outcomes if o.note] if t.outcomes else [t.note()]
    distinct = tuple(dict.fromkeys(notes))
    return MSep(*_combine(tested), distinct, groups, tuple(tested), problem.group_values)
