"""The m-sep test: one frequentist regression for each claim, and Fisher's C.

    C = -2 (log p_1 + ... + log p_k)

If the k claims hold and their tests are independent, C is chi-square on 2 k df (Shipley 2000;
Shipley & Douma 2021 for graphs with latents). `p_adjusted` takes C from the claims' small-sample
p-values, and allows for their correlation: C / c is close to chi-square on 2 k / c df, for the
`scale` c = var(C) / 4 k (Brown 1975).

A claim's F test on q and df degrees of freedom has 80% power at some noncentrality λ. The partial
correlation that it can detect is sqrt(λ / (λ + df)).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem import parallel
from bayes_psem.assess.independence.claim_correlation import variance_of_c
from bayes_psem.assess.independence.claims import (
    Choices,
    ClaimTest,
    Direction,
    PlannedClaim,
    Route,
    plan,
    route,
)
from bayes_psem.assess.independence.gcm import test_covariance
from bayes_psem.assess.independence.joint_claims import own_estimates, test_jointly
from bayes_psem.assess.independence.regressions import Conditioning, Regression
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.problem import Problem
from bayes_psem.errors import choose
from bayes_psem.graph.causal import CausalGraph
from bayes_psem.notes import Kind, Note, merged
from bayes_psem.numerics.tails import log_p_chi_square

TESTS = ("wald", "lrt", "smooth", "gcm")

_DETAILS = (
    "test",
    "n",
    "estimate",
    "se",
    "statistic",
    "df_test",
    "df",
    "df_adjusted",
    "regression",
)


@dataclass(frozen=True)
class TestedClaim:
    """A planned claim with the outcome of each direction."""

    planned: PlannedClaim
    outcomes: tuple[ClaimTest, ...]
    log_p: float
    log_p_adjusted: float

    @property
    def dropped(self) -> bool:
        """Whether the user left it out."""
        return not self.outcomes and self.planned.supplied is None

    @property
    def trivial(self) -> bool:
        """Whether it has 0 df, so that it holds whatever the data."""
        return bool(self.outcomes) and all(outcome.df_test == 0 for outcome in self.outcomes)

    @property
    def detectable(self) -> float:
        """The partial correlation that its stronger direction finds with 80% power."""
        sizes = [_detectable(o.df_test, o.df_left) for o in self.outcomes if o.df_left > 0]
        return min(sizes, default=np.nan)

    def note(self, outcome: ClaimTest | None = None) -> Note:
        """A sentence on one of its directions, or else on why it has none."""
        claim, group = str(self.planned.claim), self.planned.group
        where = "" if group is None else f" in group '{group}'"
        if outcome is None:
            kind, ends = Kind.CONVENTION, (" was dropped.", " were dropped.")
            ends = (
                ends if self.dropped else (" has a supplied p-value.", " have supplied p-values.")
            )
        elif outcome.failed:
            kind, ends = (
                Kind.UNTESTED,
                (f" could not be fitted, so C is not given. {outcome.note}",) * 2,
            )
        else:
            kind = Kind.FALLBACK if outcome.df_test else Kind.CONVENTION
            ends = f": {outcome.note}", f", each: {outcome.note}"
        text, plural = f"The claim '{claim}'{where}{ends[0]}", f"The claims {{}}{where}{ends[1]}"
        return Note(kind, claim, text, plural)


@cache
def _detectable(df_test: float, df: float) -> float:
    centrality = special.ncfdtrinc(df_test, df, 0.2, special.fdtri(df_test, df, 0.95))
    return float(np.sqrt(centrality / (centrality + df))) if np.isfinite(centrality) else 1.0


def _combine(tested: Sequence[TestedClaim]) -> tuple[float, int, float, float]:
    """C, its df, the classical p-value and the adjusted one."""
    kept = [t for t in tested if not (t.dropped or t.trivial)]
    statistic, df = 0.0 - 2 * sum(t.log_p for t in kept), 2 * len(kept)
    if not df or np.isnan(statistic):
        return statistic, df, np.nan, np.nan
    scores = [[(o.scores, o.df_adjusted) for o in t.outcomes if o.scores] for t in kept]
    scale, small = variance_of_c(scores) / (2 * df), -2 * sum(t.log_p_adjusted for t in kept)
    p, adjusted = np.exp(
        [log_p_chi_square(statistic, df), log_p_chi_square(small / scale, df / scale)]
    )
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
        The p-value that holds its level: it allows for few rows or sites, and for correlation among
        the claims' tests.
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
        chosen = merged(t.note() for t in self.tested if not t.outcomes)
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
            - ``p``, ``log_p``: its classical p-value, and the log of that, which cannot round to 0.
            - ``p_adjusted``, ``df_adjusted``: the p-value that holds in a small sample, and the
              degrees of freedom of the rows or sites that inform it.
            - ``detectable``: the partial correlation that its test alone finds with 80% power.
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
            row |= {"p_adjusted": np.exp(t.log_p_adjusted), "detectable": t.detectable}
            if t.outcomes:
                row |= {name: getattr(t.outcomes[0], name) for name in _DETAILS}
            else:
                row |= {"test": "dropped" if t.dropped else "supplied", "regression": ""}
            if len(t.outcomes) > 1:
                row |= dict.fromkeys(("estimate", "se", "statistic"), np.nan)
                for name in ("test", "regression"):
                    row[name] = "; ".join(dict.fromkeys(getattr(o, name) for o in t.outcomes))
                for name in ("df", "df_adjusted", "df_test", "n"):
                    row[name] = min(getattr(o, name) for o in t.outcomes)
            row["converged"] = not any(o.failed for o in t.outcomes)
            rows.append(row | {"note": " ".join(dict.fromkeys(o.note for o in t.outcomes)).strip()})
        return self._frame(
            rows,
            [
                "a",
                "b",
                "given",
                "p",
                "p_adjusted",
                "detectable",
                *_DETAILS,
                "converged",
                "note",
                "log_p",
            ],
        )

    @cached_property
    def regressions(self) -> pd.DataFrame:
        """Tabulate the regressions behind the claims.

        Returns
        -------
        pandas.DataFrame
            A row for each direction in which a claim was tested. The variable ``tested`` was added
            to the equation of ``response``. The other columns are as in `claims`, without
            ``detectable``, ``converged`` and ``log_p``.
        """
        names = ("response", "tested", *_DETAILS, "note")
        rows = [
            self._head(t)
            | {"p": np.exp(o.log_p), "p_adjusted": np.exp(o.log_p_adjusted)}
            | {name: getattr(o, name) for name in names}
            for t in self.tested
            for o in t.outcomes
        ]
        return self._frame(rows, ["a", "b", "given", *names[:2], "p", "p_adjusted", *names[2:]])

    def __repr__(self) -> str:
        if not self.df:
            return "m-sep: no claims, so the model cannot be tested"
        if np.isnan(self.statistic):
            return "m-sep: Fisher's C is not given, because a claim could not be fitted"
        about = f"{self.p_adjusted:.3g} adjusted"
        about = f"{self.bootstrap:,} bootstrap replicates" if self.bootstrap else about
        return (
            f"m-sep: Fisher's C = {self.statistic:.3f} on {self.df} df, p = {self.p:.3g} ({about})"
        )


def _test_way(
    problem: Problem,
    test: str,
    adjust: bool,
    known: Mapping[Key, float],
    item: tuple[tuple[Direction, Route], Conditioning],
) -> dict[str | None, ClaimTest]:
    (way, how), given = item
    if how is Route.FREED:
        return test_jointly(problem, way, given, known, test)
    if test == "gcm":
        return test_covariance(problem, *way, given, how is not Route.OWN)
    return Regression(problem, way, given, how, test, adjust).outcomes()


def _combined(planned: PlannedClaim, outcomes: Sequence[ClaimTest], least: bool) -> TestedClaim:
    """A claim's p is the geometric mean over its directions, or the `least`."""
    own = tuple(outcome for outcome in outcomes if outcome.df_test != 0) or tuple(outcomes)
    logs = [(o.log_p, o.log_p_adjusted) for o in own] or [(np.log(planned.supplied or np.nan),) * 2]
    return TestedClaim(planned, own, *map(float, (np.min if least else np.mean)(logs, axis=0)))


