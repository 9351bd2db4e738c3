"""Run nutpie on a `Density`.

nutpie's own compiler fixes a model's size and compiles for each one. Its sampler needs only two C
callbacks, so this module hands it those of a `Density`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import nutpie
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_psem.bayes.density import Density
from bayes_psem.errors import FitError, SpecError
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


class Run:
    """Chains that are sampled in the background."""

    def __init__(self, density: Density, seed: int, cores: int, options: Mapping[str, Any]) -> None:
        self._density, size = density, density.size
        density.table[0] = 0
        fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
        fields |= {
            "compiled_logp_func": SimpleNamespace(address=density.logp),
            "compiled_expand_func": SimpleNamespace(address=density.expand),
            "initial_point_func": self._initial,
            "user_data": density.table,
            "shared_data": {"alive": density},
            "n_expanded": size,
            "shape_info": (["u"], [slice(0, size)], [(size,)]),
            "dims": {},
            "_n_dim": size,
            "_shapes": {"u": (size,)},
            "_coords": {},
        }
        try:
            self._sampler = nutpie.sample(
                CompiledPyMCModel(**fields), seed=seed, cores=cores, blocking=False,
                progress_bar=False, save_warmup=False, **options,
            )  # fmt: skip
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise SpecError(f"The sampler does not accept these options: {error}") from None

    def _initial(self, seed: int) -> Array:
        """Overdispersed, unless the density is not finite or far too low there."""
        u = np.random.default_rng(seed).uniform(-2, 2, self._density.size)
        lowest = self._density(0 * u)[0] - 20 - 10 * len(u)
        for _ in range(20):
            if self._density(u)[0] > lowest:
                break
            u = u / 2
        return u

    @property
    def drawn(self) -> int:
        """About how many draws have been made, tuning included."""
        return int(self._density.table[0])

    def cancel(self) -> None:
        """Stop the chains."""
        self._sampler.cancel()

    def result(self, timeout: float) -> tuple[dict[str, Array], dict[str, Array]] | None:
        """The variables by draw and the statistics by chain and draw; None while it still runs."""
        try:
            trace = self._sampler.wait(timeout=timeout)
        except TimeoutError:
            return None
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {str(error).splitlines()[0]}") from None
        u = trace.posterior["u"].values
        stats = {ours: trace.sample_stats[theirs].values for ours, theirs in STATS.items()}
        return self._density.split(u.reshape(-1, u.shape[-1])), stats
