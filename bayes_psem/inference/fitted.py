"""`Fitted`: what tables, reports and figures may ask of any kind of result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_psem.assess.checks.run import Checks, run_checks
from bayes_psem.assess.checks.study import Names, find_study
from bayes_psem.assess.joint.hypotheses import Hypothesis
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.draws import Draws, row_covariance
from bayes_psem.effects.estimator import Estimator
from bayes_psem.effects.measurement import weak_anchors, with_hidden
from bayes_psem.effects.scales import Scale, reference_levels, response_scales
from bayes_psem.effects.stability import growth, stability_notes
from bayes_psem.inference.prepared import PreparedModel
from bayes_psem.inference.rows import Row, tails
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.notes import Kind, merged
from bayes_psem.numerics import Array


class Fitted(ABC):
    """A model with estimates: `Optima`, `Refits` or `PosteriorDraws`.

    `method` is how an optimum was found, and is empty for a posterior. `notes` repeats every
    warning, and whatever else a reader should know. `growth` is by group, where lags feed back.
    A `k` is a district's position.
    """

    COLUMNS: ClassVar[dict[str, tuple[str, ...]]]
    """By table, the columns that depend on the kind of result."""
    AVERAGED: ClassVar[bool] = False
    """Whether an estimate is a mean over draws."""
    method = ""
    warnings: list[str]

    def __init__(self, model: PreparedModel, notes: list[str]) -> None:
        self.model, self.problem = model, model.problem
        self.growth = growth(self.problem, self.points) if self.problem.derived.lags else {}
        stability = list(stability_notes(self.growth))
        self.unstable = [note for note in stability if note.kind is Kind.UNSTABLE]
        points = self.points if self.problem.first.unseen else []
        weak = [note for point in points for note in weak_anchors(self.problem, point)]
        self.warnings += [*self.unstable, *weak]
        self.notes = merged([*model.notes, *notes, *weak, *stability])

    @property
    @abstractmethod
    def central(self) -> list[Draws]:
        """For each district, the one optimum or all posterior draws."""

    @abstractmethod
    def uncertain(self, count: int) -> list[Draws]:
        """For each district, up to `count` draws that show how uncertain the parameters are."""

    @abstractmethod
    def parameter_rows(self, level: float) -> list[list[Row]]:
        """For each district, a row for each entry of `theta`."""

    def coefficient_rows(self, level: float) -> list[list[Row]]:
        """The same, with whatever only the table of coefficients shows."""
        return self.parameter_rows(level)

    @abstractmethod
    def dependence_rows(self, level: float) -> list[Row]:
        """A row for each `~~` between modelled variables."""

    @abstractmethod
    def standardised(self, row: Row, slopes: Array, factors: Array, level: float) -> Array:
        """The estimate and interval of a standardised slope, from its central values."""

    @abstractmethod
    def joint_test(self, k: int, hypothesis: Hypothesis) -> Row:
        """The test that several coefficients are all 0."""

    @abstractmethod
    def effect_columns(self, k: int, level: float) -> list[dict[str, Array]]:
        """For each random term, its estimates, spreads and intervals as levels by effects."""

    @abstractmethod
    def explained(self, k: int, margin: Margin, inside: Array, group: str | None) -> Row:
        """A response's R² in the rows that are `inside` a group."""

    @cached_property
    def points(self) -> list[Draws]:
        """For each district, one central value of the parameters."""
        return [draws.mean() for draws in self.central]

    @property
    def finite(self) -> list[Draws]:
        """As `central`, with finite stand-ins for any infinite estimates."""
        return self.central

    @property
    @abstractmethod
    def completed(self) -> list[Draws]:
        """As `finite`, with the hidden values as uncertain as the data leave them."""

    @cached_property
    def filled(self) -> Problem:
        """The problem with the plausible values of `points` wherever one is hidden."""
        problem = self.problem
        if not (hidden := with_hidden(problem, self.points)):
            return problem
        return replace(
            problem, table=replace(problem.table, values={**problem.table.values, **hidden})
        )

    def spread(self, group: str | None, node: str) -> float | None:
        """A hidden variable's standard deviation over a group's rows; None for any other."""
        homes = [k for k, point in enumerate(self.points) if node in point.district.hidden]
        if not homes:
            return None
        district, x = self.completed[homes[0]].district, self.completed[homes[0]].values[node]
        return float(np.sqrt(row_covariance(district, x, x, district.rows.inside(group))).mean())

    def estimated(self, point: Draws) -> Array:
        """Which entries of one of `points` are finite estimates."""
        return ~point.district.aliased

    def estimator(self, level: float, levels: bool = False) -> Estimator:
        """With `levels`, its draws must show how uncertain each fitted level's effects are too."""
        how = self.points, self.uncertain, self.AVERAGED, tails(level)
        return Estimator(self.filled, *how, spread=self.spread)

    @property
    def curvatures(self) -> Sequence[Sequence[Optimum]]:
        """If errors come from the optima's curvature: the classical ones, and the adjusted."""
        return ()

    @property
    def n_obs(self) -> float:
        """The number of rows used, weights counted; the largest, if the districts differ."""
        return max(draws.district.rows.count for draws in self.central)

    def check(self, groups: Names = None, time: Names = None, space: Names = None) -> Checks:
        """The checks of each equation, with `Result.check`'s options."""
        study = find_study(self.filled, self.model.frame, groups, time, space)
        written = {group: graph.spec for group, graph in self.model.graphs.items()}
        return run_checks(self.filled, written, self.points, study)

    @cached_property
    def checks(self) -> Checks:
        """The same, with no options."""
        return self.check()

    @cached_property
    def scales(self) -> dict[str, Scale]:
        """What each response's coefficients act on."""
        return response_scales(self.problem, (draws.district for draws in self.central))

    @cached_property
    def references(self) -> dict[str, dict[str, str]]:
        """Each factor's reference level, by response."""
        return reference_levels(draws.district for draws in self.central)
