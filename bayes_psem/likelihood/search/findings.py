"""Say what a flat direction or a failed search means, in the model's own terms."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.errors import listed
from bayes_psem.families.base import Extra
from bayes_psem.likelihood.search.coordinates import Coordinates
from bayes_psem.numerics import Array

FLAT = 1e-4
"""Information below this means a standard error of over a hundred times a channel's unit."""


@dataclass
class Findings:
    """The fields of `Optimum` that describe trouble."""

    unsettled: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failure: str | None = None


def split_information(information: Array) -> tuple[Array, Array]:
    """A root of the inverse within the curved directions, and the flat directions."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    flat = values < FLAT
    return vectors * np.where(flat, 0.0, 1 / np.sqrt(np.maximum(values, FLAT))), vectors[:, flat]


def end_note(parameter: Parameter, extra: Extra) -> str:
    """What to say of a parameter that has run off."""
    return f"'{parameter}' is at the end of its range: {extra.at_limit}."


def diagnose(at: Coordinates, theta: Array, flat: Array, converged: bool) -> Findings:
    """Judge the point where a search ended. `flat` holds directions in x."""
    district, found = at.district, Findings()
    norms = np.linalg.norm(at.basis, axis=1)
    loose = {int(i) for i in np.flatnonzero(np.linalg.norm(at.basis @ flat, axis=1) > 0.05 * norms)}
    _boundaries(district, theta, norms, loose, found)
    for channel in district.channels:
        extra, index = channel.extra, [int(i) for i in channel.index if i in loose]
        if extra and extra.at_limit and index:
            loose -= set(index)
            found.unsettled += index
            found.notes.append(end_note(district.parameters[index[0]], extra))
    for i in (int(i) for structure in district.structures for i in structure.index.ravel()):
        name, value = district.parameters[i], district.parameters[i].link.inverse(theta[i])
        at_end = (
            name.link.name == "share" and district.source[i] >= 0 and min(value, 1 - value) < 1e-6
        )
        if at_end or i in loose:
            loose.discard(i)
            found.unsettled.append(i)
            state = f"on the boundary, at {value:.0f}" if at_end else "not settled by the data"
            found.notes.append(
                f"'{name}' is {state}. The fit is valid, but this has no standard error."
            )
    found.failure = _at_an_edge(district, theta, at.units, loose, converged)
    if found.failure is None and loose:
        found.failure = _unidentified(district, sorted(loose), converged)
    elif found.failure is None and not converged:
        found.failure = (
            f"The optimiser did not converge for {listed(district.nodes)}. Simplify the equation, "
            "give nl() better starting values, or use method='map'."
        )
    found.unsettled += loose
    return found


def _boundaries(
    district: District, theta: Array, units: Array, loose: set[int], found: Findings
) -> None:
    """Variances of zero and correlations of one among random effects are results, not errors."""
    parameters = district.parameters
    for term in district.random:
        for sd, cor in zip(term.sd, term.cor, strict=True):
            zero = [int(i) for i in sd if abs(theta[i]) < 1e-3 * units[i]]
            ends = [int(i) for i in cor if units[i] and (zero or abs(np.cos(theta[i])) < 1e-2)]
            found.unsettled += zero + ends
            loose -= {*zero, *(cor if ends else ())}
            # Intercepts that meet at the columns' means are a perfect correlation to the user.
            shown = zero if len(zero) == len(sd) else [i for i in zero if i not in term.recoded]
            together = not shown and len(cor) > 1 and len(term.recoded)
            for i in ends[:1] if together else shown or ends:
                name = f"the effects' covariance over '{term.name}'"
                name = name if together else f"'{parameters[i]}'"
                value = "0" if shown else "a perfect correlation"
                found.notes.append(
                    f"In the equation for '{parameters[i].owner}', {name} is on "
                    f"the boundary, at {value}. The fit is valid, but the data do not support this "
                    "random effect."
                )
            for i in (int(i) for i in cor if i in loose):
                loose.discard(i)
                found.unsettled.append(i)
                found.notes.append(
                    f"'{parameters[i]}' is not settled by the data. The fit is valid, but this has "
                    "no standard error."
                )
    confounded = sorted(i for i in loose if parameters[i].kind in ("random", "dispersions"))
    if any(parameters[i].kind == "random" for i in confounded) and len(confounded) > 1:
        loose -= set(confounded)
        found.unsettled += confounded
        found.notes.append(
            f"The data cannot tell {listed(parameters[i] for i in confounded)} apart, so only "
            "their combination is estimated. Remove one of these random effects."
        )


def _at_an_edge(
    district: District, theta: Array, units: Array, loose: set[int], converged: bool
) -> str | None:
    for i, parameter in enumerate(district.parameters):
        perfect = abs(theta[i]) > (3 if i in loose or not converged else 7)
        if (
            (parameter.link.name, parameter.kind) == ("atanh", "dependence")
            and district.source[i] >= 0
            and perfect
        ):
            return (
                f"The correlation '{parameter}' runs to {np.sign(theta[i]):+.0f}: the errors of "
                f"{listed(district.nodes)} determine each other, or the data cannot separate this "
                "'~~' from the arrows. Drop one of the two variables or the '~~', or use "
                "method='map'."
            )
    etas = district.etas(theta)
    for margin, observed in zip(district.margins, district.observed, strict=True):
        unit = units[margin.channels["mu"]]
        if margin.least_squares and np.min(etas[margin.channels["sigma"]]) < np.log(1e-5 * unit):
            return (
                f"The residual variance of '{margin.node}' runs to 0, so it has no likelihood. It "
                "is constant within its groups or an exact function of its causes. Analyse one "
                "row for each group, or remove the random effect."
            )
        lower, upper = margin.family.mean_range
        if not converged and (margin.link.lower < lower or margin.link.upper > upper):
            mean = margin.params(etas, observed.trials, observed.variables)["mu"].value
            if (edge := np.minimum(mean - lower, upper - mean) < 1e-3 * unit).any():
                names = [
                    district.parameters[i]
                    for c in margin.mean_channels
                    for i in district.channels[c].index
                ]
                return (
                    f"The mean of '{margin.node}' leaves the {margin.family.name} family's range "
                    f"in {district.table.where(np.broadcast_to(edge, len(district.table)))}, so "
                    f"{listed(names)} have no optimum inside it. Use "
                    f"link={margin.family.links[0]}, or a curve that stays in range."
                )
    return None


def _unidentified(district: District, loose: list[int], converged: bool) -> str:
    for margin in district.margins:
        index = district.channels[margin.channels["mu"]].index
        terms = [district.parameters[i] for i in loose if i in index]
        if margin.family.discrete and margin.curve is None and terms:
            terms = [p for p in terms if p.kind == "slopes"] or terms
            return (
                f"Separation: {listed(terms)} predict '{margin.node}' perfectly in some rows, so "
                "the maximum-likelihood estimates are infinite. Use method='map' or sample(), "
                "whose priors keep them finite."
            )
    parameters = [district.parameters[i] for i in loose]
    state = "" if converged else ", and the optimiser did not converge"
    return (
        f"The data cannot identify {listed(parameters)} in the equation for "
        f"'{parameters[0].owner}': other values fit as well{state}. Remove a parameter or hold one "
        "with fixed=, or give it a prior and use method='map'."
    )
