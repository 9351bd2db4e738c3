"""Draw a district's responses from its own distribution.

A margin that a copula joins is y = F⁻¹(Φ(z)), where F is its distribution and z its entry in the
copula's normal `scores`. Any other is drawn directly. The response's transform is then undone.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.data.arithmetic import Values
from bayes_psem.numerics import Array, Value


def dependent_scores(
    district: District, etas: Sequence[Value], shape: tuple[int, ...], rng: np.random.Generator
) -> dict[int, Array]:
    """Normal scores for the margins that a copula joins."""
    scores: dict[int, Array] = {}
    for joint in district.joints:
        noise = [rng.standard_normal(shape) for _ in joint.members]
        drawn = joint.copula.correlate(noise, joint.parameters(etas))
        scores.update(zip(joint.members, drawn, strict=True))
    return scores


def draw_responses(
    district: District,
    etas: Sequence[Value],
    inputs: Sequence[tuple[Value, Values]],
    shape: tuple[int, ...],
    rng: np.random.Generator,
    correlated: Mapping[str, Sequence[Array]] | None = None,
) -> list[Array]:
    """Each margin's variable, on the data's own scale, given the channels.

    `correlated` gives the parameters of the joined responses whose rows are correlated.
    """
    drawn = []
    with np.errstate(all="ignore"):
        scores = dependent_scores(district, etas, shape, rng)
        for node, values in (correlated or {}).items():
            k = district.nodes.index(node)
            scores[k] = district.correlations[node].colour(values, scores[k])
        for i, (margin, own) in enumerate(zip(district.margins, inputs, strict=True)):
            family, p = margin.family, margin.params(etas, *own)
            y = family.quantile(scores[i], p) if i in scores else family.draw(p, shape, rng)
            drawn.append(margin.response.undo(y))
    return drawn
