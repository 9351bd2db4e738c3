"""`Sensitivity`: what `Result.sensitivity` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bayes_psem.questions.confounding import Confounding, correlation_of
from bayes_psem.report.document import Grid, Section, Summary, decimals, number
from bayes_psem.report.summaries import Formats, grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayes_psem.figures.canvas import Target


class Sensitivity:
    """How strong an unmeasured cause would have to be to explain a path away.

    Its *strength* is the share that it explains of the variance left in the path's cause, and
    likewise of that left in its outcome. Printing this gives the finding in words.

    Attributes
    ----------
    label : str
        The path.
    robustness_value : float
        The strength that takes the estimate to 0.
    robustness_value_interval : float
        The strength at which the interval first holds 0.
    correlation : float
        How closely a cause of the robustness value would correlate the two errors.
    table : pandas.DataFrame
        The ``estimate``, ``se``, ``lower`` and ``upper`` at each ``strength`` and ``correlation``.
    benchmarks : pandas.DataFrame
        For a cause as strong as each other term of a Gaussian equation: the ``cause_share`` and
        ``outcome_share`` that it would explain, and the ``estimate`` that would be left.
    method : str
        How these were found.
    """

    def __init__(self, found: Confounding) -> None:
        self._found, self.label, self.method = found, found.label, found.method
        self.robustness_value = found.robustness_value
        self.robustness_value_interval = found.robustness_value_interval
        self.correlation = float(correlation_of(found.robustness_value))
        self.table, self.benchmarks = found.table.copy(), found.benchmarks.copy()

    def plot(self, path: Target = None) -> Figure:
        """Draw the estimate against the unmeasured cause's strength.

        Parameters
        ----------
        path : str or path-like, optional
            A file to save the figure to, ending in ``.png``, ``.svg`` or ``.pdf``.

        Returns
        -------
        matplotlib.figure.Figure
            The estimate with its band; for a Gaussian path, also its contours over both shares.
        """
        from bayes_psem.figures import canvas, sensitivity

        return canvas.finish(sensitivity.sensitivity_figure(self._found), path)

    def _summary(self) -> Summary:
        interval, clear = f"{100 * self._found.level:g}% interval", self.robustness_value_interval
        over = "over " * self.method.endswith("lower bound")
        finding = (
            f"The estimate is {number(self.table['estimate'].iloc[0])}. To take it to 0, an "
            f"unmeasured cause would have to explain {over}{self.robustness_value:.1%} of the "
            "variance left in both the cause and the outcome. "
            + (
                f"At {clear:.1%}, its {interval} would hold 0."
                if clear
                else f"Its {interval} holds 0 already."
            )
        )
        formats: Formats = {
            "cause_share": ("of the cause", decimals),
            "outcome_share": ("of the outcome", decimals),
            "estimate": ("estimate left", number),
        }
        blocks: list[str | Grid] = [
            finding,
            *grid(self.benchmarks, formats, "if as strong as"),
            f"Method: {self.method}.",
        ]
        return Summary.of([Section(f"Sensitivity of {self.label}", blocks)])

    def __repr__(self) -> str:
        return str(self._summary())
