"""The methods of a `Result` that answer a question: effects, means, hypotheses and predictions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_psem import progress
from bayes_psem.fronts.sensitivity import Sensitivity
from bayes_psem.inference.fitted import Fitted
from bayes_psem.questions import hypotheses, means
from bayes_psem.questions.confounding import confounding
from bayes_psem.seeds import Seed
from bayes_psem.tables import effects
from bayes_psem.tables.coefficients import Standardize

if TYPE_CHECKING:
    pass


@progress.calls
class Questions:
    """Functions of a result's parameters, with their uncertainty."""

    _fitted: Fitted

    def effects(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        through: str | Sequence[str] | None = None,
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
        through : str or sequence of str, optional
            Mediators. ``indirect`` is then the part that passes any of them, and the new column
            ``other`` is the rest of the indirect effect.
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
            self._fitted, cause, outcome, standardize, values, at, level, horizon, through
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

    def hypothesis(
        self, text: str | Sequence[str], *, standardize: Standardize = "none", level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate and test arithmetic of the parameters, such as one path less another.

        Parameters
        ----------
        text : str or sequence of str
            Labels in backticks, with numbers, ``+ - * / ^``, brackets, ``abs``, ``exp``, ``log``
            and ``sqrt``. It is tested against 0, or against what follows ``=``, ``<`` or ``>``; the
            last two are one-sided. A group follows its label in square brackets.
        standardize : str or mapping, default "none"
            As in `coefs`. Use ``"scale"`` to compare slopes on causes with different units.
        level : float, default 0.95
            The coverage of the intervals, which are always two-sided.

        Returns
        -------
        pandas.DataFrame
            A row for each hypothesis, with the left side less the right as ``estimate``, and its
            ``se``, ``p``, ``lower``, ``upper`` and ``note``. A fit adds ``df`` and the
            ``p_adjusted`` for few rows or sites. A posterior's ``p`` is twice the probability of
            the less likely sign, or if one-sided the probability that the statement is false.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5], "y": [0, 1, 3, 1, 9, 4]}
        >>> fit = bp.Model("m ~ x; y ~ m", data).fit()
        >>> fit.hypothesis("`y ~ m` - `m ~ x`")["estimate"].round(2).tolist()
        [0.5]
        """
        return hypotheses.hypothesis(self._fitted, text, standardize, level)

    def means(
        self,
        y: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate a response's mean at each level of a factor, on the response's own scale.

        Each is the average prediction over the fitted rows, with the factor set and the other
        parents as observed. Random effects are averaged over.

        Parameters
        ----------
        y : str
            A variable that has an equation.
        by : str or sequence of str, optional
            Its causes, or the model's group. The default is its only factor.
        at : mapping, optional
            Values of other causes, each of which gets its own rows; or the values of `by` to use.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            By level, in order, the columns of `hypothesis`. Means that share one of their
            ``letters`` do not differ clearly by Tukey's test.

        See Also
        --------
        contrasts : Their differences.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"soil": ["clay", "loam", "sand"] * 3, "y": [4, 5, 9, 3, 6, 8, 5, 4, 10]}
        >>> bp.Model("y ~ soil", data).fit().means("y")["letters"].to_dict()
        {'clay': 'a', 'loam': 'a', 'sand': 'b'}
        """
        return means.means(self._fitted, y, by, at, level)

    def contrasts(
        self,
        y: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        adjust: str = "tukey",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Test the difference between each two of `means`.

        Parameters
        ----------
        y, by, at
            As in `means`.
        adjust : {"tukey", "bonferroni", "none"}, default "tukey"
            How p-values and intervals allow for the number of pairs, within each group and each
            setting of `at`.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each later level less each earlier one, with the columns of `hypothesis`.
        """
        return means.contrasts(self._fitted, y, by, at, adjust, level)

    def sensitivity(self, label: str | tuple[Any, str], *, level: float = 0.95) -> Sensitivity:
        """Find how strong an unmeasured cause would have to be to explain a path away.

        Parameters
        ----------
        label : str or tuple
            A slope, such as ``"rich ~ cover"``, or a group's level and a slope.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Sensitivity
            With the ``robustness_value``, a ``table`` of the estimate at each strength, and
            ``plot()``.

        Examples
        --------
        >>> import bayes_psem as bp
        >>> data = {"x": [1, 2, 3, 4, 5, 6], "m": [2, 1, 4, 3, 7, 5]}
        >>> round(bp.Model("m ~ x", data).fit().sensitivity("m ~ x").robustness_value, 2)
        0.7
        """
        return Sensitivity(confounding(self._fitted, label, level))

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
