"""Rough parameter values, and the size of a large change in each channel.

A mean's coefficients start from weighted least squares on g(y), the `working_response` for the link
g, and its unit is about the root mean square of the residuals. A random intercept starts from the
variance of its levels' mean residuals, less their sampling variance. A copula starts from Kendall's
tau = 2 arcsin(r) / π, where r is the correlation of the two margins' normal scores.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.row_parts import Margin, Observed
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.errors import FitError
from bayes_psem.families.links import LINKS
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.curve_starts import CurveFit
from bayes_psem.numerics import Array, Value

_STEEPEST = 1.35
"""The largest angle that a search starts from, which is a correlation of 0.976."""


@dataclass(frozen=True)
class Start:
    """`theta`, which meets the constraints, and each channel's unit."""

    theta: Array
    units: Array


def working_response(margin: Margin, observed: Observed) -> Array:
    """Each observation as an estimate of the predictor."""
    means = margin.family.observed_mean(observed.y, observed.trials)
    if margin.link.lower == 0 or margin.link.name == "inverse":
        means = np.maximum(means, 1e-2 * np.abs(means).mean()) if means.min() <= 0 else means
    return margin.link.apply(means)


def exact_fit(district: District, margin: Margin) -> FitError:
    """The error for a response that has no residual variation."""
    labels = [c.label for c in district.channels[margin.channels["mu"]].columns if c.pieces]
    return FitError(
        f"'{margin.node}' is an exact function of {', '.join(labels) or 'its equation'}, with no "
        "error left, so it has no likelihood. An identity is not a path: leave one of these "
        "variables out of the model."
    )


