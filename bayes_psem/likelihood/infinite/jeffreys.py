"""Finite stand-ins for infinite estimates, from Jeffreys's prior.

The penalty is log det(X'WX) / 2, where X is the separated channels' `design` and W holds their
`_working_weights`. Its gradient is Σ h W'(η) x / 2 over the rows, with h = x' (X'WX)⁻¹ x
(`leverage`). For a logit or log link this is Firth's (1993) fit, which for a binomial response is
always finite (Kosmidis & Firth 2021).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, softmax

from bayes_psem.compiler.aliasing import free_design
from bayes_psem.compiler.district import District
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.errors import FitError, listed
from bayes_psem.families.links import Linked
from bayes_psem.likelihood.infinite.separation import Separation, channel_link
from bayes_psem.likelihood.infinite.thresholds import (
    ThresholdSeparation,
    censoring,
    logits_design,
    thresholds_design,
)
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.prior.penalty import Penalised, PenaltyTerm
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.diagnosis import split_information
from bayes_psem.likelihood.search.maximum import marginal_likelihood, maximise_likelihood
from bayes_psem.likelihood.search.starts import Start, constrain, find_start
from bayes_psem.numerics import Array, Value, triangle
from bayes_psem.numerics.optimise import difference_information
from bayes_psem.numerics.tape import differentiate

_STEP = 1e-4


def _working_weights(district: District, c: int, eta: Array) -> Array:
    """Each row's information on a channel: binomial for a probability, and Poisson for a count."""
    link, k = channel_link(district, c), district.nodes.index(district.channels[c].owner)
    is_mean, weights = district.channels[c].name == "mu", district.rows.weights
    if is_mean and district.margins[k].family.mean_range[1] > 1:
        return np.asarray(weights * link.inverse(eta))
    # (dp/d eta)^2 / (p (1 - p)) is minus the product of the slopes of log p and log(1 - p).
    up = differentiate(lambda x: Linked(link, x[0]).log, [eta])[1][0]
    down = differentiate(lambda x: Linked(link, x[0]).log_rest, [eta])[1][0]
    trials = district.observed[k].trials if is_mean else None
    return np.asarray(-weights * up * down * (1 if trials is None else trials))


class _Jeffreys(PenaltyTerm):
    """A penalty. It reports no curvature, so that errors come from the information alone."""

    def __init__(self, district: District, channels: list[int]) -> None:
        self.district, self.channels = district, channels
        ones, free = np.ones((len(district.table), 1)), range(district.n_free)
        self.design = np.vstack([free_design(district, c, free) * ones for c in channels])
        self.axes = np.linalg.qr(self.design)[0]

    def _weights(self, etas: list[Value], shift: Array) -> Array:
        own = [_working_weights(self.district, c, etas[c] + shift) for c in self.channels]
        return np.concatenate(own)

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        district, ones = self.district, np.ones(len(self.district.table))
        etas, flat = district.etas(theta), np.zeros((district.n_free,) * 2)
        behind, here, ahead = (self._weights(etas, s * ones) for s in (-_STEP, 0.0, _STEP))
        root = triangle(self.axes * np.sqrt(here)[:, None])
        if not np.isfinite(value := np.log(np.abs(root.diagonal())).sum()):
            return -np.inf, flat[0], flat
        leverage = np.sum((self.axes @ np.linalg.inv(root)) ** 2, axis=1)
        return float(value), leverage * (ahead - behind) / (4 * _STEP) @ self.design, flat


