"""The prior of each free parameter: the user's, or a default that follows the data's scale.

Let s be a channel's `scale`. For a mean it is the standard deviation of the response on the link's
scale, but 1 for a probability and at least 1 under a log link. The defaults are

    intercept, at the means of its columns    Normal(`centre`, `WIDTH` s)
    slope                                     Normal(0, `WIDTH` s / its column's partial sd)
    random effect's sd                        HalfStudentT(4, s / its column's sd, or s)
    random effects' correlations              LKJ(2)
    dispersion                                its family's, or HalfStudentT(4, the response's sd)
    normal error of or beside a latent        Gamma(2, 2 / the response's sd)

The likelihood stays level as that last one nears 0, so its prior has to fall there.

Among m effects, LKJ(η) is independent priors LKJ(η + (m - 2 - k) / 2) on the partial correlations
given k others (Lewandowski, Kurowicka & Joe 2009).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayes_psem.compiler.centring import uncentred
from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Key, Parameter
from bayes_psem.compiler.row_parts import Channel, Margin, Observed
from bayes_psem.compiler.shrunk_terms import RandomTerm
from bayes_psem.errors import SpecError
from bayes_psem.families.links import LINKS
from bayes_psem.likelihood.prior.power_laws import power_laws
from bayes_psem.likelihood.search.starts import Start, working_response
from bayes_psem.likelihood.smooths.smoothness import tail_factor
from bayes_psem.numerics import Array, triangle
from bayes_psem.priors import Prior
from bayes_psem.spec.statements import Role

PriorChoices = Mapping[Key | str, Prior]
"""Priors by a parameter's key, or by a word for its kind."""

WIDTH = 2.5
"""The default standard deviation of a coefficient, on a standardised scale."""


@dataclass(frozen=True, eq=False)
class DistrictPriors:
    """Independent priors on the free parameters, after centring.

    A default intercept's prior is on the predictor at the mean of its columns: that value is
    `centring @ free`, and the matrix is the identity elsewhere. A power law's is on the term's size
    there, which is that value times `exp(sizing @ free)`.
    """

    district: District
    priors: tuple[Prior, ...]
    chosen: tuple[bool, ...]
    centring: Array
    sizing: Array

    def within(self, held: District) -> DistrictPriors:
        """The priors of those parameters that are still free in `held`."""
        kept = self.district.source[held.representative]
        own = np.ix_(kept, kept)
        priors, chosen = tuple(self.priors[k] for k in kept), tuple(self.chosen[k] for k in kept)
        return DistrictPriors(held, priors, chosen, self.centring[own], self.sizing[own])

    def centre(self, theta: Array) -> Array:
        """The values that the priors are on, on their links' scales."""
        free = theta[..., self.district.representative]
        return free @ self.centring.T * np.exp(free @ self.sizing.T)

    def theta(self, centred: Array) -> Array:
        """The inverse of `centre`."""
        return self.district.fixed + centred * np.exp(-centred @ self.sizing.T) @ self.to_theta.T

    @property
    def parameters(self) -> list[Parameter]:
        """The free parameters."""
        return [self.district.parameters[i] for i in self.district.representative]

    @property
    def centred(self) -> Array:
        """Which free parameters have their prior on a centred value."""
        return (np.count_nonzero(self.centring, axis=1) > 1) | self.sizing.any(axis=1)

    @property
    def recoded(self) -> Array:
        """Which free parameters describe centred random effects."""
        own = [i for term in self.district.random for i in term.recoded]
        return np.isin(self.district.representative, own)

    @property
    def to_theta(self) -> Array:
        """The matrix in `theta = fixed + to_theta @ centred values`, once sizing is undone."""
        return self.district.selection @ (2 * np.eye(len(self.priors)) - self.centring)


def chosen_prior(parameter: Parameter, choices: PriorChoices) -> Prior | None:
    """The user's prior for a parameter, after checking that its support fits."""
    by_kind = choices.get("correlations" if parameter.link.name == "angle" else parameter.kind)
    if parameter.kind == "dispersions" and parameter.is_coefficient:
        by_kind = None
    if parameter.kind == "dependence" and parameter.link.name != "atanh":
        by_kind = None
    prior, link = choices.get(parameter.key, by_kind), parameter.link
    if prior and not link.lower <= prior.support[0] < prior.support[1] <= link.upper:
        fits = {0: "HalfNormal or Exponential", -1: "LKJ or Uniform"}.get(int(link.lower))
        raise SpecError(
            f"The prior {prior} does not fit '{parameter}', which lies between {link.lower:g} and "
            f"{link.upper:g}. Use {fits or 'TruncatedNormal with those bounds'}."
        )
    return prior


def as_priors_read(district: District, choices: PriorChoices) -> District:
    """The district, uncentred where the user's prior is on a parameter that centring changes."""
    return uncentred(
        district,
        lambda term: any(chosen_prior(district.parameters[i], choices) for i in term.recoded),
    )