class _Starter:
    """Fills in one margin at a time, with no regard to equalities."""

    def __init__(self, district: District, known: Mapping[Key, float]) -> None:
        self.district = district
        self.weights = district.rows.weights
        self.known = district.centre(
            np.array([known.get(p.key, np.nan) for p in district.parameters], dtype=float)
        )
        self.theta, self.units = district.fixed.copy(), np.ones(len(district.channels))

    def rms(self, x: Value) -> float:
        return float(np.sqrt(np.sum(self.weights * x**2) / self.weights.sum()))

    def set_channel(self, c: int, target: Value) -> Array:
        """Set a channel near `target`, or to its known values, and return it."""
        channel = self.district.channels[c]
        known = self.known[channel.index]
        if not np.isnan(known).all():
            self.theta[channel.index] = np.nan_to_num(known)
        elif len(known) and self.district.hidden:
            # Its anchors are met from the start. Elsewhere `constrain` is quick enough.
            free = self.district.source[channel.index] >= 0
            left = target - channel.offset - channel.design @ self.district.fixed[channel.index]
            self._fit(channel.index[free], channel.design[:, free], left)
        elif len(known):
            self._fit(channel.index, channel.design, target - channel.offset)
        return channel.offset + channel.design @ self.theta[channel.index]

    def _fit(self, index: Array, design: Array, target: Value) -> None:
        root = np.sqrt(self.weights)
        design = design * root[:, None]
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1.0
        self.theta[index] = np.linalg.lstsq(design / norms, target * root, 1e-13)[0] / norms

    def margin(self, margin: Margin, observed: Observed) -> None:
        target, mu = working_response(margin, observed), margin.channels["mu"]
        lower, upper = margin.family.mean_range

        def allowed(eta: Array) -> bool:
            mean = margin.link.inverse(eta)
            exact = (margin.link.lower, margin.link.upper) == (lower, upper)
            return exact or bool(np.all((lower < mean) & (mean < upper)))

        slopes: dict[int, Array] = {}
        if margin.curve:
            channel = self.district.channels[mu]
            linear = self.set_channel(mu, channel.offset)
            fit = CurveFit(
                margin.curve, observed.variables, target - linear, self.weights,
                lambda curve: allowed(curve + linear),
            )  # fmt: skip
            fitted, slopes = self._curve(margin, fit)
            fitted = fitted + linear
        else:
            centre = np.average(target, weights=self.weights)
            for share in (1.0, 0.7, 0.4, 0.1, 0.0):
                if allowed(fitted := self.set_channel(mu, centre + share * (target - centre))):
                    break
        residual, spread = target - fitted, float(target.std())
        unit = self.rms(residual)
        if margin.family.discrete:
            unit = max(unit, 0.2 * spread) or 1.0
        elif unit <= 1e-7 * spread + 1e-14 * self.rms(target):
            raise exact_fit(self.district, margin)
        self.units[mu] = unit
        for c, slope in slopes.items():
            self.units[c] = unit / self.rms(slope) if 0 < self.rms(slope) < np.inf else 1.0
        left = self._random(margin, residual)
        mean = margin.link.inverse(target - left if allowed(target - left) else fitted)
        rough = margin.family.start(observed.y, mean, observed.trials)
        for structure in self.district.structures:
            self.theta[structure.index] = structure.starts
            for extra, index in zip(structure.extras, structure.index.T, strict=True):
                if extra.link == "share":  # its ends are stationary points, which no search leaves
                    share = np.clip(LINKS["share"].inverse(self.known[index]), 1e-6, 1 - 1e-6)
                    self.known[index] = LINKS["share"].apply(share)
        for smooth in self.district.smooths:
            if smooth.channel in margin.channels.values():
                self.theta[smooth.sd] = self.units[smooth.channel]
        for extra in margin.family.extras:
            value = LINKS[extra.link].apply(np.float64(rough.get(extra.name, np.nan)))
            index = self.district.channels[margin.channels[extra.name]].index
            if extra.runaway and not any(self.district.parameters[i].is_coefficient for i in index):
                # At its end the likelihood is flat, so no search could come back from there.
                back = np.maximum(extra.beyond(self.known[index]) + 2, 0)
                self.known[index] -= np.sign(np.diff(extra.runaway)) * back
            self.set_channel(margin.channels[extra.name], value if np.isfinite(value) else 0.0)

    def _curve(self, margin: Margin, fit: CurveFit) -> tuple[Array, dict[int, Array]]:
        given = {name: value for name, value in fit.curve.starts if value is not None}
        channels = {name: margin.channels[name] for name in fit.curve.parameters}
        held = {}
        for name, c in channels.items():
            index = self.district.channels[c].index
            if not np.isnan(self.known[index]).all():
                held[name] = float(np.mean(self.set_channel(c, 0.0)))
            elif len(index) and np.all(self.district.source[index] < 0):
                held[name] = float(np.mean(self.district.etas(self.district.fixed)[c]))
        all_held = len(held) == len(channels)
        values = np.array([*held.values()]) if all_held else fit.search(given, held)
        if values is None:
            raise FitError(
                f"No values of {', '.join(channels)} were found for which nl() gives "
                f"'{margin.node}' a finite mean inside the {margin.family.name} family's range in "
                "every row. Check the expression, or give starting values, as in nl(..., a=1)."
            )
        for c, value in zip(channels.values(), values, strict=True):
            self.set_channel(c, value)
        fitted, slopes = fit.linearise(values)
        return fitted, dict(zip(channels.values(), slopes.T, strict=True))

    def _random(self, margin: Margin, residual: Array) -> Array:
        """Start the standard deviations from group means, and return what those leave."""
        mu = margin.channels["mu"]
        for term in sorted(self.district.random, key=lambda term: len(term.levels)):
            for j, (effect, z) in enumerate(zip(term.effects, term.centred_z, strict=True)):
                if effect.channel not in margin.channels.values():
                    continue
                unit, sd = self.units[effect.channel] / self.rms(z), 0.0
                if effect.channel == mu and not effect.column.pieces:
                    counts = np.bincount(term.codes, self.weights)
                    means = np.bincount(term.codes, self.weights * residual) / counts
                    within = np.sum(self.weights * (residual - means[term.codes]) ** 2)
                    noise = within / max(counts.sum() - len(counts), 1) / counts + 1e-4 * unit**2
                    if len(counts) == len(residual):  # one row a level: share the variance out
                        noise = np.mean(means**2) / 2 + 1e-4 * unit**2
                    sd = np.sqrt(max(np.mean(means**2 - noise), 0.0))
                    residual = residual - (means * sd**2 / (sd**2 + noise))[term.codes]
                # Zero is always a stationary point, so no search may start there.
                known = np.abs(self.known[term.sd[:, j]])
                fresh = np.where(np.isnan(known), max(sd, 0.3 * unit), np.fmax(known, 0.05 * unit))
                self.theta[term.sd[:, j]] = fresh
                self.known[term.sd[:, j]] = np.nan
                # Nor at a perfect correlation, or at one that was arbitrary.
                angles = term.cor[:, np.any(np.array(np.tril_indices(len(term.z), -1)) == j, 0)]
                reach = np.where(known < 0.05 * unit, 0.0, _STEEPEST)[:, None]
                self.known[angles] = np.clip(self.known[angles], -reach, reach)
        return residual


