"""The names, shapes and priors of a submodel's variables. PyMC is not needed for this."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.compiler.parameters import Parameter
from bayes_psem.likelihood.hidden.starts import prepared
from bayes_psem.likelihood.prior.defaults import (
    DistrictPriors,
    PriorChoices,
    as_priors_read,
    priors_for,
)
from bayes_psem.likelihood.search.starts import Start, find_start
from bayes_psem.numerics import Array
from bayes_psem.priors import Prior

Coordinate = tuple[str, Sequence[object]]
"""A dimension's name and labels."""


class Names:
    """Hands out names that PyMC and netCDF accept, one for each key."""

    def __init__(self) -> None:
        self._given: dict[Hashable, str] = {"chain": "chain", "draw": "draw", "point": "point"}

    def __call__(self, wanted: str, *key: Hashable) -> str:
        if (wanted, key) not in self._given:
            base = re.sub(r"[/:\x00-\x1f]", "_", wanted).rstrip("_").lstrip("~") or "x"
            base = "x" if base == "." else base
            taken, name, k = set(self._given.values()), base, 1
            while name in taken:
                name, k = f"{base}_{k + 1}", k + 1
            self._given[wanted, key] = name
        return self._given[wanted, key]


@dataclass(frozen=True, eq=False)
class Block:
    """Free parameters that make one PyMC variable, which is a scalar if it has no `coordinate`.

    A block of centred values has a second variable, `uncentred`, for the parameters themselves.
    """

    name: str
    coordinate: Coordinate | None
    free: Array
    parameters: tuple[Parameter, ...]
    priors: tuple[Prior, ...]
    uncentred: str | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """One district's variables. `effects` holds, for each random term, a name for each effect."""

    priors: DistrictPriors
    start: Start
    blocks: tuple[Block, ...]
    effects: tuple[tuple[str, ...], ...]
    levels: tuple[Coordinate, ...]
    rows: Coordinate
    names: Names

    @property
    def gaps(self) -> dict[str, tuple[str, Coordinate]]:
        """By response, the variable that holds its imputed values, and their rows."""
        district, found = self.district, {}
        joined = {district.nodes[member] for joint in district.joints for member in joint.members}
        for node, mask in district.gaps.items():
            if node in joined or node in district.inputs:
                rows = self.names(f"{node}_gap"), (district.table.rows[mask] + 1).tolist()
                found[node] = self.names(f"{node}_imputed"), rows
        return found

    @property
    def centred_effects(self) -> list[list[str]]:
        """For each random term, the names of the effects that are sampled."""
        return [
            [
                self.names(f"{name}_centre", name) if moved else name
                for name, moved in zip(names, term.moved, strict=True)
            ]
            for names, term in zip(self.effects, self.district.random, strict=True)
        ]

    def reweighted(self, weights: Array) -> Plan:
        """The same variables and priors, with other weights on the rows."""
        if self.district.correlated:
            district = self.district.take(weights > 0)
            rows = self.names("kept_row"), (district.table.rows + 1).tolist()
            return replace(self, priors=replace(self.priors, district=district), rows=rows)
        district = replace(self.district, rows=replace(self.district.rows, weights=weights))
        return replace(self, priors=replace(self.priors, district=district))

    @property
    def district(self) -> District:
        """The district."""
        return self.priors.district

    def theta(self, values: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """The full parameter vectors of some draws of the blocks."""
        centred = np.zeros((*shape, self.district.n_free))
        for block in self.blocks:
            own = values[block.name].reshape(*shape, -1)
            centred[..., block.free] = block.parameters[0].link.apply(own)
        return self.priors.theta(centred)

    def values(self, theta: Array) -> dict[str, Array]:
        """The inverse of `theta`, with the uncentred values too."""
        free, found = self.district.uncentre(theta)[..., self.district.representative], {}
        everything = self.priors.centre(theta)
        for block in self.blocks:
            for name, values in ((block.name, everything), (block.uncentred, free)):
                if name is not None:
                    own = block.parameters[0].link.inverse(values[..., block.free])
                    found[name] = own if block.coordinate else own[..., 0]
        return found


def _stems(district: District) -> dict[int, str]:
    """What each parameter's variable is called."""
    stems = {}
    for channel in district.channels:
        head = channel.owner if channel.name == "mu" else f"{channel.owner}_{channel.name}"
        for column, i in zip(channel.columns, channel.index, strict=True):
            termed = column.pieces or district.parameters[i].label.endswith(" ~ 1")
            stems[int(i)] = head + ("_slope" if column.pieces else "_intercept") * bool(termed)
    for smooth in district.smooths:
        head = f"{district.parameters[smooth.sd].owner}_smooth"
        stems |= dict.fromkeys(map(int, smooth.index), head) | {smooth.sd: f"{head}_sd"}
    for structure in district.structures:
        for extra, index in zip(structure.extras, structure.index.T, strict=True):
            stems |= {int(i): f"{district.parameters[i].owner}_{extra.name}" for i in index}
    for term in district.random:
        for role, index in (("sd", term.sd), ("cor", term.cor)):
            stems |= {int(i): f"{district.parameters[i].owner}_{role}" for i in index.ravel()}
    return stems


def _blocks(priors: DistrictPriors, names: Names) -> tuple[Block, ...]:
    district, stems = priors.district, _stems(priors.district)
    members: dict[tuple[Any, ...], list[int]] = {}
    for k, (i, prior) in enumerate(zip(district.representative, priors.priors, strict=True)):
        p, bounded = district.parameters[i], tuple(np.isfinite(prior.support))
        key = (stems[i], bool(priors.centred[k]), p.owner, p.link.name, prior.name, bounded)
        members.setdefault(key, []).append(k)
    blocks = []
    for key, free in members.items():
        stem, centred = str(key[0]), key[1] or priors.recoded[free].any()
        own = tuple(priors.parameters[k] for k in free)
        name = names(stem.removesuffix("_intercept") + "_centre" if centred else stem, key)
        coordinate = None
        if (
            len(own) > 1
            or own[0].group is not None
            or stem.endswith(("_slope", "_sd", "_cor", "_smooth"))
        ):
            labels = [p.label if p.group is None else f"{p.label} [{p.group}]" for p in own]
            coordinate = names(f"{name}_label", key), labels
        chosen = tuple(priors.priors[k] for k in free)
        uncentred = names(stem, key) if centred else None
        blocks.append(Block(name, coordinate, np.array(free), own, chosen, uncentred))
    return tuple(sorted(blocks, key=lambda block: block.parameters[0].kind == "smooth"))


def plan_all(districts: Sequence[District], choices: PriorChoices) -> list[Plan]:
    """Every district's plan, with names that are distinct across all of them."""
    names, plans = Names(), []
    for node in (node for district in districts for node in district.nodes):
        names(node, "response")
    for written in (as_priors_read(district, choices) for district in districts):
        with np.errstate(all="ignore"):
            district, start = (
                prepared(written) if written.hidden else (written, find_start(written))
            )
            priors = priors_for(district, start, choices)
        effects = tuple(
            tuple(
                names(f"{e.label.replace(' ~ ', '_').removesuffix('_1')}_{term.name}", e.label)
                for e in term.effects
            )
            for term in district.random
        )
        levels = tuple((names(t.name, "levels", t.levels), t.levels) for t in district.random)
        own = district.rows
        rows = names(f"{'_'.join(own.level)}_row".lstrip("_"), own.table.rows.tobytes()), own.names
        plans.append(Plan(priors, start, _blocks(priors, names), effects, levels, rows, names))
    return plans
