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
from bayes_psem.effects.forward.generation import Walk
from bayes_psem.effects.forward.noise import copula_channels
from bayes_psem.families.base import Family, Params
from bayes_psem.families.binomial import Bernoulli
from bayes_psem.numerics import Array, Value, ops

Parts = tuple[Array, Array]
"""The direct and the total effect, as draws by rows."""


def between(walk: Walk, cause: str, outcomes: Sequence[str]) -> list[str]:
    """The outcomes and the mediators that lead to them, in causal order."""
    return [n for n in walk.below([cause]) if not set(outcomes).isdisjoint([n, *walk.below([n])])]


def expected(walk: Walk, node: str, values: Values, generated: Sequence[str]) -> Array:
    """An outcome with its own noise averaged out, where that is allowed."""
    p = walk.params(node, values)
    return walk.draw(node, p) if walk.entangled(node, generated) else walk.mean(node, p)


def response(walk: Walk, cause: str, outcome: str, x: Value) -> Array:
    """The outcome's expected value when the cause is set."""
    nodes = between(walk, cause, [outcome])
    return expected(walk, outcome, walk.forward({**walk.start, cause: x}, nodes[:-1]), nodes)


def contrast(
    walk: Walk, cause: str, outcome: str, low: Value, high: Value, natural: bool = False
) -> Parts:
    """From one value of the cause to another.

    The direct effect keeps the mediators as under `low`, or if `natural` as under the observed
    cause.
    """
    nodes = between(walk, cause, [outcome])

    def under(values: Values, x: Value) -> Array:
        return expected(walk, outcome, {**values, cause: x}, nodes)

    before, after = (walk.forward({**walk.start, cause: x}, nodes[:-1]) for x in (low, high))
    base = under(before, low)
    total = under(after, high) - base
    if cause not in walk.reads[outcome]:
        return 0 * total, total
    if not natural:
        return under(before, high) - base, total
    kept = walk.forward(walk.start, nodes[:-1])
    return under(kept, high) - under(kept, low), total


def _upper(family: Family, y: Array, p: Params) -> Array:
    """The upper end of each value's interval of scores, without the work of the lower one."""
    if not family.has_trials:
        return family.score(y, p)
    below = y < p["trials"].value - 0.5
    return np.where(below, family.score(np.where(below, y, 0.0), p), ops.FAR)


def _crossing_rate(walk: Walk, node: str, y: Array, p: Params) -> tuple[Array, Array]:
    """Each value's upper score, and the chance of stepping up per unit that this falls."""
    draws, margin = walk.homes[node]
    upper = _upper(margin.family, y, p)
    edge, district = np.clip(upper, -30, 30), draws.district
    log_rate = ops.log_normal_density(edge)
    own = district.margins.index(margin)
    joint = next((joint for joint in district.joints if own in joint.members), None)
    if joint is None:
        log_rate = log_rate - margin.family.logpdf(y, p)
    else:

        def flat(x: Value) -> Array:
            return np.broadcast_to(x, y.shape).ravel()

        lower = margin.family.interval(y, p)[0]
        k, copula = joint.members.index(own), joint.copula
        if isinstance(copula, GaussianCopula):
            copula = replace(copula, order=(*(m for m in copula.order if m != k), k))
        theta = [*map(flat, joint.parameters(copula_channels(draws, walk.start)))]
        scores: list[Score] = [flat(walk.noise.scores[district.nodes[m]]) for m in joint.members]
        for score, sign in ((flat(edge), 1), ((flat(lower), flat(upper)), -1)):
            scores[k] = score
            log_rate = log_rate + sign * copula.log_density(scores, theta).reshape(y.shape)
    return upper, np.where(upper < 30, np.exp(log_rate), 0.0)


def _is_tied(walk: Walk, node: str) -> bool:
    return any(node in tie.pair for tie in walk.spec.ties)


def _step(walk: Walk, node: str, y: Array, p: Params, moved: Params) -> tuple[Array, Array]:
    """The chance that a variable jumps when its parameters move a little, and where it lands.

    A negative chance stands for the jump's opposite.
    """
    family = walk.margin(node).family
    if not family.discrete:
        chance = (moved["zi"].value - p["zi"].value) / (1 - p["zi"].value)
        return np.where(y == family.atom, 0.0, chance), np.full(y.shape, family.atom)
    if isinstance(family, Bernoulli) and not _is_tied(walk, node):
        # Rows at either value can tell what the step does, which leaves no noise at all.
        return (moved["mu"].value - p["mu"].value) * (1 - 2 * y), 1 - y
    upper, rate = _crossing_rate(walk, node, y, p)
    chance = np.where(rate > 0, rate * (upper - _upper(family, y, moved)), 0.0)
    return chance, np.where(chance != 0, family.above(y), y)


def slope(walk: Walk, cause: str, outcome: str, spread: float) -> Parts:
    """Per unit of the cause, at its observed values. `spread` is their standard deviation."""
    nodes = between(walk, cause, [outcome])
    families = {node: walk.margin(node).family for node in nodes}
    entangled = walk.entangled(outcome, nodes)
    hurdles = [node for node in nodes[:-1] if families[node].atom is not None]
    # At a hurdle a mediator rises too steeply for a tiny step to find. If its errors are its own,
    # its zeros can move apart from its size, as a discrete variable's values do.
    apart = [n for n in hurdles if not _is_tied(walk, n) and "zi" in walk.margin(n).channels]
    x = walk.start[cause]
    nudged = x + spread * (1e-6 if hurdles == apart else 1e-2)

    base, moved, jumps = dict(walk.start), {**walk.start, cause: nudged}, {}
    for node in nodes[:-1]:
        p, q = walk.params(node, base), walk.params(node, moved)
        base[node] = moved[node] = walk.draw(node, p)
        if families[node].discrete or node in apart:
            jumps[node] = _step(walk, node, base[node], p, q)
        if not families[node].discrete:
            moved[node] = walk.draw(node, {**q, "zi": p["zi"]} if node in apart else q)
    here = expected(walk, outcome, base, nodes)

    def change(values: Values) -> Array:
        if entangled and families[outcome].discrete:
            p, q = walk.params(outcome, base), walk.params(outcome, values)
            chance, landing = _step(walk, outcome, here, p, q)
            return chance * (landing - here)
        return expected(walk, outcome, values, nodes) - here

    total = change(moved)
    direct = change({**base, cause: nudged}) if cause in walk.reads[outcome] else 0 * total
    for node, (chance, landing) in jumps.items():
        later = [n for n in walk.below([node]) if n in nodes[:-1]]
        landed = walk.forward({**base, node: landing}, later)
        total = total + chance * (expected(walk, outcome, landed, nodes) - here)
    return direct / (nudged - x), total / (nudged - x)
