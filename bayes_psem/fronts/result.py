"""`Result`: all that `Fit` and `Posterior` share."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem.assess.checks.run import Checks
from bayes_psem.assess.checks.study import Names
from bayes_psem.errors import SpecError
from bayes_psem.files import write_whole
from bayes_psem.inference.fitted import Fitted
from bayes_psem.report.document import Summary
from bayes_psem.seeds import Seed
from bayes_psem.tables import coefficients, effects, measurement, residuals
from bayes_psem.tables.checks import check_table
from bayes_psem.tables.coefficients import Standardize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target
    from bayes_psem.fronts.model import Model


class Result(ABC):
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

    @property
    def n_obs(self) -> float:
        """The number of rows used, weights counted; the largest, if the districts differ."""
        return self._fitted.n_obs

    def coefs(self, standardize: Standardize = "scale", level: float = 0.95) -> pd.DataFrame:
        """Tabulate the path coefficients and intercepts.

        Parameters
        ----------
        standardize : str or mapping, default "scale"
            ``"scale"`` (by standard deviations), ``"range"``, a mapping of variables to relevant
            (lowest, highest) ranges, ``"latent-linear"``, ``"menard"`` or ``"none"``. Only slopes
            on numeric terms are standardised.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``lower`` and ``upper``; the same standardised, as
            ``std_estimate``, ``std_lower`` and ``std_upper``, with their ``std_method``; and a
            ``note``, which says why if an estimate is NaN or infinite. A fit adds ``se``, ``df``
            and the classical ``p``, with the ``p_adjusted`` and ``df_adjusted`` that hold with few
            rows or sites. A posterior adds ``sd``, ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        See Also
        --------
        parameters : Also the dispersions, variances and correlations.
        term_tests : One test for all of a term's coefficients.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> print(round(fit.coefs().loc["m ~ x", "estimate"], 2))
        0.91
        """
        return coefficients.coefs(self._fitted, standardize, level)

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
            groups, with ``statistic``, ``df``, ``df_residual``, ``p``, ``p_adjusted``,
            ``df_adjusted``, ``test`` and ``note``. A term with nothing left to test has 0 df and no
            ``p``. For a bootstrap or a posterior, ``p`` is the share of draws that lie farther out
            than 0 does.

        See Also
        --------
        coefs : Each coefficient on its own.
        """
        return coefficients.joint_tests(self._fitted, by)

    def _checks(self, *where: Names) -> Checks:
        return (
            self._fitted.checks if all(own is None for own in where) else self._fitted.check(*where)
        )

    def check(
        self, *, groups: Names = None, time: Names = None, space: Names = None
    ) -> pd.DataFrame:
        """Check each equation's assumptions, and say what would mend it.

        The checks are of dispersion, zeros, tails, skew, each path's shape, unequal spread,
        collinearity, influential rows and groups, and dependence left in groups, time and space.
        At most one true model in ten gets any flag.

        Parameters
        ----------
        groups : str or sequence of str, optional
            Columns whose levels may hold alike rows, beside the model's own groupings.
        time : str or sequence of str, optional
            Columns of times.
        space : pair of str, optional
            The columns of coordinates. Each of the three is by default guessed from names such as
            ``site``, ``year`` and ``east``; an empty list turns that off.

        Returns
        -------
        pandas.DataFrame
            A row for each ``check`` and ``where`` it was made, with the ``value`` that it found,
            ``p``, the ``p_adjusted`` for the number of checks, and whether it is ``flagged``. A
            flagged one has ``advice``, and a ``fix`` for `Model.update` if text can mend it.

        See Also
        --------
        plot_checks : The residuals behind them.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": range(12), "y": [1, 30, 2, 9, 55, 4, 1, 21, 70, 6, 2, 33]}
        >>> checks = bp.Model("y ~ x; y: poisson", data).fit().check()
        >>> checks.loc[checks["flagged"], ["check", "fix"]]
                check                   fix
        0  dispersion  y: negative_binomial
        """
        return check_table(self._checks(groups, time, space))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every top-level parameter, on its own scale.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``se``, ``lower``, ``upper``, the parameter's ``kind``, whether
            it is ``free``, and a ``note``. A posterior has ``sd`` in place of ``se``, and adds
            ``ess_bulk``, ``ess_tail`` and ``r_hat``.
        """
        return coefficients.parameters(self._fitted, level)

    def dependence(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the dependent errors.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each ``a ~~ b``, with its ``copula``, the copula's own parameter as
            ``estimate`` with its error and interval, and Kendall's ``tau``. In a vine, ``given``
            names the variables that the pair's copula is conditional on.
        """
        return coefficients.dependence(self._fitted, level)

    def thresholds(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each ordinal response's cuts.

        P(y <= a level) is the inverse link of its cut less the slopes' sum.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each cut (``y: low | high``), with ``estimate``, ``se``, ``lower`` and
            ``upper``.
        """
        return coefficients.thresholds(self._fitted, level)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Predict the effect of each level of each grouping factor.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``response``, ``label``, ``factor``, ``level``, ``estimate``, ``lower`` and ``upper``.
            A fit gives the conditional mode, with its standard deviation given the parameters as
            ``se``. A posterior gives the mean and ``sd``.
        """
        return coefficients.random_effects(self._fitted, level)

    def r2(self) -> pd.DataFrame:
        """Tabulate the share of each response's variation that is explained.

        Returns
        -------
        pandas.DataFrame
            By response: ``r2`` (marginal), ``r2_conditional`` (with the random effects) and
            ``method``. A posterior gives the Bayesian R², with its 95% interval as ``lower`` and
            ``upper``.
        """
        return coefficients.r2(self._fitted)

    def effects(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        standardize: bool = False,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate direct, indirect and total effects, on each outcome's own scale.

        An effect is the average slope per unit of a numeric cause, or a contrast with the reference
        level of a factor or binary cause. Dates and durations count in days, but `values` and `at`
        take them as dates and durations.

        Parameters
        ----------
        cause, outcome : str, optional
            Keep only this cause, or this outcome. By default, every pair that arrows connect.
        standardize : bool, default False
            Whether to count in standard deviations.
        values : sequence, optional
            Two values of the cause to contrast.
        at : mapping, optional
            Values of moderators, as in ``{"soil": ["clay", "sand"]}``. Each gets its own rows.
        horizon : int, optional
            In a model with lags, follow a one-time change of the cause for this many steps. There
            is then a row for each ``step`` from 0 on, and the outcome may be the cause itself.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``cause``, ``outcome``, ``contrast``, and ``direct``, ``indirect`` and ``total`` with
            their intervals. ``method`` says whether an effect is a product of coefficients.
            ``note`` says where mediators were held within their observed range, or a least-squares
            slope replaces the average one, so that a few extreme values do not make the effect.

        See Also
        --------
        routes : The effect along each chain of arrows.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> fit.effects("x", "y")["indirect"].round(2).tolist()
        [1.29]
        """
        return effects.effects(
            self._fitted, cause, outcome, standardize, values, at, level, horizon
        )

    def routes(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        standardize: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate the effect along each chain of arrows.

        Parameters
        ----------
        cause, outcome : str, optional
            Keep only this cause, or this outcome. By default, every pair that arrows connect.
        standardize : bool, default False
            Whether to count in standard deviations.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``cause``, ``outcome``, ``contrast``, ``route``, and the product of its coefficients as
            ``estimate``, with ``se``, ``lower`` and ``upper``. It is NaN unless the route is
            linear.
        """
        return effects.routes(self._fitted, cause, outcome, standardize, level)

    def predict(
        self,
        data: object = None,
        do: Mapping[str, Any] | None = None,
        *,
        kind: str = "forward",
        groups: str = "existing",
        interval: str = "mean",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict each modelled variable's expected value in each row.

        Parameters
        ----------
        data : data frame or path, optional
            Rows with the given variables; by default, those that were fitted.
        do : mapping, optional
            Values that variables are set to, whatever their causes.
        kind : {"forward", "conditional"}, default "forward"
            Whether to go through the whole graph, or to use each response's observed parents.
        groups : {"existing", "new"}, default "existing"
            ``"existing"`` uses the effects of levels that were fitted, and averages over any
            others. ``"new"`` averages over all, and needs no grouping columns.
        interval : {"mean", "observation"}, default "mean"
            Whether the interval is that of the mean, or of a new observation.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``y``, ``y_lower`` and ``y_upper`` for each modelled variable ``y``. Those of a date are
            dates, those of a duration are durations, and those of an ordinal response are on the
            scale of its scores.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> fit.predict({"x": [3.5]})["y"].round(1).tolist()
        [3.0]
        """
        return effects.predict(self._fitted, data, do, kind, groups, interval, level)

    def simulate(
        self,
        data: object = None,
        do: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
        *,
        groups: str = "new",
    ) -> pd.DataFrame:
        """Draw each modelled variable anew, at the estimates or at one posterior draw.

        Parameters
        ----------
        data : data frame or path, optional
            Rows with the given variables; by default, those that were fitted.
        do : mapping, optional
            Values that variables are set to, whatever their causes.
        random_seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        groups : {"new", "existing"}, default "new"
            Whether to draw other random effects, or to keep those of the fitted levels.

        Returns
        -------
        pandas.DataFrame
            The rows, with the modelled variables replaced. With lags, the rows that start each
            series keep their observed values.
        """
        return effects.simulate(self._fitted, data, do, random_seed, groups)

    def held_out(self, data: object) -> pd.DataFrame:
        """Score how well each response is predicted in other rows, given its observed parents.

        Parameters
        ----------
        data : data frame or path
            Rows that were not fitted, with all the model's variables.

        Returns
        -------
        pandas.DataFrame
            By response: the summed ``log_density``, the ``bias``, ``rmse`` and ``r2`` of the
            predicted mean, and the share of rows that their 95% prediction interval covers.
        """
        return effects.held_out_scores(self._fitted, data)

    def residuals(self, kind: str = "quantile", random_seed: Seed = 0) -> pd.DataFrame:
        """Compute each response's residuals, given the random effects.

        Parameters
        ----------
        kind : {"quantile", "response", "pearson"}, default "quantile"
            Quantile residuals are standard normal if the family is right. The others are on the
            scale that the equation writes.
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of discrete responses, which are randomised.

        Returns
        -------
        pandas.DataFrame
            Rows by responses, with the data's own index. A site's residual is in its first row.
        """
        return residuals.by_response(self._fitted, kind, random_seed)

    def partial_residuals(self, label: str | tuple[Any, str]) -> pd.DataFrame:
        """Compute a term and its response, each less the equation's other terms.

        For an ordinary Gaussian equation, the slope of one on the other is the term's coefficient.

        Parameters
        ----------
        label : str or tuple
            A slope, such as ``"rich ~ cover"``, or a group's level and a slope.

        Returns
        -------
        pandas.DataFrame
            The term as ``x``, and the response as ``y`` on the link's scale.
        """
        return residuals.partial_residuals(self._fitted, label)

    def partial_correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Correlate each slope's partial residuals, and each ``~~``'s Pearson residuals.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: ``estimate``, ``lower`` and ``upper``. The intervals are Fisher's, which take
            the rows as independent.
        """
        return residuals.partial_correlations(self._fitted, level)

    def scores(self) -> pd.DataFrame:
        """Estimate each row's latents, composites and true values.

        Scores lie nearer to their mean than the values themselves do. So use them to look at rows,
        and test any path in the model itself.

        Returns
        -------
        pandas.DataFrame
            Indexed as the data are. Each variable has a column for its mean given the row, and one
            ending in ``_se`` for its standard deviation. A fit's takes the parameters as known.
        """
        return measurement.scores(self._fitted)

    def reliability(self) -> pd.DataFrame:
        """Say how well each latent is measured.

        Returns
        -------
        pandas.DataFrame
            By latent, and by variable with a known error:

            - ``omega``: the share of the variance of its indicators' sum that is due to it.
            - ``omega_std``: the same once each indicator is standardised, and reversed if its
              loading is negative. Use this if their units differ.
            - ``scores``: the share of its variance that `scores` recovers.
            - ``indicators``, ``method``: their number, and whether some count on a link's scale.
        """
        return measurement.reliability(self._fitted)

    def plot(
        self,
        path: Target = None,
        *,
        labels: Mapping[str, str] | None = None,
        positions: Mapping[str, tuple[float, float]] | None = None,
        hide: float | str = 0.0,
        shade: bool = False,
        standardize: Standardize = "scale",
        indicators: bool = True,
    ) -> Figure:
        """Draw the path diagram.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.
        labels : mapping, optional
            Other names for variables.
        positions : mapping, optional
            Where to put some variables' centres, as (x, y) in inches.
        hide : float or "uncertain", default 0
            Leave out paths weaker than this, or those that may be 0.
        shade : bool, default False
            Whether to tint each district of several variables.
        standardize : str or mapping, default "scale"
            As in `coefs`.
        indicators : bool, default True
            Whether to show the latents' indicators. One with a path of its own always is.

        Returns
        -------
        matplotlib.figure.Figure
            The diagram, with a panel for each group.
        """
        from bayes_psem.figures import canvas, paths

        figure = paths.result_figure(
            self._fitted, labels, positions, hide, shade, standardize, indicators
        )
        return canvas.finish(figure, path)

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
