"""`Sampled`: one district's posterior draws, as bare arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayes_psem.draws import Draws
from bayes_psem.numerics import Array

STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "tree_depth": "depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}
"""PyMC's name for each statistic that is kept, and nutpie's."""

Trace = tuple[Mapping[str, Array], dict[str, Array]]
"""What a sampler gives: the variables by draw, and the statistics by chain and draw."""


@dataclass(frozen=True, eq=False)
class Sampled:
    """`draws` run chain after chain, and each of `stats` is chains by draws.

    `imputed` holds draws by gaps for each response; the draws' district has only complete rows.
    `fallback` is why PyMC's sampler stood in for the one asked for, and `doubt` is how the draws
    failed their check.
    """

    draws: Draws
    stats: dict[str, Array]
    notes: tuple[str, ...] = ()
    imputed: dict[str, Array] = field(default_factory=dict)
    fallback: str = ""
    doubt: str = ""

    @property
    def divergences(self) -> int:
        """The number of divergent transitions."""
        return int(self.stats["diverging"].sum())

    def by_chain(self, values: Array) -> Array:
        """Values for each draw, with the chains on an axis of their own."""
        return values.reshape(*self.stats["diverging"].shape, *values.shape[1:])
