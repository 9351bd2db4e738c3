"""The tables of estimates that `Fit` and `Posterior` share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_psem.assess.joint import term_tests
from bayes_psem.assess.joint.hypotheses import Hypothesis, arrow_hypotheses, term_hypotheses
from bayes_psem.draws import Draws
from bayes_psem.effects import scales, standardise
from bayes_psem.effects.evidence import PENALISED, Evidence
from bayes_psem.errors import SpecError, choose, warn
from bayes_psem.families.ordinal import Ordinal
from bayes_psem.numerics import Array
from bayes_psem.tables import frames
from bayes_psem.tables.frames import Row

if TYPE_CHECKING:
    from bayes_psem.fronts.model import Model


class Estimates(ABC):
    """A fitted model's tables. `notes` repeats every warning, and whatever else a reader should
    know.
    """

    _COLUMNS: ClassVar[dict[str, tuple[str, ...]]]
    _AVERAGED: ClassVar[bool] = False

    def __init__(self, model: Model, notes: list[str]) -> None:
        self.model = model
        self.notes = tuple(dict.fromkeys([*model.notes, *notes]))
        self._problem = model._prepared.problem

    @property
    @abstractmethod
    def _central(self) -> list[Draws]:
        """For each district, the one optimum or all posterior draws."""

    @abstractmethod
    def _uncertain(self, count: int) -> list[Draws]:
        """For each district, up to `count` draws that show how uncertain the parameters are."""

    @abstractmethod
    def _parameter_rows(self, level: float) -> list[list[Row]]:
        """For each district, a row for each entry of `theta`."""

    @abstractmethod
    def _standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        """The estimate and interval of a standardised slope, from its central values."""

    @abstractmethod
    def _dependence_rows(self, level: float) -> list[Row]:
        """A row for each `~~` between modelled variables."""

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table

    @property
    def n_obs(self) -> float:
        """The number of rows used, weights counted; the largest, if the districts differ."""
        return max(draws.district.rows.count for draws in self._central)

    def coefs(self, standardize: Any = "scale", level: float = 0.95) -> pd.DataFrame:
        """The path coefficients and intercepts, by label.

        Args:
            standardize: `"scale"` (by standard deviations), `"range"`, a mapping of variables to
                relevant (lowest, highest) ranges, `"latent-linear"`, `"menard"` or `"none"`.
                Only slopes on numeric terms are standardised, and `std_method` says how.
            level: The coverage of the intervals.

        A coefficient that the data cannot estimate is NaN or infinite, and `note` says why.
        """
        method, ranges = standardise.read_option(standardize, list(self._problem.table.values))
        rows = []
        for draws, finite, own in zip(
            self._central, self._finite, self._parameter_rows(level), strict=True
        ):
            factors, names = standardise.factors(finite, method, ranges)
            limited = {
                draws.district.parameters[i].owner
                for i, r in enumerate(own)
                if np.isinf(r["estimate"])
            }
            names = {
                i: name + ", Jeffreys" * (draws.district.parameters[i].owner in limited)
                for i, name in names.items()
            }
            for i, (parameter, row) in enumerate(zip(draws.district.parameters, own, strict=True)):
                if i in names and np.isfinite(row["estimate"]):
                    found = self._standardised(row, draws.theta[:, i], factors[:, i], level)
                    row = row | dict(
                        zip(("std_estimate", "std_lower", "std_upper"), found, strict=True)
                    )
                if parameter.is_coefficient:
                    rows.append({"note": ""} | row | {"std_method": names.get(i, "")})
        standardised = ("std_estimate", "std_lower", "std_upper", "std_method")
        columns = (*self._COLUMNS["coefs"], *standardised, "note")
        rows = frames.in_model_order(self._problem, rows)
        return self._labelled(frames.frame(self._problem, rows, columns, "label"))

    def term_tests(self, by: str = "term") -> pd.DataFrame:
        """Test all the coefficients of each term together.

        The tests are of type II: a term is adjusted for every other, except those that contain it
        (`a:b` contains `a`, and `I(x**2)` contains `x`). So they depend on no reference level and
        on no variable's origin.

        Parameters
        ----------
        by : {"term", "arrow"}, default "term"
            With ``"arrow"``, test all the terms that use one cause, as the diagram does.

        Returns
        -------
        pandas.DataFrame
            A row for each term (``y ~ soil``) or arrow (``soil -> y``), by group if there are
            groups, with ``statistic``, ``df``, ``df_residual``, ``p``, ``p_adjusted``, ``test``
            and ``note``. A term with nothing left to test has 0 df and no ``p``. For a bootstrap
            or a posterior, ``p`` is the share of draws that lie farther out than 0 does.

        See Also
        --------
        coefs : Each coefficient on its own.
        """
        return self._term_table(self._joint_rows(choose("by", by, ("term", "arrow"))))

    def _term_table(self, rows: list[Row]) -> pd.DataFrame:
        return self._labelled(frames.frame(self._problem, rows, term_tests.COLUMNS, "label"))

    def _joint_rows(self, by: str) -> list[Row]:
        """A row for each term or arrow, which also holds its `hypothesis`."""
        make = term_hypotheses if by == "term" else arrow_hypotheses
        rows = [
            {"label": one.label, "group": one.group, "owner": one.owner, "hypothesis": one}
            | self._joint_test(k, one)
            for k, draws in enumerate(self._central)
            for one in make(self._problem, draws.district)
        ]
        return frames.in_model_order(self._problem, rows)

    def _joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        """The test of one hypothesis in district `k`; by default, from its draws."""
        return term_tests.posterior_test(self._central[k], hypothesis)

    @cached_property
    def _scales(self) -> dict[str, scales.Scale]:
        return scales.response_scales(self._problem, (d.district for d in self._central))

    @cached_property
    def _references(self) -> dict[str, dict[str, str]]:
        return scales.reference_levels(draws.district for draws in self._central)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Every top-level parameter by label, on its own scale."""
        rows = [{"note": ""} | row for own in self._parameter_rows(level) for row in own]
        rows = [row for row in rows if row["kind"] != "smooth"]
        rows = frames.in_model_order(self._problem, rows)
        columns = (*self._COLUMNS["parameters"], "kind", "free", "note")
        return self._labelled(frames.frame(self._problem, rows, columns, "label"))

    def dependence(self, level: float = 0.95) -> pd.DataFrame:
        """Each `~~`: the copula's own parameter, and Kendall's tau.

        In a vine, `given` names the variables that the pair's copula is conditional on.
        """
        rows = [*self._dependence_rows(level), *frames.given_correlations(self._problem, level)]
        columns = ("a", "b", "copula", *self._COLUMNS["dependence"], "tau", "given")
        return self._labelled(frames.frame(self._problem, rows, columns))

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """Each ordinal response's cuts: P(y <= a level) is the inverse link of its cut less
        the slopes' sum.
        """
        rows, table = [], self._problem.table
        evidence = self._evidence(level)
        for point, draws in zip(self._points, evidence.stacked(8000), strict=True):
            values, keys = (
                draws.district.natural(draws.theta),
                [p.key for p in draws.district.parameters],
            )
            for group, margin, _ in frames.by_group(self._problem, draws.district):
                if not isinstance(margin.family, Ordinal):
                    continue
                labels = [
                    f"{margin.node} ~ 1",
                    *(f"{margin.node}[{e.name}]" for e in margin.family.extras),
                ]
                if not all((group, label) in keys for label in labels):
                    raise SpecError(
                        f"'{margin.node}' has no intercept or varying widths, so no fixed cuts."
                    )
                index = [keys.index((group, label)) for label in labels]
                cuts = np.cumsum(values[:, index], axis=1) - 2 * values[:, index[:1]]
                finite = np.logical_and.accumulate(self._estimated(point)[index])
                names = [table.level(margin.node, value) for value in margin.family.values]
                for (low, high), cut, known in zip(pairwise(names), cuts.T, finite, strict=True):
                    found = {name: float(x) for name, x in evidence.summarise(cut).items()}
                    if evidence.caveats(cut)[1]:
                        warn(f"The cut '{low} | {high}' of '{margin.node}' is {PENALISED}.")
                        end = cut[0] if known else np.copysign(np.inf, cut[0] - cut[-1])
                        found |= {
                            "estimate": end,
                            "lower": min(found["lower"], end),
                            "upper": max(found["upper"], end),
                        }
                    rows.append({"group": group, "label": f"{margin.node}: {low} | {high}"} | found)
        return self._labelled(
            frames.frame(self._problem, rows, ("estimate", "se", "lower", "upper"), "label")
        )

    def _evidence(self, level: float, levels: bool = False) -> Evidence:
        """With `levels`, its draws must show how uncertain each fitted level's effects are too."""
        return Evidence(
            self._problem, self._points, self._uncertain, self._AVERAGED, frames.tails(level)
        )

    @property
    def _finite(self) -> list[Draws]:
        """As `_central`, with finite stand-ins for any infinite estimates."""
        return self._central

    def _estimated(self, point: Draws) -> Array:
        """Which entries of one of `_points` are finite estimates."""
        return ~point.district.aliased

    @abstractmethod
    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """The predicted effect of each level of each grouping factor."""

    @cached_property
    def _points(self) -> list[Draws]:
        """For each district, one central value of the parameters."""
        return [draws.mean() for draws in self._central]

    def _need_groups(self) -> None:
        if self._problem.group is None:
            raise SpecError("The model has no groups to compare. Name their column with group=.")

    @abstractmethod
    def r2(self) -> pd.DataFrame:
        """By response: `r2` (marginal), `r2_conditional` (with random effects) and `method`."""


def quantiles(values: Array, level: float) -> Array:
    """The ends of the central interval of draws."""
    return np.quantile(values, frames.tails(level), axis=0)
