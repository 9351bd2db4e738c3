"""Rows of estimates, standard errors and intervals from an optimum.

The covariance of `theta` is `root @ root.T`. A coefficient's interval is estimate ± t se, with t
on its own degrees of freedom. Any other parameter's is g⁻¹(g(estimate) ± z se g'(estimate)), for a
g that makes its range unbounded, and its se is by the delta method.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayes_psem.assess.joint.term_tests import best_determined
from bayes_psem.draws import Draws
from bayes_psem.inference.rows import Row, dependences, tails
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.numerics.tails import log_p_f


def point(optimum: Optimum) -> Draws:
    """The estimates as a single draw."""
    return Draws(optimum.district, optimum.theta[None], [e[None] for e in optimum.effects])


def bent_curves(draws: Draws) -> list[str]:
    """The responses whose `nl()` is far from linear over mirrored draws."""
    district, half, found = draws.district, len(draws) // 2, []
    for margin, observed in zip(district.margins, district.observed, strict=True):
        if margin.curve:
            first = draws.theta[: min(half, 50)]
            centre = (first[0] + draws.theta[half]) / 2
            with np.errstate(all="ignore"):
                ahead, here, behind = (
                    margin.predictor(district.etas(theta), observed.variables)
                    for theta in (first, centre, 2 * centre - first)
                )
                if not np.mean((ahead + behind - 2 * here) ** 2) < 0.25 * np.mean(
                    (ahead - behind) ** 2
                ):
                    found.append(margin.node)
    return found


def parameter_rows(optimum: Optimum, level: float) -> list[Row]:
    """One row for each entry of `theta`. Intervals are formed where the range is unbounded."""
    district, rows = optimum.district, []
    values, errors = district.natural(optimum.theta), optimum.errors
    estimated = optimum.ends == 0
    for i, (parameter, value, se) in enumerate(
        zip(district.parameters, values, errors, strict=True)
    ):
        row = {name: getattr(parameter, name) for name in ("label", "group", "kind", "owner")}
        row |= {"estimate": value, "free": bool(district.source[i] >= 0)}
        z = special.ndtri(tails(level))
        if not row["free"] or not estimated[i]:
            row |= {"se": 0.0, "lower": value, "upper": value}
        elif parameter.is_coefficient:
            df = optimum.degrees_of_freedom(np.array([i]), np.ones(1))
            t = z if np.isinf(df) else special.stdtrit(df, tails(level))
            p = 2 * special.stdtr(min(df, 1e15), -abs(value) / se)
            lower, upper = value + t * se
            row |= {"se": se, "df": df, "p": p, "lower": lower, "upper": upper}
        elif np.isfinite(se):
            with np.errstate(all="ignore"):
                if parameter.link.name == "fold":
                    ends = value * np.exp(z * se / value)
                elif parameter.link.name == "share":
                    ends = special.expit(special.logit(value) + z * se / (value * (1 - value)))
                elif parameter.link.name == "angle":
                    ends = np.tanh(np.arctanh(value) + z * se / (1 - value**2))
                else:
                    ends = parameter.link.inverse(
                        optimum.theta[i] + z * np.linalg.norm(optimum.root[i])
                    )
            row |= {"se": se, "lower": ends[0], "upper": ends[1]}
        rows.append(row)
    return rows


def with_adjusted(small: Optimum, rows: list[Row]) -> list[Row]:
    """`parameter_rows`, with each coefficient's test in the optimum for a small sample."""
    found = []
    for i, row in enumerate(rows):
        df, p = np.nan, row.get("p", np.nan)
        if row.get("se", 0) > 0 and np.isfinite(p):
            df = small.degrees_of_freedom(np.array([i]), np.ones(1))
            p = 2 * special.stdtr(
                min(df, 1e15), -abs(small.theta[i]) / np.linalg.norm(small.root[i])
            )
        found.append(row | {"p_adjusted": p, "df_adjusted": df})
    return found


def smooth_rows(optimum: Optimum) -> Iterator[Row]:
    """Each smooth's effective df, and a Wald test of its best determined part (after Wood 2013)."""
    district = optimum.district
    for key, smooth in {(s.label, s.group): s for s in district.smooths}.items():
        curved = [i for s in district.smooths if (s.label, s.group) == key for i in s.index]
        index = np.array([*smooth.lines, *curved])
        free = index[district.source[index] >= 0]
        first = district.representative[district.source[free]]
        edf = len(first) - float(np.asarray(optimum.shrunk)[first].sum())
        rank = int(np.clip(np.ceil(edf - 0.05), 1, len(free)))
        z = best_determined(optimum.root[free], np.isin(free, curved))[:rank] @ optimum.theta[free]
        p = np.exp(log_p_f(np.mean(z**2), rank, optimum.df_residual))
        row = {"label": smooth.label, "group": smooth.group}
        yield row | {"k": len(index) + 1, "edf": edf, "p": p}


def _df_share(optimum: Optimum, row: Row) -> float:
    """Fisher's z for a partial correlation has n - p - 2 in place of n, for p coefficients."""
    district, group = optimum.district, row["group"]
    own = [p for p in district.parameters if p.is_coefficient and p.group in (None, group)]
    count = max(sum(p.owner == node for p in own) for node in (row["a"], row["b"]))
    n = district.rows.total(district.rows.inside(group))
    return max(n - count - 2, 1) / n


def dependence_rows(optimum: Optimum, parameters: list[Row]) -> list[Row]:
    """Each `~~`, from the rows of all parameters, with Wald's test of independence."""
    rows = []
    for found in dependences(optimum.district):
        own, family = parameters[found.index], found.copula.family
        row = found.row | own | {"tau": found.copula.sign * float(family.tau(own["estimate"]))}
        shrink = np.array([1.0, _df_share(optimum, row)]) ** 0.5
        if own.get("se", 0) > 0 and family.one_sided:
            z = (family.independence - own["estimate"]) / own["se"]
            row["p"], row["p_adjusted"] = special.ndtr(z * shrink)
        elif own.get("se", 0) > 0:
            z = optimum.theta[found.index] / np.linalg.norm(optimum.root[found.index])
            row["p"], row["p_adjusted"] = 2 * special.ndtr(-abs(z) * shrink)
        rows.append(row)
    return rows
