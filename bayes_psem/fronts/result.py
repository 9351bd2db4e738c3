"""`Result`: all that `Fit` and `Posterior` share, with its figures and report."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_psem.assess.goodness.copula_choice import check_pair
from bayes_psem.effects import prediction, residuals
from bayes_psem.effects.mediation import decomposition
from bayes_psem.effects.mediation.population import group_rows
from bayes_psem.effects.residuals import pair_scores
from bayes_psem.errors import SpecError
from bayes_psem.files import write_whole
from bayes_psem.report import reading
from bayes_psem.tables.meaning import Meaning

if TYPE_CHECKING:
    from bayes_psem.figures.canvas import Target
    from bayes_psem.report.document import Summary


class Result(Meaning):
    """A fitted model. Each figure is matplotlib's, and `path` saves it as PNG, SVG or PDF."""

    @abstractmethod
    def summary(self) -> Summary:
        """The verdict on fit and the estimates; in a notebook, as HTML."""

    def plot(
        self,
        path: Target = None,
        *,
        labels: Mapping[str, str] | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        hide: float | str = 0.0,
        shade: bool = False,
        standardize: Any = "scale",
    ) -> Any:
        """The path diagram, as a matplotlib figure. `path` saves it as PNG, SVG or PDF.

        Args:
            labels: Other names for variables.
            positions: Where to put some variables' centres, in inches.
            hide: Leave out paths weaker than this. `"uncertain"` hides those that may be 0.
            shade: Whether to tint each district of several variables.
            standardize: As in `coefs`.
        """
        from bayes_psem.figures import canvas, paths

        figure = paths.result_figure(self, labels, positions, hide, shade, standardize)
        return canvas.finish(figure, path)

    def plot_dependence(self, a: str, b: str, path: Target = None) -> Any:
        """Two variables' residual normal scores, and their tails against the fitted copula's."""
        from bayes_psem.figures import canvas, tails

        check_pair(self._problem, a, b)
        ties = [t for spec in self._problem.specs.values() for t in spec.ties if t.pair == {a, b}]
        scores = pair_scores(self._points, a, b, np.random.default_rng(0))
        copula = ties[0].copula_text if ties else "independent"
        return canvas.finish(tails.tail_figure((a, b), *scores, copula), path)

    def plot_coefs(
        self, path: Target = None, standardize: Any = "scale", level: float = 0.95
    ) -> Any:
        """A forest plot of the standardised slopes, or with `"none"` of all slopes."""
        from bayes_psem.figures import canvas, coefficients

        table = self.coefs(standardize, level).reset_index()
        raw, finite = table["std_estimate"].isna().all(), np.isfinite(table["estimate"])
        if not raw:
            shown = table["std_estimate"].notna() | (~finite & (table["std_method"] != ""))
            table = table.assign(
                estimate=table["std_estimate"].where(finite, table["estimate"]),
                lower=table["std_lower"],
                upper=table["std_upper"],
            )[shown]
        table = table[~table["label"].str.endswith(" ~ 1")]
        if table.empty:
            raise SpecError("The model has no slopes to draw.")
        about = f"{'' if raw else 'standardised '}slope, with {level:.0%} interval"
        marks, notes = reading.footnotes(table["note"])
        key = [*notes, *filter(None, map(reading.scale_sentence, self._scales.values()))]
        if raw:
            key += [reading.reference_sentence(*found) for found in self._references.items()]
        return canvas.finish(coefficients.forest(table.assign(mark=marks), about, key), path)

    def plot_effect(
        self, cause: str, outcome: str, path: Target = None, level: float = 0.95
    ) -> Any:
        """The data, and the outcome's mean when the cause is set to each value."""
        from bayes_psem.figures import canvas, coefficients

        problem, curves = self._problem, []
        decomposition.check_variables(problem, "plot_effect", (cause, outcome))
        if outcome not in problem.first.equation_of or cause == outcome:
            raise SpecError(
                f"The outcome '{outcome}' must have an equation, and differ from the cause."
            )
        codes, factor = (
            problem.table.codes(cause),
            decomposition.contrasts_of(problem, cause)[0].low is not None,
        )
        for group, table in group_rows(problem):
            x = table.values[cause]
            seen = ~np.isnan(x)
            grid = codes if factor else np.linspace(np.nanmin(x), np.nanmax(x), 25)
            fitted = prediction.response_curve(self._evidence(level), table, cause, outcome, grid)
            curves.append(
                coefficients.Curve(str(group), x[seen], table.values[outcome][seen], grid, fitted)
            )
        levels = [problem.table.level(cause, code) for code in codes] if factor else []
        event = self._scales[outcome].event if outcome in problem.table.levels else ""
        title = f"P({outcome} = {event})" if event else problem.table.title(outcome)
        along = cause if factor else problem.table.title(cause)
        return canvas.finish(coefficients.response_curves(along, title, curves, levels), path)

    def plot_residuals(self, path: Target = None) -> Any:
        """Each response's quantile residuals, against normal quantiles and its predictor."""
        from bayes_psem.figures import canvas, coefficients

        found, rng = {}, np.random.default_rng(0)
        for node in self._problem.first.equation_of:
            point, margin = residuals.home_of(self._points, node)
            scores = residuals.quantile_residuals(point, margin, rng)
            found[node] = (
                np.ravel(residuals.fitted(point, margin)[1]["mu"].eta + 0 * scores),
                scores,
            )
        return canvas.finish(coefficients.residual_checks(found), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, with the model and its data, for `bayes_psem.load`."""
        from bayes_psem.storage.results import save

        save(self, path)

    def _check_figures(self) -> dict[str, Any]:
        return {"Residuals": self.plot_residuals()}

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: verdict, diagram, tables, checks, model text and versions."""
        from bayes_psem.figures import canvas
        from bayes_psem.report.page import page

        figures = {"Path diagram": self.plot(), **self._check_figures()}
        images = {title: canvas.render(figure, "svg") for title, figure in figures.items()}
        for figure in figures.values():
            canvas.pyplot.close(figure)
        write_whole(path, page(self.summary().sections, images, self.model._described()).encode())