class _Defaults:
    """The default `priors`, by position in `theta`.

    `means` holds each intercept's columns' means, and `scales` each channel's scale. `depth` says,
    for each partial correlation, how many effects its term has and how many of them are given.
    """

    def __init__(self, district: District, start: Start) -> None:
        self.district, self.start = district, start
        self.weights = district.rows.weights
        self.priors: dict[int, Prior] = {}
        self.unobserved = {m.node for m in district.margins if m.role in (Role.LATENT, Role.TRUE)}
        self.means: dict[int, dict[int, float]] = {}
        self.scales: dict[int, float] = {}
        self.depth: dict[int, tuple[int, int]] = {}
        for margin, observed in zip(district.margins, district.observed, strict=True):
            self.margin(margin, observed)
        for channel in district.channels:
            if channel.extra and channel.extra.prior:
                own = [int(i) for i in channel.index if district.parameters[i].kind == "dependence"]
                self.priors |= dict.fromkeys(own, channel.extra.prior)
        for smooth in district.smooths:
            # The curved coefficients' own entries only hold their places.
            self.priors |= dict.fromkeys(map(int, smooth.index), Prior("Normal"))
            scale = self.scales[smooth.channel] * tail_factor(district, smooth)
            self.priors[smooth.sd] = Prior("HalfStudentT", nu=4, sigma=scale)
        for structure in district.structures:
            for index, extra in zip(structure.index.T, structure.extras, strict=True):
                self.priors |= dict.fromkeys(map(int, index), extra.prior or Prior("Uniform"))
        for term in district.random:
            self.random_term(term)

    def random_term(self, term: RandomTerm) -> None:
        for effect, z, index in zip(term.effects, term.centred_z, term.sd.T, strict=True):
            spread = self.sd(z) if np.ptp(z) else abs(z[0])
            prior = Prior("HalfStudentT", nu=4, sigma=self.scales[effect.channel] / spread)
            self.priors.update(dict.fromkeys(map(int, index), prior))
        size = len(term.effects)
        for index, given in zip(term.cor.T, np.tril_indices(size, -1)[1], strict=True):
            self.priors.update(dict.fromkeys(map(int, index), Prior("LKJ", eta=2)))
            self.depth.update(dict.fromkeys(map(int, index), (size, int(given))))

    def mean(self, x: Array) -> float:
        return float(np.sum(self.weights * x) / self.weights.sum())

    def sd(self, x: Array) -> float:
        return np.sqrt(self.mean((x - self.mean(x)) ** 2))

    def margin(self, margin: Margin, observed: Observed) -> None:
        mu, target = margin.channels["mu"], working_response(margin, observed)
        channel, link = self.district.channels[mu], margin.link
        spread = self.sd(target - channel.offset)
        scale = 1.0 if link.upper == 1 else max(spread, 1.0) if link.name == "log" else spread
        centre = link.apply(self.mean(link.inverse(target))) - self.mean(channel.offset)
        self.channel(mu, 0.0 if margin.curve else float(centre), float(scale))
        etas = self.district.etas(self.start.theta)
        for c in margin.mean_channels[1:]:
            value = self.mean(etas[c])
            unit = self.start.units[c] * scale / self.start.units[mu]
            self.channel(c, value, max(abs(value), unit))
        y = margin.family.observed_mean(observed.y, observed.trials)
        sd = self.sd(y)
        for extra in margin.family.extras:
            c = margin.channels[extra.name]
            index, offset = self.district.channels[c].index, self.district.channels[c].offset
            prior = extra.prior or Prior(
                "HalfStudentT", nu=4, sigma=sd * np.exp(-self.mean(offset))
            )
            hidden = self.district.inputs_of(margin).union([margin.node]) & self.unobserved
            if hidden and margin.least_squares:
                prior = Prior("Gamma", alpha=2, beta=2 / prior.arguments["sigma"])
            if len(index) and self.district.parameters[index[0]].is_coefficient:
                middle = LINKS[extra.link].apply(prior.quantile(0.5)) if extra.prior else np.log(sd)
                self.channel(c, float(middle), 1.0)
            else:
                self.scales[c] = 1.0
                self.priors.update(dict.fromkeys(map(int, index), prior))

    def channel(self, c: int, centre: float, scale: float) -> None:
        """Normal priors under which no column moves the channel by much more than `scale`."""
        channel, self.scales[c] = self.district.channels[c], scale
        aliased = self.district.aliased
        for group in dict.fromkeys(column.group for column in channel.columns):
            own = [j for j, k in enumerate(channel.columns) if k.group == group and not k.penalised]
            if not (own := [j for j in own if not aliased[channel.index[j]]]):
                continue
            within = channel.columns[own[0]].within
            rows = within.evaluate(self.district.table.values) if within else 1.0
            self._coefficients(channel, own, self.weights * rows, centre, scale)

    def _coefficients(
        self, channel: Channel, own: list[int], weights: Array, centre: float, scale: float
    ) -> None:
        shares = weights / weights.sum()
        design = channel.design[:, own] * np.ones((len(shares), 1))
        index = [int(i) for i in channel.index[own]]
        has_intercept = not channel.columns[own[0]].pieces
        means = shares @ design if has_intercept else np.zeros(len(own))
        if has_intercept:
            self.priors[index[0]] = Prior("Normal", mu=centre, sigma=WIDTH * scale)
            self.means[index[0]] = dict(zip(index[1:], means[1:], strict=True))
        else:
            scale = float(np.hypot(scale, centre))
        slopes = ((design - means) * np.sqrt(shares)[:, None])[:, has_intercept:]
        norms = np.linalg.norm(slopes, axis=0)
        norms[norms == 0] = 1.0
        # A column's spread given the others, so that x and its square are not shrunk together.
        inflation = np.linalg.norm(np.linalg.pinv(triangle(slopes / norms)), axis=1)
        for i, sd in zip(index[has_intercept:], norms / np.maximum(inflation, 1), strict=True):
            self.priors[i] = Prior("Normal", mu=0, sigma=WIDTH * scale / sd)


