"""Coefficients, effects and predictions, averaged over candidate models."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_psem.effects.mediation.decomposition import read_at
from bayes_psem.effects.scenarios import read_do
from bayes_psem.errors import DataError, SpecError, choose, listed, suggest, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.numerics import Array
from bayes_psem.questions.mixtures import mixed, mixed_p, mixed_se, stacking_weights
from bayes_psem.tables import coefficients, comparison, effects
from bayes_psem.tables.coefficients import Standardize

_KEYS = ("group", "at", "cause", "outcome", "contrast", "step")


def _weighed(
    results: Mapping[str, Any], criterion: str | None
) -> tuple[dict[str, Any], pd.Series, str]:
    """The results on one footing, their weights, and the name of those."""
    if not comparison.are_fits(results):
        kind = choose("criterion", criterion or "loo", ("loo", "waic"))
        found = comparison.predictive_criteria(results, kind)
        rows = [own.by_row() for own in found.values()]
        elpd = np.array([elpd.reindex(rows[0][0].index) for elpd, _ in rows])
        weights = stacking_weights(elpd, rows[0][1].to_numpy())
        return dict(results), pd.Series(weights, list(results)), f"{kind.upper()} stacking"
    kind, notes = (
        choose("criterion", criterion or "aicc", ("aic", "aicc", "bic")),
        dict[str, list[str]](),
    )
    fits = comparison.on_one_footing(results, notes)
    for name, note in ((name, note) for name, own in notes.items() for note in own):
        warn(f"'{name}': {note}")
    scores = pd.Series({name: getattr(fit, kind) for name, fit in fits.items()})
    return fits, comparison.akaike_weights(scores), kind.upper().replace("CC", "Cc")


def _variables(fitted: Fitted) -> set[str]:
    names = {n for spec in fitted.problem.specs.values() for n in (*spec.nodes, *spec.covariates)}
    return names | {lag.variable for lag in fitted.problem.derived.lags.values()}


def _meaning(fitted: Fitted, label: str, owner: str) -> tuple[object, ...]:
    """What a coefficient depends on, besides the variables that it is adjusted for."""
    scale, curve = fitted.scales[owner], fitted.problem.first.equation_of[owner].formula.nonlinear
    factors = (name for name in fitted.references if f"{name}[" in label or f"{name})[" in label)
    references = {name: fitted.references[name].get(owner) for name in factors}
    return (
        scale.link,
        scale.fitted_as,
        scale.event,
        str(curve and curve.expr),
        sorted(references.items(), key=str),
    )


def _containing(fitted: Fitted, owner: str, label: str) -> frozenset[frozenset[str]]:
    """The interactions and powers that a label's term is part of."""
    districts = (point.district for point in fitted.points if owner in point.district.nodes)
    columns = {
        district.parameters[i].label: column
        for district in districts
        for channel in district.channels
        if channel.owner == owner
        for i, column in zip(channel.index, channel.columns, strict=True)
    }
    if label not in columns or not (
        own := {n for p in columns[label].pieces for n in p.expr.names}
    ):
        return frozenset()
    others = (c for c in columns.values() if own <= {n for p in c.pieces for n in p.expr.names})
    return frozenset(frozenset(c.term.split(":")) for c in others)