def msep(
    problem: Problem,
    graphs: Mapping[str | None, CausalGraph],
    options: Choices,
    workers: parallel.Workers = None,
    adjust: bool = True,
) -> MSep:
    """Test every claim, and combine them. Without `adjust`, only C and `p` are wanted."""
    test, planned = choose("test", options.test, TESTS), plan(problem, graphs, options)
    if test == "gcm":
        planned = [replace(one, directions=tuple(sorted(one.directions)[:1])) for one in planned]
    ways = [
        [
            (
                way,
                Route.FREED
                if one.joint
                else route(graphs[one.group], problem.specs[one.group], way, one.claim.given),
            )
            for way in one.directions
        ]
        for one in planned
    ]
    wanted: dict[tuple[Direction, Route], dict[str | None, frozenset[str]]] = {}
    for one, own in zip(planned, ways, strict=True):
        for way in own:
            wanted.setdefault(way, {})[one.group] = one.claim.given
    known = own_estimates(problem) if any(one.joint for one in planned) else {}
    job = partial(_test_way, problem, test, adjust, known)
    found = parallel.run(job, list(wanted.items()), workers, "testing claims")
    outcomes, least = dict(zip(wanted, found, strict=True)), options.direction == "conserve"
    tested = [
        _combined(one, [outcomes[way][one.group] for way in own], least)
        for one, own in zip(planned, ways, strict=True)
    ]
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
    return MSep(*_combine(tested), merged(notes), groups, tuple(tested), problem.group_values)
