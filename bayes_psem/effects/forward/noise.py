"""All that is random in a pass through the graph: normal scores and random effects.

    scores    z = the copula's `correlate` of independent standard normals, or else C u
    effects   b = L u

The u are standard normal (`normal`), C C' is the correlation among rows, and L L' the covariance of
a level's effects (`term.root`). All are drawn before any variable, so that one set of them can
serve several interventions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import special

from bayes_psem import limits
from bayes_psem.compiler.district import District
from bayes_psem.compiler.problem import Problem
from bayes_psem.compiler.shrunk_terms import Effect, RandomTerm
from bayes_psem.data.arithmetic import Values
from bayes_psem.data.units import COPY, leaders, unit_codes
from bayes_psem.draws import Draws
from bayes_psem.effects.forward.row_keys import row_keys, row_numbers
from bayes_psem.errors import DataError
from bayes_psem.likelihood.marginal.row_density import cut
from bayes_psem.numerics import Array, Value
from bayes_psem.structures import Structure

GROUPS = ("existing", "new")
KINDS = ("conditional", "forward")
Normal = Callable[[], Array]
"""Gives standard normal values, as draws by rows or as one line for all draws."""


def independent(rng: np.random.Generator, draws: int, rows: int) -> Normal:
    """Fresh values for every draw and row."""
    return lambda: rng.standard_normal((draws, rows))


def balanced(rng: np.random.Generator, copies: int, rows: int, alike: bool = False) -> Normal:
    """For rows laid out `copies` times over, an even number. A row's copies are stratified and
    mirrored, so that means converge quickly and a linear one is exact. If `alike`, all rows
    get the same values, at the strata's middles.
    """

    def normal() -> Array:
        half = copies // 2
        if alike:
            z = special.ndtri((np.arange(half) + 0.25) / half)
            z = rng.permutation(z) / np.sqrt(np.mean(z * z))
            return np.repeat(np.concatenate([z, -z]), rows)[None]
        strata = rng.permuted(np.tile(np.arange(half)[:, None], rows), axis=0)
        z = special.ndtri(np.clip((strata + rng.random(strata.shape)) / half, 1e-12, 1 - 1e-12))
        return np.concatenate([z, -z]).reshape(1, -1)

    return normal


def preset(scores: Array) -> Normal:
    """The lines of `scores` in turn, each for all draws."""
    return iter(scores[:, None]).__next__


def dimensions(all_draws: Sequence[Draws]) -> int:
    """How many lines of normal values `draw_noise` takes."""
    districts = [draws.district for draws in all_draws]
    return sum(len(d.margins) + sum(len(term.effects) for term in d.random) for d in districts)


@dataclass
class Noise:
    """By response: its normal score, and each of its random effects in each row."""

    scores: dict[str, Array]
    effects: dict[str, list[tuple[Effect, Array]]]

    def take(self, rows: Array) -> Noise:
        """Some of the rows."""
        return Noise(
            {node: z[..., rows] for node, z in self.scores.items()},
            {node: [(e, cut(b, rows)) for e, b in own] for node, own in self.effects.items()},
        )


def copula_channels(draws: Draws, values: Values) -> list[Value]:
    """A district's channels, with only those of its copulas filled in."""
    district = draws.district
    used = {c for joint in district.joints for channels in joint.channels for c in channels}
    return [
        channel.predict(draws.theta, values) if c in used else None
        for c, channel in enumerate(district.channels)
    ]


def draw_noise(
    problem: Problem,
    all_draws: Sequence[Draws],
    values: Values,
    normal: Normal,
    groups: str,
    apart: bool = False,
) -> Noise:
    """Noise for some rows.

    Levels keep their fitted effects if `groups` is "existing" and they were fitted. The rows of any
    other level share new effects, or with `apart` each have their own, which is enough for means.
    The rows of one unit likewise share all the noise of a variable at that unit's level.
    """
    noise = Noise({}, {})
    for draws in all_draws:
        level = draws.district.rows.level
        if level and not apart and set(level) <= set(values):
            firsts, units = np.unique(leaders(unit_codes(values, level)), return_inverse=True)
            own = {name: cut(column, firsts) for name, column in values.items()}
            part = _district_noise(problem, draws, own, _of_rows(normal, firsts), groups, False)
            part = part.take(units)
        else:
            part = _district_noise(problem, draws, values, normal, groups, apart)
        noise.scores |= part.scores
        noise.effects |= part.effects
    return noise


def _of_rows(normal: Normal, rows: Array) -> Normal:
    return lambda: normal()[:, rows]


def _district_noise(
    problem: Problem, draws: Draws, values: Values, normal: Normal, groups: str, apart: bool
) -> Noise:
    district, etas = draws.district, copula_channels(draws, values)
    scores = [normal() for _ in district.margins]
    for joint in district.joints:
        shape = len(draws), scores[0].shape[1]
        own = [np.broadcast_to(scores[member], shape) for member in joint.members]
        with np.errstate(all="ignore"):
            joined = joint.copula.correlate(own, joint.parameters(etas))
        for member, z in zip(joint.members, joined, strict=True):
            scores[member] = z
    for k, structure in enumerate(map(district.correlation_of, district.margins)):
        if structure and not apart:
            z = _correlated(problem, structure, draws.theta, values, scores[k], False)
            scores[k] = z / structure.scales_at(values)  # which `params` puts back in sigma
    noise = Noise(dict(zip(district.nodes, scores, strict=True)), {n: [] for n in district.nodes})
    for k, term in enumerate(district.random):
        found = _new_effects(problem, draws, term, values, normal, apart)
        if groups == "existing" and set(term.factor) <= set(values):
            known = pd.MultiIndex.from_arrays(list(term.keys.T))
            level = known.get_indexer(_levels(term, values))
            found = np.where(level[:, None] >= 0, draws.effects[k][:, level], found)
        for j, effect in enumerate(term.effects):
            noise.effects[district.channels[effect.channel].owner].append((effect, found[..., j]))
    return noise


