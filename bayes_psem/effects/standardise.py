"""Factors that turn slopes b into standardised ones.

    scale   b sd(x) / sd(y)
    range   b range(x) / range(y)

Where y is not normal around its predictor eta, sd(y) (`response_sd`) is taken on the link's scale:

    latent-linear   sqrt(var(eta) + v), with v the link's `LATENT_VARIANCE`
    Menard          sd(eta) / |cor(y, mu)|, with mu the fitted mean

Both are from Grace et al. (2018). There range(y) is six such standard deviations, unless the user
gives a relevant range.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.data.pieces import Column
from bayes_psem.draws import Draws, row_covariance
from bayes_psem.errors import SpecError, choose, suggest
from bayes_psem.numerics import Array, Value

METHODS = ("scale", "range", "latent-linear", "menard", "none")

LATENT_VARIANCE = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
"""The error variance of the continuous variable that a binary link implies."""

Ranges = Mapping[str, tuple[float, float]]


def read_option(standardize: object, variables: list[str]) -> tuple[str, Ranges]:
    """The method, and any relevant ranges."""
    if not isinstance(standardize, Mapping):
        name = "none" if standardize is None else standardize
        if isinstance(name, str):
            name = name.lower().replace(".", "-")
            name = {"menard-oe": "menard", "latent_linear": "latent-linear"}.get(name, name)
        return choose("standardize", name, METHODS), {}
    ranges = {}
    for name, ends in standardize.items():
        if name not in variables:
            raise SpecError(f"standardize: no variable '{name}'. {suggest(str(name), variables)}")
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = np.nan
        if not -np.inf < low < high < np.inf:
            raise SpecError(f"standardize: the range of '{name}' must be (lowest, highest).")
        ranges[name] = low, high
    return "range", ranges


def _range(district: District, column: Column, inside: Array, ranges: Ranges) -> float:
    """A column's range, with each variable's values stretched over its relevant range."""
    values = {name: x[inside] for name, x in district.table.values.items()}
    for name in values.keys() & ranges.keys():
        (low, high), x = ranges[name], values[name]
        values[name] = low + (x - x.min()) / np.ptp(x) * (high - low)
    with np.errstate(all="ignore"):
        return float(np.ptp(column.evaluate(values)))


def response_sd(draws: Draws, margin: Margin, method: str, within: Value) -> tuple[Array, str]:
    """The response's standard deviation on the link's scale in each draw, and the method."""
    district, family = draws.district, margin.family
    y, trials, _ = draws.observed(margin)
    if margin.least_squares:
        y = family.observed_mean(y, None)
        return np.sqrt(row_covariance(district, y, y, within)) * np.ones(len(draws)), "scale"
    binary = family.binary or family.ordered or (family.has_trials and method == "latent-linear")
    latent = binary and method != "menard" and margin.link.name in LATENT_VARIANCE
    size = 1 if trials is None else np.maximum(trials, 1)
    found = []
    for chunk in draws.chunks():
        y, p = family.outcome(chunk.observed(margin).y) / size, chunk.params(margin)
        mu, mean = p["mu"], family.mean(p) / size
        variance = row_covariance(district, mu.eta, mu.eta, within)
        if latent:
            found.append(np.sqrt(variance + LATENT_VARIANCE[margin.link.name]))
            continue
        pairs = ((y, y), (mean, mean), (y, mean))
        of_y, of_mu, shared = (row_covariance(district, a, b, within) for a, b in pairs)
        with np.errstate(all="ignore"):
            found.append(np.sqrt(variance * of_y * of_mu) / np.abs(shared))
    return np.concatenate(found), "latent-linear" if latent else "Menard"


def factors(draws: Draws, method: str, ranges: Ranges) -> tuple[Array, dict[int, str]]:
    """Draws by parameters, NaN where there is no standardised value, and each one's method."""
    district = draws.district
    found, names = np.full(draws.theta.shape, np.nan), {}
    for margin in district.views if method != "none" else ():
        channel = district.channels[margin.channels["mu"]]
        scales: dict[str | None, tuple[Value, str]] = {}
        for j, (column, i) in enumerate(zip(channel.columns, channel.index, strict=True)):
            if not column.numeric or district.parameters[i].kind == "smooth":
                continue
            inside = np.ones(len(district.table))
            inside = column.within.evaluate(district.table.values) if column.within else inside
            if column.group not in scales:
                scales[column.group] = _response_scale(draws, margin, method, ranges, inside)
            x = column.evaluate(draws.values) if draws.hidden else channel.design[:, j]
            spread = (
                _range(district, column, inside > 0, ranges)
                if method == "range"
                else np.sqrt(row_covariance(district, x, x, inside))
            )
            found[:, i], names[int(i)] = spread / scales[column.group][0], scales[column.group][1]
    return found, names


def _response_scale(
    draws: Draws, margin: Margin, method: str, ranges: Ranges, inside: Array
) -> tuple[Value, str]:
    sd, name = response_sd(draws, margin, method, inside)
    if method != "range":
        return sd, name
    district, label = draws.district, "relevant range" if ranges else "range"
    raw = district.table.values[margin.node]
    if not (margin.least_squares or margin.node in ranges):
        # The link's scale has no observed range, so six standard deviations stand in for it.
        return 6 * sd, f"{label}, {name}"
    ends = np.array(ranges.get(margin.node, (raw[inside > 0].min(), raw[inside > 0].max())))
    with np.errstate(all="ignore"):
        y = ends if margin.response.trials else margin.response.apply(ends)
        if margin.least_squares:
            y = margin.family.observed_mean(y, None)
        width = float(np.ptp(margin.link.apply(y)))
    if not 0 < width < np.inf:
        raise SpecError(
            f"standardize: the range of '{margin.node}' must be one of means that its "
            f"{margin.link.name} link and its transformation can take."
        )
    return width, label
