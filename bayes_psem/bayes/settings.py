"""What a call of `sample` asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayes_psem import limits
from bayes_psem.errors import SpecError, choose, whole
from bayes_psem.seeds import read_seed


@dataclass(frozen=True)
class Settings:
    """Equal settings give draws that can stand in for each other."""

    draws: int
    tune: int
    chains: int
    sampler: str
    options: Mapping[str, Any]
    chosen_seed: int | None
    seed: int = field(compare=False)

    @classmethod
    def checked(
        cls, draws: int, tune: int, chains: int, random_seed: Any, options: Mapping[str, Any]
    ) -> Settings:
        """The settings, or an error that names the argument."""
        options, seed = dict(options), read_seed(random_seed)
        sampler = choose("nuts_sampler", options.pop("nuts_sampler", "nutpie"), ("nutpie", "pymc"))
        accept = options.get("target_accept", 0.8)
        if not isinstance(accept, float) or not 0 < accept < 1:
            raise SpecError(f"target_accept must lie between 0 and 1, not {accept!r}.")
        if sampler == "nutpie" and "max_treedepth" in options:
            options["maxdepth"] = options.pop("max_treedepth")
        counts = whole("draws", draws, 4), whole("tune", tune), whole("chains", chains)
        if chains > limits.CHAINS:
            raise SpecError(f"chains is {chains:,}, and the limit is {limits.CHAINS:,}.")
        return cls(*counts, sampler, options, None if random_seed is None else seed, seed)
