"""Finite stand-ins for infinite estimates, from Jeffreys's prior.

The penalty is half the log determinant of X'WX, the information of the separated channels'
coefficients. For a logit or log link this is Firth's (1993) fit, which is always finite (Kosmidis &
Firth 2021).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.aliasing import free_design
from bayes_psem.compiler.district import District
from bayes_psem.errors import FitError, listed
from bayes_psem.families.links import Linked
from bayes_psem.likelihood.climb import climb
from bayes_psem.likelihood.diagnose import Findings
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.separation import Separation, channel_link
from bayes_psem.likelihood.starts import Start, constrain, find_start
from bayes_psem.numerics import Array, triangle
from bayes_psem.numerics.tape import differentiate

_STEP = 1e-4


def _working_weights(district: District, c: int, eta: Array) -> Array:
    """Each row's information on a channel: binomial for a probability, and Poisson for a count."""
    link, k = channel_link(district, c), district.nodes.index(district.channels[c].owner)
    is_mean, weights = district.channels[c].name == "mu", np.ones(len(district.table))
    weights = weights if district.weights is None else district.weights
    if is_mean and district.margins[k].family.mean_range[1] > 1:
        return np.asarray(weights * link.inverse(eta))
    # (dp/d eta)^2 / (p (1 - p)) is minus the product of the slopes of log p and log(1 - p).
    up, down = (
        differentiate(lambda x, part=part: getattr(Linked(link, x[0]), part), [eta])[1][0]  # type: ignore[misc]
        for part in ("log", "log_rest")
    )
    trials = district.observed[k].trials if is_mean else None
    return np.asarray(-weights * up * down * (1 if trials is None else trials))


class _Jeffreys:
    """A penalty. It reports no curvature, so that errors come from the information alone."""

    def __init__(self, district: District, channels: list[int]) -> None:
        self.district, self.channels = district, channels
        ones, free = np.ones((len(district.table), 1)), range(district.n_free)
        self.design = np.vstack([free_design(district, c, free) * ones for c in channels])
        self.axes = np.linalg.qr(self.design)[0]

    def stages(self) -> list[_Jeffreys]:
        return [self]

    def note_bounds(self, theta: Array, found: Findings) -> None:
        """It has no bounds."""

    def __call__(self, theta: Array) -> tuple[float, Array, Array]:
        district, ones = self.district, np.ones(len(self.district.table))
        etas, flat = district.etas(theta), np.zeros((district.n_free,) * 2)
        behind, here, ahead = (
            np.concatenate(
                [_working_weights(district, c, etas[c] + s * ones) for c in self.channels]
            )
            for s in (-_STEP, 0.0, _STEP)
        )
        root = triangle(self.axes * np.sqrt(here)[:, None])
        if not np.isfinite(value := np.log(np.abs(root.diagonal())).sum()):
            return -np.inf, flat[0], flat
        leverage = np.sum((self.axes @ np.linalg.inv(root)) ** 2, axis=1)
        return float(value), leverage * (ahead - behind) / (4 * _STEP) @ self.design, flat


def jeffreys_fit(optimum: Optimum, separation: Separation) -> Optimum:
    """The separated channels' coefficients by Jeffreys's prior, with all else as at the limit."""
    district = optimum.district
    own = np.concatenate([district.channels[c].index for c in separation.targets])
    kinds = np.array([parameter.kind for parameter in district.parameters])
    free = np.isin(district.source, district.source[own]) & (kinds != "smooth")
    held = replace(district.holding(separation.near(optimum.theta), free), smooths=())
    with np.errstate(all="ignore"):
        start = find_start(district)
        theta = constrain(held, start.theta, start.units)
        found = climb(
            held, Start(theta, start.units), penalty=_Jeffreys(held, [*separation.targets])
        )
    if not found.bounded:
        raise FitError(
            f"No finite stand-in was found for the infinite estimates of {listed(district.nodes)}. "
            "Use method='map' or sample()."
        )
    return found


@dataclass(frozen=True, eq=False)
class Tempering:
    """Makes values of `theta` finite, and leaves every row that is not separated as it is.

    Along the steps that the limit leaves open, they take the normal approximation to Jeffreys's
    fit, given what they say in the other directions. That has the mean
    `theta - gain @ (theta - centre)`, and `root` is a square root of its covariance.
    """

    centre: Array
    gain: Array
    root: Array

    @classmethod
    def of(cls, optimum: Optimum, separation: Separation) -> Tempering:
        """From a district's optimum at the limit."""
        found = jeffreys_fit(optimum, separation)
        first = found.district.representative
        steps = separation.steps[:, separation.steps[first].any(axis=0)]
        scale = np.linalg.norm(found.root[first], axis=1) + 1e-300
        whiten = np.linalg.pinv(found.root[first] / scale[:, None], rcond=1e-13) / scale
        axes, upper = np.linalg.qr(whiten @ steps[first])
        root, gain = steps @ np.linalg.inv(upper), np.zeros((len(steps),) * 2)
        gain[:, first] = root @ axes.T @ whiten
        return cls(found.theta, gain, root)

    def __call__(self, theta: Array) -> Array:
        return np.asarray(theta - (theta - self.centre) @ self.gain.T)
