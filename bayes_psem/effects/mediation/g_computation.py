"""Effects by setting a cause and simulating what follows, with the noise held.

Let M(x) be the mediators generated with the cause at x, and Y(x, M) the outcome's `expected` value.

    total  = Y(high, M(high)) - Y(low, M(low))
    direct = Y(high, M(low)) - Y(low, M(low))

Their means over the rows are the g-formula's total effect (Robins 1986) and the natural direct
effect (Pearl 2001). For a `slope`, low is the observed cause and high lies a small step above it.

With some mediators `blocked`, they keep their values under low while the others respond. What then
remains of the total is the effect along the routes that avoid them (Avin, Shpitser & Pearl 2005).

A slope through continuous mediators is a small difference. A discrete mediator either stays or
steps to its next value, so its share is the probability that crosses over, times what the step
does. That has no bias and far less noise than differencing the simulated counts.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bayes_psem.copulas import Score
from bayes_psem.copulas.gaussian import GaussianCopula
from bayes_psem.data.arithmetic import Values
from bayes_psem.effects.forward.generation import EquationSystem
from bayes_psem.effects.forward.noise import copula_channels
from bayes_psem.families.base import Family, Params
from bayes_psem.numerics import Array, Value, ops

Parts = tuple[Array, Array]
"""The direct and the total effect, as draws by rows."""


def on_paths(system: EquationSystem, cause: str, outcomes: Sequence[str]) -> list[str]:
    """The outcomes and the mediators that lead to them, in causal order."""
    return [
        n
        for n in system.descendants([cause])
        if not set(outcomes).isdisjoint([n, *system.descendants([n])])
    ]


def expected(system: EquationSystem, node: str, values: Values, generated: Sequence[str]) -> Array:
    """An outcome with its own noise averaged out, where that is allowed."""
    p = system.params(node, values)
    return system.draw(node, p) if system.endogenous(node, generated) else system.mean(node, p)


def response(system: EquationSystem, cause: str, outcome: str, x: Value) -> Array:
    """The outcome's expected value when the cause is set."""
    nodes = on_paths(system, cause, [outcome])
    return expected(system, outcome, system.forward({**system.start, cause: x}, nodes[:-1]), nodes)


def as_set(x: Value) -> Value:
    """A cause's observed values, as if they had been set.

    Its `between` is then taken over the simulated rows, as it is once the cause has moved. The one
    in the data also counts rows that were dropped.
    """
    return x + 0.0


def contrast(
    system: EquationSystem, cause: str, outcome: str, low: Value, high: Value, natural: bool = False
) -> Parts:
    """From one value of the cause to another.

    The direct effect keeps the mediators as under `low`, or if `natural` as under the observed
    cause.
    """
    nodes, low = on_paths(system, cause, [outcome]), as_set(low)

    def under(values: Values, x: Value) -> Array:
        return expected(system, outcome, {**values, cause: x}, nodes)

    before, after = (system.forward({**system.start, cause: x}, nodes[:-1]) for x in (low, high))
    base = under(before, low)
    total = under(after, high) - base
    if cause not in system.reads[outcome]:
        return 0 * total, total
    if not natural:
        return under(before, high) - base, total
    kept = system.forward(system.start, nodes[:-1])
    return under(kept, high) - under(kept, low), total


def avoiding(
    system: EquationSystem,
    cause: str,
    outcome: str,
    ends: tuple[Value, Value],
    blocked: Collection[str],
    natural: bool = False,
) -> Array:
    """The part of a `contrast` that passes none of the `blocked` mediators."""
    nodes, low = on_paths(system, cause, [outcome]), as_set(ends[0])
    kept = system.forward(system.start if natural else {**system.start, cause: low}, nodes[:-1])
    free = [node for node in nodes[:-1] if node not in blocked]
    before, after = (system.forward({**kept, cause: x}, free) for x in (low, ends[1]))
    return expected(system, outcome, after, nodes) - expected(system, outcome, before, nodes)


