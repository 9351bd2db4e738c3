"""Models ranked by information criteria, or by LOO or WAIC.

A model whose criterion lies `delta` above the best has a weight in proportion to exp(-delta / 2).
An elpd is on half that scale, so its difference is doubled.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem.assess.goodness.comparable import check_comparable, recorded
from bayes_psem.assess.goodness.nesting import is_nested, tests_a_variance
from bayes_psem.compiler.integration import is_approximated
from bayes_psem.errors import DataError, SpecError, choose, listed, warn
from bayes_psem.inference.fitted import Fitted
from bayes_psem.inference.goodness import both_tests
from bayes_psem.inference.optima import Optima, find_optima
from bayes_psem.inference.prepared import PreparedModel

if TYPE_CHECKING:
    from bayes_psem.inference.posterior_draws import PosteriorDraws


def are_fits(results: Mapping[str, Fitted]) -> bool:
    """Whether all are fits, or else all posteriors. Any that cannot be compared are refused."""
    kinds = {isinstance(result, Optima) for result in results.values()}
    if len(kinds) > 1:
        raise SpecError("AIC and LOO are on different scales. Compare fits, or posteriors.")
    check_comparable({name: result.model.districts for name, result in results.items()})
    return kinds.pop()


def ranking(results: Mapping[str, Any], criterion: str | None = None) -> pd.DataFrame:
    """The table of `compare`, for results that are all `Optima` or all `PosteriorDraws`."""
    fits, notes = are_fits(results), _equivalents(results)
    if fits:
        table = _fits(
            results, choose("criterion", criterion or "aicc", ("aic", "aicc", "bic")), notes
        )
    else:
        table = _posteriors(
            results, choose("criterion", criterion or "loo", ("loo", "waic")), notes
        )
    table["note"] = [" ".join(notes[name]) for name in table.index]
    return table.rename_axis("model")


def ladder(model: PreparedModel) -> pd.DataFrame:
    """The groups made to share one more kind of parameter at each step."""
    if model.options.group is None:
        raise SpecError("A ladder of constraints needs groups. Name their column with group=.")
    kinds = ("loadings", "slopes", "intercepts", "dispersions", "random", "dependence")
    steps: dict[str, tuple[str, ...]] = {
        "graph": (),
        "loadings": kinds[:1],
        "slopes": kinds[:2],
        "intercepts": kinds[:3],
    }
    steps["variances"] = kinds
    if not any(equation.indicators for equation in model.problem.first.equations):
        del steps["loadings"]
    fits = {name: find_optima(model.updated(group_equal=equal)) for name, equal in steps.items()}
    return ranking(fits).loc[list(steps)]


def _equivalents(results: Mapping[str, Fitted]) -> dict[str, list[str]]:
    notes: dict[str, list[str]] = {name: [] for name in results}
    for pair in combinations(results, 2):
        one, two = (results[name].model.graphs for name in pair)
        edges = [
            [(set(g.directed), set(map(frozenset, g.bidirected))) for g in graphs.values()]
            for graphs in (one, two)
        ]
        differ = one.keys() == two.keys() and edges[0] != edges[1]
        if differ and all(one[group].markov_equivalent(two[group]) for group in one):
            for name, other in (pair, pair[::-1]):
                notes[name].append(
                    f"Markov equivalent to '{other}': no test of independence can tell them apart."
                )
    return notes


def akaike_weights(scores: pd.Series) -> pd.Series:
    """From a criterion on the scale of AIC."""
    if np.isinf(scores).all():
        raise DataError("AICc is infinite for every model: there are too few rows to rank them.")
    relative = np.exp((scores.min() - scores) / 2)
    return relative / relative.sum()


def on_one_footing(fits: Mapping[str, Optima], notes: dict[str, list[str]]) -> dict[str, Optima]:
    """The fits, refitted where their likelihoods were of different kinds. It adds to `notes`."""
    fits = dict(fits)
    points = {node: k for one in fits.values() for node, k in one.problem.points.items()}
    for name, one in fits.items():
        method = "ml" if one.asked == "reml" else one.asked
        if one.asked == "reml":
            warn(f"'{name}' was refitted by ML, since REML cannot compare fixed terms.")
        mixed = (o.district for o in one.optima if is_approximated(o.district))
        rough = [node for d in mixed if d.points == 1 for node in d.nodes if node in points]
        if rough:
            notes.setdefault(name, []).append(
                f"Refitted without Laplace's method for {listed(rough)}, as another model was."
            )
        if rough or method != one.asked:
            one = fits[name] = find_optima(
                one.model, method, points={**points, **one.problem.points}
            )
        if one.method != "ml":
            notes.setdefault(name, []).append(
                f"Its likelihood is at the {one.method.upper()} estimate."
            )
    return fits


def _fits(fits: Mapping[str, Optima], criterion: str, notes: dict[str, list[str]]) -> pd.DataFrame:
    rows: dict[str, dict[str, Any]] = {}
    fits = on_one_footing(fits, notes)
    for name, one in fits.items():
        tests = both_tests(one)
        rows[name] = {
            key: getattr(one, key) for key in ("loglik", "n_params", "aic", "aicc", "bic")
        }
        rows[name] |= {"delta": np.nan, "weight": np.nan, "msep_p": tests.msep.p_adjusted}
        for p in ("p", "p_adjusted"):
            rows[name][f"chi_square_{p}"] = getattr(tests.chi_square, p, np.nan)
        notes[name] += tests.notes
    for name in fits:
        rows[name] |= _likelihood_ratio(name, fits, notes[name])
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["weight"], table.attrs["criterion"] = akaike_weights(table[criterion]), criterion
    table["delta"] = table[criterion] - table[criterion].min()
    return table.sort_values("delta", kind="stable")


def _likelihood_ratio(name: str, fits: Mapping[str, Optima], notes: list[str]) -> dict[str, Any]:
    small = fits[name]
    districts = {key: one.model.districts for key, one in fits.items()}
    larger = [
        key
        for key, one in fits.items()
        if one.method == small.method == "ml"
        and one.n_params > small.n_params
        and is_nested(districts[name], districts[key])
    ]
    if not larger:
        return {"against": ""} | dict.fromkeys(("lrt", "lrt_df", "lrt_p"), np.nan)
    key = min(larger, key=lambda key: (fits[key].n_params, -fits[key].loglik))
    statistic = max(2 * (fits[key].loglik - small.loglik), 0)
    df = fits[key].n_params - small.n_params
    if tests_a_variance(districts[name], districts[key]):
        notes.append("Its test is of a variance at zero, so the p-value is too large.")
    return {"against": key, "lrt": statistic, "lrt_df": df, "lrt_p": special.chdtrc(df, statistic)}


def _units(result: Fitted) -> dict[str, tuple[bytes, bytes]]:
    """The rows and values of each response that LOO runs over."""
    own = recorded([draws.district for draws in result.central]).items()
    return {name: (seen.rows.tobytes(), seen.values.tobytes()) for name, seen in own}


def predictive_criteria(results: Mapping[str, PosteriorDraws], criterion: str) -> dict[str, Any]:
    """Each posterior's LOO or WAIC, with their warnings. They must run over the same rows."""
    found = {name: getattr(posterior, criterion) for name, posterior in results.items()}
    for note in (note for own in found.values() for note in own.notes):
        warn(note)
    first, *others = results
    for name in (name for name in others if _units(results[name]) != _units(results[first])):
        raise DataError(
            f"'{first}' and '{name}' have their rows in different places, so cannot be compared "
            "row by row. Give both the same data frame."
        )
    return found


def _posteriors(
    results: Mapping[str, PosteriorDraws], criterion: str, notes: dict[str, list[str]]
) -> pd.DataFrame:
    from bayes_psem.assess.prediction.criteria import standard_error

    found = predictive_criteria(results, criterion)
    best = max(found, key=lambda name: found[name].elpd)
    rows = {}
    for name, own in found.items():
        (first, counts), (second, _) = found[best].by_row(), own.by_row()
        delta, error = found[best].elpd - own.elpd, standard_error(first - second, counts)
        rows[name] = {"elpd": own.elpd, "se": own.se, "p": own.p}
        rows[name] |= {"delta": delta, "delta_se": error, "weight": np.nan}
        rows[name]["msep_p"] = results[name].model.msep().p_adjusted
        notes[name] += own.notes
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["weight"], table.attrs["criterion"] = akaike_weights(2 * table["delta"]), criterion
    return table.sort_values("delta", kind="stable")
