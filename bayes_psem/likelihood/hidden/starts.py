"""Where the search or the sampler starts in a district with hidden values."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.forms import composites, normal_values
from bayes_psem.compiler.parameters import Key
from bayes_psem.compiler.row_parts import Margin
from bayes_psem.compiler.stand_ins import blurred
from bayes_psem.copulas.pairs import PAIR_FAMILIES
from bayes_psem.likelihood.search.starts import Start, find_start, working_response
from bayes_psem.numerics import Array
from bayes_psem.spec.statements import Role, names_in


def _regression(design: Array, y: Array) -> Array:
    centred = design - design.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    norms[~(norms > 1e-12 * np.linalg.norm(design, axis=0))] = np.inf
    return np.asarray(np.linalg.lstsq(centred / norms, y - y.mean(), 1e-10)[0] / norms)


def _weighted_sum(district: District, composite: Margin) -> Array | None:
    """A composite's stand-in, with the weights that best predict its first outcome."""
    parts = district.channels[composite.channels["mu"]]
    for margin, observed in zip(district.margins, district.observed, strict=True):
        channel = district.channels[margin.channels["mu"]]
        if composite.node in channel.inputs:
            reads = (names_in(piece.expr for piece in c.pieces) for c in channel.columns)
            rest = channel.design[:, [composite.node not in names for names in reads]]
            b = _regression(np.hstack([parts.design, rest]), working_response(margin, observed))
            own = b[: len(parts.index)]
            first = own[(parts.index[district.source[parts.index] < 0] - parts.index[0])]
            return blurred(parts.design @ own / (next(filter(None, first), 1.0)))
    return None


def _restarted(district: District) -> District:
    """With a better stand-in for each composite."""
    for margin in (district.margins[k] for k in composites(district)):
        if (own := _weighted_sum(district, margin)) is not None:
            district = district.with_values({margin.node: own})
    return district


def free_errors(district: District) -> dict[int, tuple[Margin, float]]:
    """By position in `theta`, each free normal error that could be 0, with its response's sd."""
    found = {}
    for margin in (m for m in district.margins if m.least_squares):
        channel = district.channels[margin.channels["sigma"]]
        for i in (int(i) for i in channel.index if district.source[i] >= 0):
            if not district.parameters[i].is_coefficient:
                spread = normal_values(district, margin).std() / np.exp(np.mean(channel.offset))
                found[i] = margin, float(spread)
    return found


def _with_dependence(district: District, theta: Array) -> Array:
    """Correlations among latents start from their stand-ins', and other `~~` near independence."""
    theta, etas = theta.copy(), district.linear_etas(theta)
    left = {
        m.node: district.table.values[m.node] - etas[m.channels["mu"]]
        for m in district.margins
        if m.role is Role.LATENT
    }
    for joint in district.joints:
        whole = 2 * len(joint.ties) == len(joint.members) * (len(joint.members) - 1)
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            values = PAIR_FAMILIES[tie.copula].start(0.05 * (tie.copula != "gaussian"))
            if tie.copula == "gaussian" and tie.pair <= left.keys():
                r = np.nan_to_num(np.corrcoef(left[tie.a], left[tie.b])[0, 1])
                values = (r * (0.9 if whole else 1 / len(joint.members)),)
            for c, value in zip(channels, values, strict=True):
                for i in district.channels[c].index:
                    theta[i] = district.parameters[i].link.apply(np.float64(value))
    return np.asarray(district.fixed + district.selection @ theta[district.representative])


def prepared(
    district: District, known: Mapping[Key, float] | None = None
) -> tuple[District, Start]:
    """The district as it is searched or sampled, and where to start."""
    own = _restarted(district)
    return own, start_from_stand_ins(own, known)


def start_from_stand_ins(own: District, known: Mapping[Key, float] | None = None) -> Start:
    """The fit to the stand-ins, with no error near 0."""
    start = find_start(own, known)
    theta, units = start.theta.copy(), start.units.copy()
    for margin in (m for m in own.margins if m.least_squares):
        c = margin.channels["mu"]
        units[c] = max(units[c], 0.3 * normal_values(own, margin).std())
    for i, (_, spread) in free_errors(own).items():
        theta[i] = max(theta[i], np.log(spread * (0.1 if known else 0.3)))
    theta = own.fixed + own.selection @ theta[own.representative]
    return Start(theta if known else _with_dependence(own, theta), units)