def find_start(district: District, known: Mapping[Key, float] | None = None) -> Start:
    """Starting values. `known` gives entries of theta from a smaller model's optimum."""
    starter = _Starter(district, known or {})
    for margin, observed in zip(district.margins, district.observed, strict=True):
        starter.margin(margin, observed)
    theta = np.where(np.isnan(starter.known), starter.theta, starter.known)
    for joint in district.joints:
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            if tie.copula == "frank":
                starter.units[channels[0]] = 4.0
    return Start(constrain(district, theta, starter.units), starter.units)


def constrain(district: District, theta: Array, units: Array) -> Array:
    """The values that meet the constraints and change the channels least."""
    if district.n_free == len(theta):
        return theta
    counts = district.selection.sum(axis=0)
    origin = district.fixed + district.selection @ (theta @ district.selection / counts)
    if np.array_equal(origin, theta):
        return theta
    at = Coordinates(district, origin, units)
    wanted, found = district.linear_etas(theta), district.linear_etas(origin)
    gaps = [(wanted[c] - found[c]) / (units[c] ** 2 * len(wanted[c] - found[c])) for c in at.active]
    return at.theta(at.gradient(gaps))


def expected_scores(margin: Margin, observed: Observed, etas: list[Value]) -> Array:
    """Each row's normal score; for a discrete margin, its expected value in the interval."""
    p = margin.params(etas, observed.trials, observed.variables)
    if not margin.family.censored:
        return margin.family.score(observed.y, p)
    lower, upper = np.clip(np.broadcast_arrays(*margin.family.interval(observed.y, p)), -8, 8)
    heights = (np.exp(-0.5 * lower**2) - np.exp(-0.5 * upper**2)) / np.sqrt(2 * np.pi)
    mass = special.ndtr(upper) - special.ndtr(lower)
    return np.where(mass > 1e-9, heights / np.maximum(mass, 1e-9), (lower + upper) / 2)


def start_dependence(
    district: District, theta: Array, effects: list[Array], sign: int = 1
) -> Array:
    """Set the copulas' free parameters from the residuals' scores, weakened until valid."""
    etas = district.etas(theta, effects)
    scores = {
        margin.node: np.clip(expected_scores(margin, observed, etas), -5, 5)
        for margin, observed in zip(district.margins, district.observed, strict=True)
    }
    for share in (0.95, 0.6, 0.3, 0.0):
        theta = theta.copy()
        for joint in district.joints:
            for tie, channels in zip(joint.ties, joint.channels, strict=True):
                r = np.nan_to_num(np.corrcoef(scores[tie.a], scores[tie.b])[0, 1])
                pair = PairCopula(tie.copula, tie.rotation)
                tau = sign * pair.sign * 2 / np.pi * np.arcsin(share * r)
                for c, value in zip(channels, pair.family.start(tau), strict=True):
                    for i in district.channels[c].index:
                        theta[i] = district.parameters[i].link.apply(value)
        theta = district.fixed + district.selection @ theta[district.representative]
        rows = log_density(district, district.etas(theta, effects), district.observed)
        if np.isfinite(rows).all():
            break
    return theta
