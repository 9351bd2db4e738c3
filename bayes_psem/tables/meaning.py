"""What a fitted model says of effects, new rows and its own residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.assess.prediction.held_out import held_out
from bayes_psem.compiler.labels import Labels
from bayes_psem.data.days import SavedRules
from bayes_psem.data.frames import own_frame
from bayes_psem.effects import prediction, residuals
from bayes_psem.effects.forward.noise import GROUPS, KINDS
from bayes_psem.effects.mediation import decomposition
from bayes_psem.errors import SpecError, choose, warn
from bayes_psem.seeds import read_seed, stream
from bayes_psem.tables import frames
from bayes_psem.tables.estimates import Estimates


class Meaning(Estimates):
    """The part of `Result` that works through the graph."""

    def effects(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        standardize: bool = False,
        values: Sequence[Any] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Direct, indirect and total effects on each outcome's own scale, with intervals.

        An effect is the average slope per unit of a numeric cause, or a contrast with the reference
        level of a factor or binary cause. `method` says whether it is a product of coefficients.
        Dates and durations count in days, but `values` and `at` take them as dates and durations.
        `note` says where mediators were held within their observed range, or a least-squares slope
        replaces the average one, so that a few extreme values do not make the effect.

        Args:
            standardize: Whether to count in standard deviations.
            values: Two values of the cause to contrast.
            at: Values of moderators, as in `{"soil": ["clay", "sand"]}`. Each gets its own rows.
        """
        rows = decomposition.effect_rows(
            self._evidence(level), cause, outcome, values, at, _flag(standardize)
        )
        columns = (
            *["at"] * bool(at),
            "cause",
            "outcome",
            "contrast",
            *decomposition.NUMBERS,
            "method",
        )
        columns += ("note",)
        return self._labelled(frames.frame(self._problem, list(rows), columns))

    def routes(
        self,
        cause: str | None = None,
        outcome: str | None = None,
        *,
        standardize: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each chain of arrows with its product of coefficients, which is NaN unless it is
        linear.
        """
        rows = decomposition.route_rows(self._evidence(level), cause, outcome, _flag(standardize))
        columns = ("cause", "outcome", "contrast", "route", "estimate", "se", "lower", "upper")
        return self._labelled(frames.frame(self._problem, list(rows), columns))

    def _rows(self, data: Any, do: Any) -> pd.DataFrame:
        frame = (
            self.model._frame.iloc[self._problem.table.rows] if data is None else own_frame(data)
        )
        return SavedRules.removed(prediction.intervened(self._problem, frame, do))

    def predict(
        self,
        data: Any = None,
        do: Mapping[str, Any] | None = None,
        *,
        kind: str = "forward",
        groups: str = "existing",
        interval: str = "mean",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each modelled variable's expected value in each row, as `y`, `y_lower` and `y_upper`.

        Those of a date are dates, those of a duration are durations, and those of an ordinal
        response are on the scale of its scores.

        Args:
            data: Rows with the given variables; by default, those that were fitted.
            do: Values that variables are set to, whatever their causes.
            kind: `"forward"` goes through the whole graph. `"conditional"` uses observed parents.
            groups: `"existing"` uses the effects of levels that were fitted, and averages over any
                others. `"new"` averages over all, and needs no grouping columns.
            interval: That of the `"mean"`, or of a new `"observation"`.
        """
        frame, forward = self._rows(data, do), choose("kind", kind, KINDS) == "forward"
        single = choose("interval", interval, ("mean", "observation")) == "observation"
        table = prediction.inputs(
            self._problem, frame, do or (), choose("groups", groups, GROUPS), forward, single
        )
        evidence = self._evidence(level, levels=groups == "existing")
        found, notes = prediction.predict(evidence, table, do or (), groups, forward, single)
        for node in self._problem.first.equation_of.keys() & table.days.keys() - {*(do or ())}:
            for name in (node, f"{node}_lower", f"{node}_upper"):
                found[name] = table.days[node].restore(found[name], name)
        result = self._labelled(pd.DataFrame(found, index=frame.index))
        for note in notes:
            warn(note)
        result.attrs |= {"notes": notes} if notes else {}
        return result

    def simulate(
        self,
        data: Any = None,
        do: Mapping[str, Any] | None = None,
        random_seed: Any = None,
        *,
        groups: str = "new",
    ) -> pd.DataFrame:
        """The data with each modelled variable drawn anew, at the estimates or at a posterior draw.

        The arguments are those of `predict`.
        """
        rng = stream(read_seed(random_seed), "simulate")
        chosen = rng.integers(len(self._central[0]), size=1)
        draw, frame = [draws.take(chosen) for draws in self._central], self._rows(data, do)
        groups, evidence = choose("groups", groups, GROUPS), self._evidence(0.95)
        return prediction.simulate(self._problem, draw, frame, do or (), groups, rng, evidence)

    def held_out(self, data: Any) -> pd.DataFrame:
        """How well each response is predicted in other rows, given its observed parents.

        The columns are the summed `log_density`, the `bias`, `rmse` and `r2` of the predicted mean,
        and the share of rows that their 95% prediction interval covers.
        """
        return self._labelled(held_out(self._evidence(0.95, levels=True), own_frame(data)))

    def residuals(self, kind: str = "quantile", random_seed: Any = 0) -> pd.DataFrame:
        """Rows by responses, given the random effects.

        `"quantile"` residuals are standard normal if the family is right, and are randomised for
        discrete ones. `"response"` and `"pearson"` are on the scale that the equation writes.
        """
        choose("kind", kind, ("quantile", "response", "pearson"))
        rng, found = stream(read_seed(random_seed), "residuals"), {}
        for node in self._problem.first.equation_of:
            point, margin = residuals.home_of(self._points, node)
            found[node] = pd.Series(
                residuals.residuals(point, margin, kind, rng), point.district.table.rows
            )
        table = pd.DataFrame(found)
        return table.set_axis(self.model._frame.index[table.index])

    def _added(self, label: Any) -> tuple[Any, ...]:
        labels = Labels(p for point in self._points for p in point.district.parameters)
        own = labels.find(label, "partial_residuals")
        point, margin = residuals.home_of(self._points, own[0].owner)
        index = [point.district.parameters.index(p) for p in own]
        if not (index := [i for i in index if self._estimated(point)[i]]):
            raise SpecError(f"'{own[0].label}' has no finite estimate, so no partial residuals.")
        if (
            own[0].kind != "slopes"
            or index[0] not in point.district.channels[margin.channels["mu"]].index
        ):
            raise SpecError(
                f"'{own[0].label}' is not a slope of a mean, so it has no partial residuals."
            )
        return residuals.added_variable(point, margin, index)

    def partial_residuals(self, label: Any) -> pd.DataFrame:
        """A term (`x`) and its response (`y`, on the link's scale), each less the other terms.

        For an ordinary Gaussian equation, the slope of one on the other is the term's coefficient.
        """
        rows, x, y = self._added(label)
        return pd.DataFrame({"x": x, "y": y}, index=self.model._frame.index[rows])

    def partial_correlations(self, level: float = 0.95) -> pd.DataFrame:
        """Of the partial residuals for each slope, and of the Pearson residuals for each `~~`.

        The intervals are Fisher's, which take the rows as independent.
        """
        rows, z = [], special.ndtri(frames.tails(level))
        for point in self._points:
            district, pairs = point.district, {}
            for margin in district.margins:
                for i in district.channels[margin.channels["mu"]].index:
                    if district.parameters[i].kind == "slopes" and self._estimated(point)[i]:
                        pairs[i] = residuals.added_variable(point, margin, [i])
            for found in frames.dependences(district):
                inside = district.rows.inside(found.row["group"])
                homes = (residuals.home_of([point], found.row[end]) for end in "ab")
                left = (residuals.residuals(*home, "pearson", stream(0))[inside] for home in homes)
                pairs[found.index] = (district.table.rows[inside], *left)  # type: ignore[assignment]
            for i, (used, x, y) in pairs.items():
                p, weights = district.parameters[i], district.rows.weights
                weights = weights[np.isin(district.table.rows, used)]
                (xx, xy), (_, yy) = np.cov(x, y, aweights=weights)
                held = sum(
                    (q.owner, q.group, q.kind) == (p.owner, p.group, "slopes")
                    for q in compress(district.parameters, ~district.aliased)
                )
                n = weights.sum() - held - 2
                r = xy / np.sqrt(xx * yy)
                lower, upper = np.tanh(np.arctanh(r) + z / np.sqrt(max(n, 1e-9)))
                rows.append(
                    {
                        "label": p.label,
                        "group": p.group,
                        "estimate": r,
                        "lower": lower,
                        "upper": upper,
                    }
                )
        return self._labelled(
            frames.frame(self._problem, rows, ("estimate", "lower", "upper"), "label")
        )


def _flag(standardize: Any) -> bool:
    if standardize not in (True, False, "scale", "none", None):
        raise SpecError(f"standardize is True or False here, not {standardize!r}.")
    return standardize in (True, "scale")
