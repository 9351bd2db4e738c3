"""Effects by setting a cause and simulating what follows, with the noise held.

A slope through continuous mediators is a small difference. A discrete mediator either stays or
steps to its next value, so its share is the probability that crosses over, times what the step
does. That has no bias and far less noise than differencing the simulated counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.copulas import Score
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.data.arithmetic import Values
from bayes_psem.effects.noise import copula_channels
from bayes_psem.effects.walk import Walk
from bayes_psem.families.base import Params
from bayes_psem.numerics import Array, Value, ops

Effects = dict[str, tuple[Array, Array]]
"""By outcome, the direct and the total effect, as draws by rows."""


def between(walk: Walk, cause: str, outcomes: Sequence[str]) -> list[str]:
    """The outcomes and the mediators that lead to them, in causal order."""
    return [n for n in walk.below([cause]) if not set(outcomes).isdisjoint([n, *walk.below([n])])]


def expected(walk: Walk, node: str, values: Values, generated: Sequence[str]) -> Array:
    """An outcome with its own noise averaged out, where that is allowed."""
    p = walk.params(node, values)
    return walk.draw(node, p) if walk.entangled(node, generated) else walk.mean(node, p)


def _downstream(walk: Walk, values: Values, nodes: Sequence[str]) -> Values:
    """`values`, with those of `nodes` generated that another of them needs."""
    return walk.forward(values, [n for n in nodes if any(n in walk.needs[m] for m in nodes)])


def contrasts(walk: Walk, cause: str, outcomes: Sequence[str], low: Value, high: Value) -> Effects:
    """From one value of the cause to another. The direct effect holds mediators as under `low`."""
    nodes = between(walk, cause, outcomes)
    before, after = (_downstream(walk, {**walk.start, cause: x}, nodes) for x in (low, high))
    found = {}
    for node in outcomes:
        base, direct, total = (
            expected(walk, node, v, nodes) for v in (before, {**before, cause: high}, after)
        )
        found[node] = direct - base, total - base
    return found


def _crossing_rate(walk: Walk, node: str, y: Array, p: Params) -> tuple[Array, Array]:
    """Each value's upper score, and the chance of stepping up per unit that this falls."""
    draws, margin = walk.homes[node]
    lower, upper = np.broadcast_arrays(*margin.family.interval(y, p))
    edge, district = np.clip(upper, -30, 30), draws.district
    log_rate = ops.log_normal_density(edge)
    own = district.margins.index(margin)
    joint = next((joint for joint in district.joints if own in joint.members), None)
    if joint is None:
        log_rate = log_rate - margin.family.logpdf(y, p)
    else:

        def flat(x: Value) -> Array:
            return np.broadcast_to(x, y.shape).ravel()

        k, copula = joint.members.index(own), joint.copula
        if isinstance(copula, GaussianCopula):
            copula = replace(copula, order=(*(m for m in copula.order if m != k), k))
        theta = [*map(flat, joint.parameters(copula_channels(draws, walk.start)))]
        scores: list[Score] = [flat(walk.noise.scores[district.nodes[m]]) for m in joint.members]
        for score, sign in ((flat(edge), 1), ((flat(lower), flat(upper)), -1)):
            scores[k] = score
            log_rate = log_rate + sign * copula.log_density(scores, theta).reshape(y.shape)
    return upper, np.where(upper < 30, np.exp(log_rate), 0.0)


def slopes(walk: Walk, cause: str, outcomes: Sequence[str], step: float) -> Effects:
    """Per unit of the cause, at its observed values."""
    nodes = between(walk, cause, outcomes)
    mediators = [n for n in nodes if any(n in walk.needs[m] for m in nodes)]
    drawn = [n for n in nodes if n in mediators or walk.entangled(n, nodes)]
    stepping = [n for n in drawn if walk.margin(n).family.discrete]
    base = walk.forward(walk.start, drawn)
    rates = {n: _crossing_rate(walk, n, base[n], walk.params(n, base)) for n in stepping}

    def crossing(node: str, values: Values) -> Array:
        upper, rate = rates[node]
        return rate * (
            upper - walk.margin(node).family.interval(base[node], walk.params(node, values))[1]
        )

    def outcome(node: str, values: Values) -> Array:
        if node in rates and walk.entangled(node, nodes):
            return crossing(node, values) * (
                walk.margin(node).family.above(base[node]) - base[node]
            )
        return expected(walk, node, values, nodes)

    nudged = {**base, cause: walk.start[cause] + step}
    moved = walk.forward(nudged, [n for n in mediators if n not in rates])
    found = {}
    for node in outcomes:
        here = outcome(node, base)
        found[node] = (outcome(node, nudged) - here) / step, (outcome(node, moved) - here) / step
    for mediator in stepping:
        later = [n for n in walk.below([mediator]) if n in nodes]
        chance = crossing(mediator, moved) / step
        up = np.where(
            chance != 0, walk.margin(mediator).family.above(base[mediator]), base[mediator]
        )
        stepped = _downstream(walk, {**base, mediator: up}, later)
        for node in (node for node in outcomes if node in later):
            jump = expected(walk, node, stepped, nodes) - expected(walk, node, base, nodes)
            found[node] = found[node][0], found[node][1] + chance * jump
    return found