def repeated(all_draws: Sequence[Draws], normal: Normal, copies: int) -> tuple[list[Draws], Normal]:
    """Each draw `copies` times in a row, and one line of normal values dealt over its copies."""
    count = len(all_draws[0])
    each = [draws.take(np.repeat(np.arange(count), copies)) for draws in all_draws]
    return each, lambda: np.tile(normal().reshape(copies, -1), (count, 1))


def in_whole_copies(
    problem: Problem, all_draws: Sequence[Draws], values: Values, normal: Normal, groups: str
) -> Noise:
    """Noise for rows that `COPY` lays out several times over, shared only within a copy."""
    copies, count = int(values[COPY][-1]) + 1, len(all_draws[0])
    first = {name: column[: len(column) // copies] for name, column in values.items()}
    each, dealt = repeated(all_draws, normal, copies)
    noise = draw_noise(problem, each, first, dealt, groups)
    return Noise(
        {node: z.reshape(count, -1) for node, z in noise.scores.items()},
        {node: [(e, b.reshape(count, -1)) for e, b in own] for node, own in noise.effects.items()},
    )


def _levels(term: RandomTerm, values: Values) -> pd.MultiIndex:
    """Each row's level."""
    return pd.MultiIndex.from_arrays([values[name] for name in term.factor])


def _correlated(
    problem: Problem, structure: Structure, theta: Array, values: Values, z: Array, by_level: bool
) -> Array:
    """Independent scores made correlated. With `by_level`, rows at one point share theirs."""
    keys = np.column_stack([values[name] for name in structure.columns])
    rows = np.flatnonzero(~np.isnan(keys).any(axis=1))
    points, codes = np.arange(len(rows)), np.arange(len(rows))
    if by_level:
        _, points, codes = np.unique(keys[rows], axis=0, return_index=True, return_inverse=True)
    groups = list(problem.members)[: len(structure.index)]
    stratum = sum(k * problem.inside(group, values, len(keys)) for k, group in enumerate(groups))
    placed = replace(structure, keys=keys[rows[points]], stratum=np.asarray(stratum)[rows[points]])
    if placed.dense and np.bincount(placed.block_codes).max(initial=0) > limits.DENSE:
        raise DataError(f"{structure.kind}() can be simulated on at most {limits.DENSE:,} points.")
    found = np.full((len(theta), len(keys)), np.nan)
    with np.errstate(all="ignore"):
        found[:, rows] = placed.colour(placed.values(theta), z[:, rows[points]])[:, codes.ravel()]
    return found


_SKETCHES: WeakKeyDictionary[RandomTerm, Array] = WeakKeyDictionary()


def _aligned(problem: Problem, district: District, term: RandomTerm, root: Array) -> Array:
    """A root L of the effects' covariance, turned so that how they are coded cannot matter.

    Cholesky's root gives a row other noise once a slope's variable is shifted, or its levels are
    reordered. Let A hold fixed sums over the rows of each effect's column, so that A b is the same
    in every coding of the effects b. With A L = U S V', the root L V U' makes A b = U S U' u.
    """
    size = len(term.effects)
    if size == 1 and not term.effects[0].column.pieces:
        return np.abs(root)
    if term not in _SKETCHES:
        keys = row_keys(problem, district.table)
        columns = [(effect.channel, z) for effect, z in zip(term.effects, term.z, strict=True)]
        _SKETCHES[term] = np.array(
            [[row_numbers(keys, i + size * c) @ z for c, z in columns] for i in range(size)]
        )
    left, _, right = np.linalg.svd(np.nan_to_num(_SKETCHES[term] @ root, posinf=0, neginf=0))
    return root @ np.swapaxes(left @ right, -1, -2)


def _new_effects(
    problem: Problem, draws: Draws, term: RandomTerm, values: Values, normal: Normal, apart: bool
) -> Array:
    """Draws by rows by effects."""
    theta = draws.theta
    u, root = np.stack([normal() for _ in term.effects], axis=-1), term.root(theta)
    if apart:
        root = _aligned(problem, draws.district, term, root)
    if apart and term.structure:
        u = u * np.reshape(term.structure.scales_at(values), (-1, 1))
    if not apart and term.structure:
        u = _correlated(problem, term.structure, theta, values, u[..., 0], True)[..., None]
    elif not apart and set(term.factor) <= set(values):
        codes = _levels(term, values).factorize()[0]
        u = u[:, np.unique(codes, return_index=True)[1][codes]]  # that of the level's first row
    if len(term.sd) == 1:
        return u @ np.swapaxes(root[:, 0], -1, -2)
    found = np.zeros((len(theta), *u.shape[1:]))
    for k, group in enumerate(problem.members):
        rows = problem.inside(group, values, u.shape[1])
        found[:, rows] = u[:, rows] @ np.swapaxes(root[:, k], -1, -2)
    return found