class _LevelsJeffreys(PenaltyTerm):
    """The same for a response with levels, whose information sums (dp)(dp)' / p over them."""

    def __init__(self, district: District, margin: Margin, start: Start) -> None:
        self.district, self.margin = district, margin
        self.steps = 1e-4 * Coordinates(district, start.theta, start.units).basis
        self.unit = start.units[margin.channels["mu"]]
        self.chances, design = self._cut, logits_design
        if margin.family.ordered:
            self.chances, design = self._ordered, thresholds_design
        elif margin.family.nominal:
            self.chances = self._unordered
        self.design = design(district, margin) @ district.selection
        self.chain = np.linalg.inv(self.steps[district.representative])

    def _cut(self, theta: Array) -> tuple[Array, Array]:
        """Each row's chances of being censored or not, and their slopes.

        A measured row has a constant information.
        """
        district, margin = self.district, self.margin
        y, trials, variables = district.observed[district.nodes.index(margin.node)]
        side, p = (
            censoring(district, margin),
            margin.params(district.etas(theta), trials, variables),
        )
        step, found = _STEP * self.unit, list[Array]()
        for shift in (-step, 0.0, step):
            ends = margin.family.interval(y, {**p, "mu": Linked(margin.link, p["mu"].eta + shift)})
            found.append(np.where(side < 0, np.asarray(ends[1]), np.asarray(ends[0])))
        behind, z, ahead = found
        rise = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * (ahead - behind) / (2 * step)
        slopes = np.where(side == 0, 1 / self.unit, rise)[:, None] * self.design[1]
        return np.where(side == 0, 2.0, ndtr([z, -z])), np.array([slopes, -slopes])

    def _unordered(self, theta: Array) -> tuple[Array, Array]:
        """Each level's probability in each row, and its slopes."""
        etas, ones = self.district.etas(theta), np.ones(len(self.district.table))
        logits = [0 * ones, *(etas[c] * ones for c in self.margin.channels.values())]
        chances = softmax(logits, axis=0)[..., None]
        return chances[..., 0], chances * (self.design - np.sum(chances * self.design, axis=0))

    def _ordered(self, theta: Array) -> tuple[Array, Array]:
        district, margin = self.district, self.margin
        p, ones = margin.params(district.etas(theta), None, {}), np.ones(len(district.table))
        widths = [p[extra.name].value * ones for extra in margin.family.extras]
        past = p["mu"].eta - np.cumsum([0 * ones, *widths], axis=0)
        cdf = margin.link.inverse
        density = (cdf(_STEP - abs(past)) - cdf(-_STEP - abs(past))) / (2 * _STEP)
        slopes = np.diff(density[..., None] * self.design, axis=0, prepend=0, append=0)
        # Each level's probability, from its nearer tail.
        lower = np.diff(cdf(past), axis=0, prepend=1, append=0)
        upper = np.diff(cdf(-past), axis=0, prepend=0, append=1)
        return np.where(np.vstack([past, -ones]) > 0, upper, -lower), slopes

    def _value(self, theta: Array) -> float:
        district = self.district
        chances, slopes = self.chances(theta)
        weights = district.rows.weights / (chances + 1e-300)
        root = triangle((slopes * np.sqrt(weights)[..., None]).reshape(-1, district.n_free))
        return float(np.log(np.abs(root.diagonal())).sum())

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        rises = np.array([self._value(theta + s) - self._value(theta - s) for s in self.steps.T])
        value = self._value(theta) if np.isfinite(rises).all() else -np.inf
        return value, rises / 2 @ self.chain, 0 * self.chain


def jeffreys_fit(
    optimum: Optimum, separation: Separation
) -> tuple[Optimum, Callable[[Array], float]]:
    """The separated channels' coefficients by Jeffreys's prior, with all else as at the limit; and
    the penalised log-likelihood as a function of `theta`.
    """
    district = optimum.district
    own = np.concatenate([district.channels[c].index for c in separation.targets])
    kinds = np.array([parameter.kind for parameter in district.parameters])
    free = np.isin(district.source, district.source[own]) & (kinds != "smooth")
    if levels := isinstance(separation, ThresholdSeparation):
        free = separation.steps.any(axis=1)
    held = replace(district.holding(separation.from_limit(optimum.theta), free), smooths=())
    with np.errstate(all="ignore"):
        start = find_start(district)
        start = Start(constrain(held, start.theta, start.units), start.units)
        if levels:
            margin = district.margins[district.nodes.index(district.parameters[own[0]].owner)]
            penalty: PenaltyTerm = _LevelsJeffreys(held, margin, start)
        else:
            penalty = _Jeffreys(held, [*separation.targets])
        found = maximise_likelihood(held, start, penalty=penalty)
        at = Coordinates(held, found.theta, start.units)
        objective = Penalised(marginal_likelihood(at), at, penalty)
        if found.converged and not found.root.any(axis=0).all():
            # Under a wide random effect the likelihood need not be curved here, but this is.
            root, flat = split_information(difference_information(objective, np.zeros(at.size)))
            found = replace(found, root=at.basis @ root, converged=not flat.size)
    if not found.converged:
        raise FitError(
            f"No finite stand-in was found for the infinite estimates of {listed(district.nodes)}. "
            "Use method='map' or sample()."
        )

    def penalised_loglik(theta: Array) -> float:
        with np.errstate(all="ignore"):
            return objective(at.locate(theta))[0]

    return found, penalised_loglik