def _upper(family: Family, y: Array, p: Params) -> Array:
    """The upper end of each value's interval of scores, without the work of the lower one."""
    if not family.has_trials:
        return family.score(y, p)
    below = y < p["trials"].value - 0.5
    return np.where(below, family.score(np.where(below, y, 0.0), p), ops.FAR)


def _crossing_rate(system: EquationSystem, node: str, y: Array, p: Params) -> tuple[Array, Array]:
    """Each value's upper score, and the chance of stepping up per unit that this falls."""
    draws, margin = system.by_response[node]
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
        theta = [*map(flat, joint.parameters(copula_channels(draws, system.start)))]
        scores: list[Score] = [flat(system.noise.scores[district.nodes[m]]) for m in joint.members]
        for score, sign in ((flat(edge), 1), ((flat(lower), flat(upper)), -1)):
            scores[k] = score
            log_rate = log_rate + sign * copula.log_density(scores, theta).reshape(y.shape)
    return upper, np.where(upper < 30, np.exp(log_rate), 0.0)


def _step(
    system: EquationSystem, node: str, y: Array, p: Params, moved: Params
) -> tuple[Array, Array]:
    """The chance that a variable jumps when its parameters move a little, and where it lands.

    A negative chance stands for the jump's opposite.
    """
    family = system.margin(node).family
    if not family.discrete:
        chance = (moved["zi"].value - p["zi"].value) / (1 - p["zi"].value)
        return np.where(y == family.atom, 0.0, chance), np.full(y.shape, family.atom)
    if family.binary and not system.is_tied(node):
        # Rows at either value can tell what the step does, which leaves no noise at all.
        return (moved["mu"].value - p["mu"].value) * (1 - 2 * y), 1 - y
    upper, rate = _crossing_rate(system, node, y, p)
    chance = np.where(rate > 0, rate * (upper - _upper(family, y, moved)), 0.0)
    return chance, np.where(chance != 0, family.above(y), y)


def slope(
    system: EquationSystem, cause: str, outcome: str, spread: float, blocked: Collection[str] = ()
) -> Parts:
    """Per unit of the cause, at its observed values. `spread` is their standard deviation."""
    nodes = on_paths(system, cause, [outcome])
    families = {node: system.margin(node).family for node in nodes}
    endogenous = system.endogenous(outcome, nodes)
    hurdles = [node for node in nodes[:-1] if families[node].atom is not None]
    # At a hurdle a mediator rises too steeply for a tiny step to find. If its errors are its own,
    # its zeros can move apart from its size, as a discrete variable's values do.
    apart = [n for n in hurdles if not system.is_tied(n) and "zi" in system.margin(n).channels]
    x = system.start[cause]
    nudged = x + spread * (1e-6 if hurdles == apart else 1e-2)

    base, moved, jumps = {**system.start, cause: as_set(x)}, {**system.start, cause: nudged}, {}
    for node in nodes[:-1]:
        p, q = system.params(node, base), system.params(node, moved)
        base[node] = moved[node] = system.draw(node, p)
        if node in blocked:
            continue
        if families[node].discrete or node in apart:
            jumps[node] = _step(system, node, base[node], p, q)
        if not families[node].discrete:
            moved[node] = system.draw(node, {**q, "zi": p["zi"]} if node in apart else q)
    here = expected(system, outcome, base, nodes)

    def change(values: Values) -> Array:
        if endogenous and families[outcome].discrete:
            p, q = system.params(outcome, base), system.params(outcome, values)
            chance, landing = _step(system, outcome, here, p, q)
            return chance * (landing - here)
        return expected(system, outcome, values, nodes) - here

    total = change(moved)
    direct = change({**base, cause: nudged}) if cause in system.reads[outcome] else 0 * total
    for node, (chance, landing) in jumps.items():
        later = [n for n in system.descendants([node]) if n in nodes[:-1] and n not in blocked]
        landed = system.forward({**base, node: landing}, later)
        total = total + chance * (expected(system, outcome, landed, nodes) - here)
    return direct / (nudged - x), total / (nudged - x)