class Candidates:
    """Results of the same rows, with their `weights`. `used` holds those with any, most first."""

    def __init__(self, results: Mapping[str, Fitted], criterion: str | None) -> None:
        found, weights, self.method = _weighed(results, criterion)
        if len({fitted.problem.group for fitted in found.values()}) > 1:
            raise SpecError("Only models with the same groups can be averaged. See group_equal=.")
        self.weights = (
            weights.sort_values(ascending=False, kind="stable")
            .rename("weight")
            .rename_axis("model")
        )
        self.all: list[Fitted] = [found[name] for name in self.weights.index]
        self.used = [fitted for fitted, w in zip(self.all, self.weights, strict=True) if w > 1e-12]
        self.shares = self.weights.to_numpy()[: len(self.used)]

    def _known(self, option: str, names: Iterable[object]) -> None:
        known = sorted(set[str]().union(*map(_variables, self.all)))
        for name in (name for name in names if name is not None and name not in known):
            raise SpecError(
                f"{option}: no model has a variable '{name}'. {suggest(str(name), known)}"
            )

    def _aligned(
        self, tables: Sequence[pd.DataFrame]
    ) -> tuple[pd.Index, Array, Callable[[str], Array]]:
        """All rows, which used models have each, and a reader that gives 0 for the rest."""
        index = pd.concat(tables).index.unique()
        present = np.array([index.isin(table.index) for table in tables[: len(self.used)]])

        def column(name: str) -> Array:
            own = [table[name].reindex(index).to_numpy(float) for table in tables[: len(self.used)]]
            return np.where(present, own, 0.0)

        return index, present, column

    def _estimates(self, tables: Sequence[pd.DataFrame], level: float) -> pd.DataFrame:
        index, present, column = self._aligned(tables)
        ends, estimate = ("estimate", "lower", "upper"), column("estimate")
        found = dict(zip(ends, mixed(self.shares, map(column, ends), level), strict=True))
        spread = "sd" if self.all[0].AVERAGED else "se"
        table = pd.DataFrame(found, index)
        table.insert(1, spread, mixed_se(self.shares, estimate, column(spread)))
        for k, name in enumerate(n for n in ("p", "p_adjusted") if n in tables[0]):
            table.insert(2 + k, name, mixed_p(self.shares, estimate, column(name), present))
        if "std_estimate" in tables[0]:
            names = [f"std_{end}" for end in ends]
            values = mixed(self.shares, map(column, names), level)
            first = pd.concat(tables)[lambda own: ~own.index.duplicated()].reindex(index)
            for name, value in zip(names, values, strict=True):
                table[name] = np.where(first["std_estimate"].isna(), np.nan, value)
            table["std_method"] = first["std_method"]
        return table.assign(weight=self.shares @ present)

    def coefs(self, standardize: Standardize, level: float) -> pd.DataFrame:
        """Those that the models put on different scales are left missing."""
        tables = [coefficients.coefs(fitted, standardize, level) for fitted in self.all]
        table, notes = self._estimates(tables, level), []
        owners = {
            p.label: p.owner for f in self.all for d in f.points for p in d.district.parameters
        }
        for key, label in zip(table.index, table.index.get_level_values(-1), strict=True):
            having = [f for f, own in zip(self.used, tables, strict=False) if key in own.index]
            owner, note = owners[label], ""
            if len({repr(_meaning(fitted, label, owner)) for fitted in having}) > 1:
                table.loc[[key], table.columns.drop(["weight", "std_method"])] = np.nan
                note = "is on different scales in different models, so it has no average"
            elif not np.isfinite(table.loc[key, "estimate"]):
                note = "is infinite or not estimable in some model"
            elif len({_containing(fitted, owner, label) for fitted in having}) > 1:
                note = "is in an interaction or a curve in only some models, so its meaning differs"
            notes.append(note)
        for note in dict.fromkeys(filter(None, notes)):
            labels = dict.fromkeys(table.index.get_level_values(-1)[np.equal(notes, note)])
            warn(f"Each of {listed(labels)} {note}. effects() can still be averaged.")
        place = {node: k for k, node in enumerate(self.all[0].problem.first.equation_of)}
        order = [place.get(owners[label], len(place)) for label in table.index.get_level_values(-1)]
        groups = pd.factorize(table.index.get_level_values(0))[0] * (table.index.nlevels > 1)
        return table.assign(note=notes).iloc[np.lexsort([order, groups])]

    def dependence(self) -> list[dict[Any, Any]]:
        """The rows of each `~~`, with the correlations of Gaussian copulas averaged."""
        tables = []
        for table in map(coefficients.dependence, self.all):
            ends = np.sort(table[["a", "b"]].to_numpy(), axis=1)
            table = table.assign(a=ends[:, 0], b=ends[:, 1])
            tables.append(table.set_index([n for n in ("group", "a", "b", "copula") if n in table]))
        if not any(map(len, tables)):
            return []
        found, (_, _, column) = self._estimates(tables, 0.95), self._aligned(tables)
        found = found.assign(tau=self.shares @ column("tau"))
        return found.sort_values("weight", ascending=False).reset_index().to_dict("records")

    def _own_effects(
        self, fitted: Fitted, options: Mapping[str, Any], at: Mapping[str, Any], through: list[str]
    ) -> pd.DataFrame | None:
        known, parts = _variables(fitted), []
        if not {options["cause"], options["outcome"]} - {None} <= known:
            return None
        mediators = [name for name in through if name in known]
        for values in product(*(own if np.ndim(own) else [own] for own in at.values())):
            setting = dict(zip(at, values, strict=True))
            held = {name: [value] for name, value in setting.items() if name in known}
            table = effects.effects(fitted, at=held, through=mediators, **options)
            if through and not mediators:
                for end in ("", "_se", "_lower", "_upper"):
                    table[f"other{end}"], table[f"indirect{end}"] = table[f"indirect{end}"], 0.0
            label = ", ".join(f"{name} = {value}" for name, value in setting.items())
            parts.append(table.assign(at=label) if at else table)
        table = pd.concat(parts)
        return table.set_index([name for name in _KEYS if name in table])

    def effects(self, options: Mapping[str, Any], at: object, through: object) -> pd.DataFrame:
        """`options` are the other arguments of `tables.effects.effects`."""
        mediators, at = effects.read_through(through), read_at(at)
        self._known("effects", [options["cause"], options["outcome"], *at, *mediators])
        if mediators and not (options["cause"] and options["outcome"]):
            raise SpecError("An average through a mediator needs a cause and an outcome.")
        each = [self._own_effects(fitted, options, at, mediators) for fitted in self.all]
        if not (known := [table for table in each if table is not None]):
            raise SpecError("No model has both the cause and the outcome.")
        tables = [known[0].iloc[:0] if table is None else table for table in each]
        kinds = [
            t.reset_index().groupby("cause")["contrast"].agg(frozenset) for t in tables if len(t)
        ]
        counts = pd.concat(kinds).groupby(level=0).nunique() if kinds else pd.Series()
        if (counts > 1).any():
            raise SpecError(
                f"The models measure the effect of {listed(counts.index[counts > 1])} by different "
                "contrasts. Name it as the cause, and choose two of its values with values=."
            )
        (index, _, column), found = self._aligned(tables), dict[str, Array]()
        for part in (part for part in ("direct", "indirect", "total", "other") if part in known[0]):
            names = part, f"{part}_lower", f"{part}_upper"
            found |= dict(
                zip(names, mixed(self.shares, map(column, names), options["level"]), strict=True)
            )
            found[f"{part}_se"] = mixed_se(self.shares, column(part), column(f"{part}_se"))
        table = pd.DataFrame(found, index)[[name for name in known[0] if name in found]]
        said = [own["note"].reindex(index).fillna("") for own in tables[: len(self.used)]]
        notes = ["; ".join(dict.fromkeys(filter(None, own))) for own in zip(*said, strict=True)]
        return table.assign(weight=self.shares @ (column("total") != 0), note=notes).reset_index()

    def predict(self, data: object, do: object, level: float, **options: Any) -> pd.DataFrame:
        """Of what every model predicts. One that lacks a variable of `do` ignores it."""
        do = read_do(do)
        self._known("do", do)
        tables = [
            effects.predict(
                f, data, {k: v for k, v in do.items() if k in _variables(f)}, level=level, **options
            )
            for f in self.used
        ]
        first, found = tables[0], {}
        if not all(table.index.equals(first.index) for table in tables):
            raise DataError(
                "The models have their rows in different places. Give the rows as data=."
            )
        for name in (n for n in first if all(f"{n}_lower" in table for table in tables)):
            names = name, f"{name}_lower", f"{name}_upper"
            # Dates and durations are averaged as days from one of them.
            dated = first[name].dtype.kind in "mM"
            origin, unit = (first[name].min(), pd.Timedelta(days=1)) if dated else (0.0, 1.0)
            columns = (np.array([(t[n] - origin) / unit for t in tables], float) for n in names)
            for n, x in zip(names, mixed(self.shares, columns, level), strict=True):
                found[n] = origin + (pd.to_timedelta(x, "D") if dated else x)
        return pd.DataFrame(found).set_axis(first.index)
