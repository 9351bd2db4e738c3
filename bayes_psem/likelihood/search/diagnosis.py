"""Say what a flat direction or a failed search means, in the model's own terms.

With the information written as Σ λ v v' in the optimiser's coordinates, the covariance is
Σ v v' / λ over the directions v whose λ is at least `FLAT`. A parameter that moves along any other
direction is `loose`. It is then explained as a boundary, or else it makes a failure.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.integration import sd_limits
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.errors import listed
from bayes_psem.families.base import Extra
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.likelihood.search.ridges import is_endless
from bayes_psem.notes import Kind, Note
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role

FLAT = 1e-4
"""Information below this means a standard error of over a hundred times a channel's unit."""


@dataclass
class Diagnosis:
    """The fields of `Optimum` that describe trouble."""

    unsettled: tuple[int, ...] = ()
    notes: tuple[Note, ...] = ()
    failure: Note | None = None

    def add(self, note: Note, *unsettled: int) -> None:
        """Record a note, and the positions in `theta` that it leaves with no standard error."""
        self.notes += (note,)
        self.unsettled += unsettled


def split_information(information: Array) -> tuple[Array, Array]:
    """A root of the inverse within the curved directions, and the flat directions."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    flat = values < FLAT
    return vectors * np.where(flat, 0.0, 1 / np.sqrt(np.maximum(values, FLAT))), vectors[:, flat]


def end_note(parameter: Parameter, extra: Extra) -> Note:
    """What to say of a dispersion that has reached its limit."""
    text = f"'{parameter}' is at the end of its range: {extra.at_limit}."
    plural = f"{{}} are at the end of their range: {extra.at_limit}."
    return Note(Kind.BOUNDARY, str(parameter), text, plural)


def _without_error(kind: Kind, parameter: Parameter, state: str) -> Note:
    text = f"'{parameter}' is {state}. The fit is valid, but this has no standard error."
    plural = f"{{}} are {state}. The fit is valid, but these have no standard errors."
    return Note(kind, str(parameter), text, plural)


def _undetermined(parameter: Parameter) -> Note:
    return _without_error(Kind.NOT_IDENTIFIED, parameter, "not settled by the data")


def _endless(parameter: Parameter) -> Note:
    text = (
        f"'{parameter}' has no finite estimate, because differences keep growing across the whole "
        "map. It is held far beyond the map, and sigma, the nugget and the intercept depend on "
        "where. The slopes hold."
    )
    return Note(Kind.BOUNDARY, str(parameter), text)


def _without_noise(parameter: Parameter) -> Note:
    why = (
        "the fit improves until the random effect alone decides every row. The data then set the "
        "signs and ratios of the coefficients, but not their size. Their tests and the predictions "
        "hold, or sample() gives finite estimates."
    )
    text = f"'{parameter}' has no finite estimate and is held at a large value, because {why}"
    plural = f"{{}} have no finite estimates and are held at a large value, because {why}"
    return Note(Kind.SEPARATION, str(parameter), text, plural)


def free_correlations(district: District) -> Array:
    """Which entries of `theta` are the free correlations of a '~~'."""
    own = [(p.link.name, p.kind) == ("atanh", "dependence") for p in district.parameters]
    return np.array(own, dtype=bool) & (district.source >= 0)


def diagnose(at: Coordinates, theta: Array, flat: Array, converged: bool) -> Diagnosis:
    """Judge the point where a search ended. `flat` holds directions in x."""
    district, found = at.district, Diagnosis()
    norms = np.linalg.norm(at.basis, axis=1)
    loose = {int(i) for i in np.flatnonzero(np.linalg.norm(at.basis @ flat, axis=1) > 0.05 * norms)}
    _random_boundaries(district, theta, norms, loose, found)
    for i, most in sd_limits(district).items():
        if abs(theta[i]) > most:
            found.add(_without_noise(district.parameters[i]), i)
    for channel in district.channels:
        extra, index = channel.extra, [int(i) for i in channel.index if i in loose]
        if extra and extra.at_limit and index:
            found.add(end_note(district.parameters[index[0]], extra), *index)
    for i in (int(i) for structure in district.structures for i in structure.index.ravel()):
        p = district.parameters[i]
        value = p.link.inverse(theta[i])
        if p.link.name == "share" and district.source[i] >= 0 and min(value, 1 - value) < 1e-6:
            found.add(_without_error(Kind.BOUNDARY, p, f"on the boundary, at {value:.0f}"), i)
        elif i in loose:
            found.add(_undetermined(p), i)
    if (rows := district.correlation) and (ridge := rows.ridge):
        sigma = district.channels[district.margins[0].channels["sigma"]].index
        for i, nugget in rows.index[district.source[rows.index[:, 0]] >= 0]:
            if is_endless(ridge, theta[i]) and i not in found.unsettled:
                found.add(_endless(district.parameters[i]), int(i), int(nugget), *map(int, sigma))
    loose -= set(found.unsettled)
    found.failure = _at_an_edge(district, theta, at.units, loose, converged)
    if found.failure is None and loose:
        found.failure = _unidentified(district, sorted(loose), converged)
    elif found.failure is None and not converged:
        text = (
            f"The optimiser did not converge for {listed(district.nodes)}. Simplify the equation, "
            "give nl() better starting values, or use method='map'."
        )
        found.failure = Note(Kind.NO_CONVERGENCE, district.name, text)
    found.unsettled += tuple(loose)
    return found


def _random_boundaries(
    district: District, theta: Array, units: Array, loose: set[int], found: Diagnosis
) -> None:
    """Variances of zero and correlations of one among random effects are results, not errors."""
    parameters = district.parameters
    for term in district.random:
        for sd, cor in zip(term.sd, term.cor, strict=True):
            zero = [int(i) for i in sd if abs(theta[i]) < 1e-3 * units[i]]
            ends = [int(i) for i in cor if units[i] and (zero or abs(np.cos(theta[i])) < 1e-2)]
            found.unsettled += (*zero, *ends)
            loose -= {*zero, *(cor if ends else ())}
            # Intercepts that meet at the columns' means are a perfect correlation to the user.
            shown = zero if len(zero) == len(sd) else [i for i in zero if i not in term.recoded]
            together = not shown and len(cor) > 1 and len(term.recoded)
            for p in (parameters[i] for i in (ends[:1] if together else shown or ends)):
                name = f"the effects' covariance over '{term.name}'" if together else f"'{p}'"
                value = "0" if shown else "a perfect correlation"
                text = (
                    f"In the equation for '{p.owner}', {name} is on the boundary, at {value}. The "
                    "fit is valid, but the data do not support this random effect."
                )
                plural = (
                    f"{{}} are on the boundary, at {value}. The fit is valid, but the data do not "
                    "support these random effects."
                )
                found.add(Note(Kind.BOUNDARY, str(p), text, "" if together else plural))
            for i in (int(i) for i in cor if i in loose):
                loose.discard(i)
                found.add(_undetermined(parameters[i]), i)
    confounded = sorted(i for i in loose if parameters[i].kind in ("random", "dispersions"))
    if any(parameters[i].kind == "random" for i in confounded) and len(confounded) > 1:
        loose -= set(confounded)
        text = (
            f"The data cannot tell {listed(parameters[i] for i in confounded)} apart, so only "
            "their combination is estimated. Remove one of these random effects."
        )
        found.add(Note(Kind.NOT_IDENTIFIED, str(parameters[confounded[0]]), text), *confounded)


def _at_twins(district: District, theta: Array) -> Note | None:
    """The failure of a search in which two rows at one place lost all variance of their own."""
    for node, own in (pair for pair in district.correlations.items() if pair[0] in district.nodes):
        values = zip(own.extras, own.values(theta), strict=True)
        if twins := own.twins({extra.name: round(float(x[0]), 7) for extra, x in values}):
            rows = district.table.where(np.isin(np.arange(len(district.table)), twins))
            text = (
                f"The likelihood of '{node}' has no peak, because rows at one place or tip, such "
                f"as {rows}, can be fitted alike, and their own variance then runs to 0. Keep one "
                "row for each place or tip, with the mean of its values."
            )
            return Note(Kind.RUNS_OFF, node, text)
    return None


def _at_an_edge(
    district: District, theta: Array, units: Array, loose: set[int], converged: bool
) -> Note | None:
    """The failure of a search that left the range in which the model has a likelihood."""
    for i in np.flatnonzero(free_correlations(district)):
        if abs(theta[i]) > (3 if i in loose or not converged else 7):
            text = (
                f"The correlation '{district.parameters[i]}' runs to {np.sign(theta[i]):+.0f}: the "
                f"errors of {listed(district.nodes)} determine each other, or the data cannot "
                "separate this '~~' from the arrows. Drop one of the two variables or the '~~', or "
                "use method='map'."
            )
            latents = [m.node for m in district.margins if m.role is Role.LATENT]
            if any(district.parameters[i].label == f"{a} ~~ {b}" for a in latents for b in latents):
                text = (
                    f"The correlation '{district.parameters[i]}' runs to {np.sign(theta[i]):+.0f}, "
                    "so the data cannot tell the two latents apart. Give all their indicators to "
                    "one latent, or use method='map'."
                )
            return Note(Kind.RUNS_OFF, str(district.parameters[i]), text)
    if (loose or not converged) and (note := _at_twins(district, theta)):
        return note
    etas = district.etas(theta)
    for margin, observed in zip(district.margins, district.observed, strict=True):
        unit = units[margin.channels["mu"]]
        noisy = margin.least_squares and not district.hidden  # there, none is a boundary
        if noisy and np.min(etas[margin.channels["sigma"]]) < np.log(1e-5 * unit):
            text = (
                f"The residual variance of '{margin.node}' runs to 0, so it has no likelihood. It "
                "is constant within its groups or an exact function of its causes. Analyse one "
                "row for each group, or remove the random effect."
            )
            return Note(Kind.RUNS_OFF, margin.node, text)
        lower, upper = margin.family.mean_range
        if not converged and (margin.link.lower < lower or margin.link.upper > upper):
            mean = margin.params(etas, observed.trials, observed.variables)["mu"].value
            if (edge := np.minimum(mean - lower, upper - mean) < 1e-3 * unit).any():
                index = [i for c in margin.mean_channels for i in district.channels[c].index]
                text = (
                    f"The mean of '{margin.node}' leaves the {margin.family.name} family's range "
                    f"in {district.table.where(np.broadcast_to(edge, len(district.table)))}, so "
                    f"{listed(district.parameters[i] for i in index)} have no optimum inside it. "
                    f"Use link={margin.family.links[0]}, or a curve that stays in range."
                )
                return Note(Kind.OUT_OF_RANGE, margin.node, text)
    return None


def _unidentified(district: District, loose: list[int], converged: bool) -> Note:
    for margin in district.margins:
        index = district.channels[margin.channels["mu"]].index
        terms = [district.parameters[i] for i in loose if i in index]
        if margin.family.discrete and margin.curve is None and terms:
            terms = [p for p in terms if p.is_path] or terms
            text = (
                f"Separation: {listed(terms)} predict '{margin.node}' perfectly in some rows, so "
                "the maximum-likelihood estimates are infinite. Use method='map' or sample(), "
                "whose priors keep them finite."
            )
            return Note(Kind.SEPARATION, margin.node, text)
    parameters = [district.parameters[i] for i in loose]
    state = "" if converged else ", and the optimiser did not converge"
    owners = list(dict.fromkeys(p.owner for p in parameters))
    text = (
        f"The data cannot identify {listed(parameters)} in the equation{'s' * (len(owners) > 1)} "
        f"for {listed(owners)}: other values fit as well{state}. Remove a parameter or hold one "
        "with fixed=, or give it a prior and use method='map'."
    )
    return Note(Kind.NOT_IDENTIFIED, str(parameters[0]), text)
