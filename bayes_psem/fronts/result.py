"""`Result`: what `Fit` and `Posterior` share, and here its figures and files."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_psem import progress
from bayes_psem.assess.checks.study import Names
from bayes_psem.errors import SpecError
from bayes_psem.files import write_whole
from bayes_psem.fronts.estimates import Estimates
from bayes_psem.fronts.questions import Questions
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import TestOptions
from bayes_psem.report.document import Summary
from bayes_psem.tables.coefficients import Standardize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.model import Model


@progress.calls
class Result(Estimates, Questions, ABC):
    """A fitted model, with its tables, predictions, figures and report.

    In a multigroup model, every table has the group in its index or as its first column.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    notes : tuple of str
        Every warning, and whatever else a reader should know.
    """

    def __init__(self, model: Model, fitted: Fitted) -> None:
        self.model, self.notes, self._fitted = model, fitted.notes, fitted

    @abstractmethod
    def summary(self, **options: Any) -> Summary:
        """Summarise the result.

        Parameters
        ----------
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        Summary
            The verdict on fit and the estimates; in a notebook, as HTML.
        """

    def plot(
        self,
        path: Target = None,
        *,
        labels: Mapping[str, str] | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        hide: float | str | Sequence[float | str] = 0.0,
        fade: float | str | Sequence[float | str] = 0.0,
        shade: bool = False,
        standardize: Standardize = "scale",
        indicators: bool = True,
        width: float | str | None = None,
    ) -> Figure:
        """Draw the path diagram.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg``, ``.pdf`` or ``.pptx``. In
            PowerPoint, arrows stay attached to a box that is dragged.
        labels : mapping, optional
            Other names for variables.
        positions : mapping, optional
            Where to put some variables' centres, as (x, y) in inches.
        hide : float, "uncertain", "~~" or a list of those, default 0
            Leave out paths weaker than this, those that may be 0, or the correlated errors.
        fade : float, "uncertain", "~~" or a list of those, default 0
            Draw such paths pale, with no numbers. The key counts the faded and the hidden.
        shade : bool, default False
            Whether to tint each district of several variables.
        standardize : str or mapping, default "scale"
            As in `coefs`.
        indicators : bool, default True
            Whether to show the latents' indicators. One with a path of its own always is.
        width : float, "single" or "double", optional
            The figure's width in millimetres; a journal's columns are 85 and 175. The layout adapts
            to it, and the lettering shrinks only if it must.

        Returns
        -------
        matplotlib.figure.Figure
            The diagram, with a panel for each group.
        """
        from bayes_psem.figures import paths
        from bayes_psem.figures.diagram.options import Style
        from bayes_psem.figures.diagram.output import finished

        style = Style(labels, positions, hide, shade, standardize, indicators, fade, width)
        return finished(paths.describe_result(self._fitted, style), style, path)

    def plot_dependence(self, a: str, b: str, path: Target = None) -> Figure:
        """Draw the dependence between two variables' residuals.

        Parameters
        ----------
        a, b : str
            Two modelled variables.
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.

        Returns
        -------
        matplotlib.figure.Figure
            Their residual normal scores, and their tails against the fitted copula's.
        """
        from bayes_psem.figures import canvas, tails

        return canvas.finish(tails.dependence_figure(self._fitted, a, b), path)

    def plot_coefs(
        self, path: Target = None, standardize: Standardize = "scale", level: float = 0.95
    ) -> Figure:
        """Draw the slopes with their intervals.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        standardize : str or mapping, default "scale"
            As in `coefs`. With ``"none"`` all slopes are drawn, those of factors too.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
            A forest plot.
        """
        from bayes_psem.figures import canvas, coefficients

        return canvas.finish(coefficients.slope_figure(self._fitted, standardize, level), path)

    def plot_effect(
        self,
        cause: str,
        outcome: str | None = None,
        path: Target = None,
        level: float = 0.95,
        *,
        horizon: int | None = None,
    ) -> Figure:
        """Draw the outcome's mean when the cause is set to each value, or after a pulse.

        Parameters
        ----------
        cause : str
            A variable of the model.
        outcome : str, optional
            Another, which has an equation. With `horizon`, the default is all that respond.
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        level : float, default 0.95
            The coverage of the intervals.
        horizon : int, optional
            In a model with lags, draw the response to a one-time change over this many steps.

        Returns
        -------
        matplotlib.figure.Figure
            The data, with a curve for a numeric cause or points for a factor. With `horizon`, a
            panel for each outcome.
        """
        from bayes_psem.figures import canvas, coefficients, pulses

        if horizon is not None:
            return canvas.finish(
                pulses.pulse_figure(self._fitted, cause, outcome, horizon, level), path
            )
        if outcome is None:
            raise SpecError("plot_effect needs an outcome, unless it has a horizon.")
        return canvas.finish(coefficients.effect_figure(self._fitted, cause, outcome, level), path)

    def plot_residuals(self, path: Target = None) -> Figure:
        """Draw each response's quantile residuals.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.

        Returns
        -------
        matplotlib.figure.Figure
            Two panels for each response: against normal quantiles, and against its predictor.
        """
        from bayes_psem.figures import canvas, checks

        return canvas.finish(checks.residual_figure(self._fitted), path)

    def plot_checks(
        self, path: Target = None, *, groups: Names = None, time: Names = None, space: Names = None
    ) -> Figure:
        """Draw the residuals behind `check`.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        groups : str or sequence of str, optional
            Columns whose levels may hold alike rows, beside the model's own groupings.
        time : str or sequence of str, optional
            Columns of times.
        space : pair of str, optional
            The columns of coordinates. Each of the three is by default guessed from names such as
            ``site``, ``year`` and ``east``; an empty list turns that off.

        Returns
        -------
        matplotlib.figure.Figure
            A row for each response: its residuals against normal quantiles and its predictor, and
            the two checks that came nearest to a flag, or got one.
        """
        from bayes_psem.figures import canvas, checks

        return canvas.finish(checks.check_figure(self._checks(groups, time, space)), path)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its model and data, to one file.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        See Also
        --------
        bayes_psem.load : Read it back.
        """
        from bayes_psem.storage.saving import save

        save(self._fitted, path)

    def _check_figures(self) -> dict[str, Figure]:
        return {"Residuals": self.plot_checks()}

    def report(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write one HTML file: verdict, diagram, tables, checks, model text and versions.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.
        """
        self._write_report(path, self.summary(**options))

    def _write_report(self, path: str | os.PathLike[str], summary: Summary) -> None:
        from bayes_psem.figures import canvas
        from bayes_psem.report.page import page

        images = canvas.as_svg({"Path diagram": self.plot(), **self._check_figures()})
        text = self._fitted.model.described()
        write_whole(path, page(summary.sections, images, text).encode())

    def export(
        self,
        folder: str | os.PathLike[str],
        *,
        labels: Mapping[str, str] | None = None,
        diagram: Mapping[str, Any] | None = None,
        effects: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> list[Path]:
        """Write tables, figures and a paragraph of methods for a manuscript.

        The tables are in ``tables.docx`` and ``tables.tex``, and each in a ``.csv`` of its own.
        Numbers are rounded to the second digit of their standard error. Only files of these names
        are replaced, and none until all are ready.

        Parameters
        ----------
        folder : str or path-like
            Where to write. It is made if need be.
        labels : mapping, optional
            Other names for variables, in the tables, the methods and the diagram.
        diagram : mapping, optional
            Keywords of `plot`, as in ``{"width": "single", "fade": "uncertain"}``.
        effects : mapping, optional
            Keywords of `effects`, as in ``{"outcome": "rich", "standardize": True}``.
        **options
            The keywords of `Model.msep`, such as ``test="lrt"`` or ``direction="conserve"``.

        Returns
        -------
        list of pathlib.Path
            The files.
        """
        from bayes_psem.fronts.exporting import export

        return export(self._fitted, folder, TestOptions.read(options), labels, diagram, effects)