def priors_for(district: District, start: Start, choices: PriorChoices) -> DistrictPriors:
    """Every free parameter's prior."""
    defaults = _Defaults(district, start)
    priors, chosen, centring = [], [], np.eye(district.n_free)
    intercepts = set(district.source[list(defaults.means)])
    for k, i in enumerate(map(int, district.representative)):
        tied = [district.parameters[j] for j in np.flatnonzero(district.source == k)]
        own = {found for p in tied if (found := chosen_prior(p, choices))}
        if len(own) > 1:
            raise SpecError(f"'{tied[0]}' and '{tied[-1]}' are equal, but have different priors.")
        prior = next(iter(own), defaults.priors[i])
        if i in defaults.depth:
            prior = _partial_correlation(prior, tied[0], *defaults.depth[i])
        if not own and i in defaults.means:
            # An intercept's row of `centring`. Fixed slopes shift its prior instead.
            shift = 0.0
            for j, mean in defaults.means[i].items():
                if district.source[j] < 0:
                    shift += mean * district.fixed[j]
                elif district.source[j] not in intercepts:
                    centring[k, district.source[j]] += mean
            mu, sigma = prior.arguments["mu"], prior.arguments["sigma"]
            prior = Prior("Normal", mu=mu - shift, sigma=sigma)
        priors.append(prior)
        chosen.append(bool(own))
    unsized = DistrictPriors(district, tuple(priors), tuple(chosen), centring, 0 * centring)
    return _with_power_laws(unsized, start, defaults.weights)


def _with_power_laws(found: DistrictPriors, start: Start, weights: Array) -> DistrictPriors:
    """Put the default prior of `a * x^b` on the exponent and on the term's size."""
    district, priors = found.district, list(found.priors)
    uses = np.bincount(district.source + 1)
    for margin, observed in zip(district.margins, district.observed, strict=True):
        for law in power_laws(margin.curve, observed.variables, weights) if margin.curve else ():
            names = [*filter(None, [law.amplitude]), *law.exponents]
            own = [district.channels[margin.channels[name]] for name in names]
            if any(len(c.index) != len(own[0].index) or k.pieces for c in own for k in c.columns):
                continue
            size = np.average(np.abs(working_response(margin, observed)), weights=weights)
            positive = margin.family.mean_range[0] == 0 and margin.link.name == "identity"
            for index in np.array([channel.index for channel in own]).T:
                source = district.source[index]
                a, powers = source[0], source[-len(law.exponents) :]
                if source.min() < 0 or uses[source + 1].max() > 1:
                    continue
                for name, b in zip(law.exponents, powers, strict=True):
                    if not found.chosen[b]:
                        priors[b] = Prior("HalfNormal" if name in law.with_zeros else "Normal")
                if law.amplitude and not found.chosen[a]:
                    found.sizing[a, powers] = list(law.exponents.values())
                    priors[a] = (
                        Prior("LogNormal", mu=np.log(size), sigma=1)
                        if positive and start.theta[index[0]] > 0
                        else Prior("Normal", mu=0, sigma=WIDTH * size)
                    )
    return replace(found, priors=tuple(priors))


def _partial_correlation(prior: Prior, parameter: Parameter, size: int, given: int) -> Prior:
    """LKJ(eta) on a matrix is these independent priors on its partial correlations."""
    if size == 2:
        return prior
    if prior.name != "LKJ":
        raise SpecError(f"'{parameter}' is one of {size} correlated effects, so its prior is LKJ.")
    return Prior("LKJ", eta=prior.arguments["eta"] + (size - 2 - given) / 2)
