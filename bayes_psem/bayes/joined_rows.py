"""Each row's density given all the others, where a copula joins responses with correlated rows.

The log density is F = Σ f_r(w_r) over the rows, for the whitened scores w = T z. Leaving row i out
takes its other responses out of f_i, and integrates over its z. With g and H the slope and minus
the curvature of what is left, in those k values of z,

    log p(row i | others) = f_i - f_i without the other responses
                            - g' inv(H) g / 2 + log det(H) / 2 - k log(2 pi) / 2

and the Jacobian of z. That is exact for continuous margins in a Gaussian copula, and otherwise it
is Laplace's method.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_psem import parallel
from bayes_psem.compiler.district import District
from bayes_psem.copulas.pairs import PairCopula
from bayes_psem.draws import Draws
from bayes_psem.likelihood.marginal.row_density import log_density
from bayes_psem.numerics import Array, Value
from bayes_psem.numerics.tape import differentiate

_STEP = 1e-4


def _precision(district: District, nodes: Sequence[str], etas: Sequence[Value]) -> Array:
    """By row, the inverse correlation of some responses' scores. Other copulas go by their tau."""
    found = np.tile(np.eye(len(nodes)), (len(district.table), 1, 1))
    for joint in district.joints:
        for tie, channels in zip(joint.ties, joint.channels, strict=True):
            if tie.pair <= set(nodes):
                pair, channel = PairCopula(tie.copula, tie.rotation), district.channels[channels[0]]
                value = district.parameters[channel.index[0]].link.inverse(etas[channels[0]])
                distinct, back = np.unique(value, return_inverse=True)
                tau = pair.sign * np.array([float(pair.family.tau(x)) for x in distinct])[back]
                a, b = nodes.index(tie.a), nodes.index(tie.b)
                found[:, a, b] = found[:, b, a] = np.sin(np.pi / 2 * tau)
    return np.linalg.inv(found)


@np.errstate(all="ignore")
def _one_draw(district: District, wanted: Array, draw: tuple[Array, Sequence[Array]]) -> Array:
    from scipy import sparse

    theta, etas = draw[0], district.etas(*draw)
    own = [k for k, margin in enumerate(district.margins) if district.correlation_of(margin)]
    maps, white, found = [], [], district.log_jacobian + np.zeros(len(district.table))
    for margin, (y, *inputs) in ((district.margins[k], district.observed[k]) for k in own):
        structure, p = district.correlations[margin.node], margin.params(etas, *inputs)
        maps.append(
            structure.whitener(structure.values(theta))[0](sparse.eye_array(len(y), format="csr"))
        )
        white.append(maps[-1] @ margin.family.score(y, p))

    def rows(scores: list[Value]) -> Value:
        return log_density(district, etas, district.observed, dict(zip(own, scores, strict=True)))

    height, slopes = differentiate(rows, white)
    moved = ([w + _STEP * (a == b) for b, w in enumerate(white)] for a in range(len(own)))
    bends = np.array([np.subtract(slopes, differentiate(rows, w)[1]) for w in moved]) / _STEP
    alone = _precision(district, [district.nodes[k] for k in own], etas)
    pulls = np.einsum("nab,bn->an", alone, white)
    found += height + 0.5 * (np.sum(pulls * white, axis=0) - np.linalg.slogdet(alone)[1])
    selves = np.array([t.diagonal() for t in maps])
    g = np.array([t.T @ s for t, s in zip(maps, slopes, strict=True)]) - selves * (slopes + pulls)
    crossed = [[(s * t).T @ bends[a, b] for b, t in enumerate(maps)] for a, s in enumerate(maps)]
    h = (crossed + selves[:, None] * selves * (alone.T - bends)).T
    gain = np.sum(g.T * np.linalg.solve(h, g.T[..., None])[..., 0], axis=1)
    # The constants of f_i without the others, and of the integral, cancel.
    return np.asarray(found + 0.5 * (np.linalg.slogdet(h)[1] - gain))[wanted]


def given_other_rows(draws: Draws, rows: Array) -> Array:
    """Draws by some rows."""
    each = [(theta, [own[d] for own in draws.effects]) for d, theta in enumerate(draws.theta)]
    return np.array(
        parallel.run(partial(_one_draw, draws.district, rows), each, None, "draws", True)
    )
