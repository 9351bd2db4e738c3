"""`Sampled`: one district's posterior draws, as bare arrays."""

from __future__ import annotations

from dataclasses import dataclass, field

from bayes_psem.effects.draws import Draws
from bayes_psem.numerics import Array


@dataclass(frozen=True, eq=False)
class Sampled:
    """`draws` run chain after chain, and each of `stats` is chains by draws.

    `imputed` holds draws by gaps for each response; the draws' district has only complete rows.
    """

    draws: Draws
    stats: dict[str, Array]
    notes: tuple[str, ...] = ()
    imputed: dict[str, Array] = field(default_factory=dict)

    @property
    def divergences(self) -> int:
        """The number of divergent transitions."""
        return int(self.stats["diverging"].sum())

    def by_chain(self, values: Array) -> Array:
        """Values for each draw, with the chains on an axis of their own."""
        return values.reshape(*self.stats["diverging"].shape, *values.shape[1:])
