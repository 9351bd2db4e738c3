"""What a call of `sample` asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from bayes_psem import limits
from bayes_psem.errors import SpecError, choose, listed, nearest, whole
from bayes_psem.seeds import read_seed

SAMPLERS = ("nutpie", "pymc", "numpyro", "blackjax")
_OWN = (
    *("draws", "tune", "chains", "cores", "random_seed", "progressbar"),
    *("nuts_sampler", "target_accept", "max_treedepth"),
)


def _check_keywords(sampler: str, options: Mapping[str, Any]) -> None:
    """Refuse what the sampler would refuse, before anything is compiled for it."""
    from bayes_psem.bayes.samplers import nuts, through_pymc

    if sampler == "nutpie":
        # Some of its keywords choose the kind of adaptation, and that decides what others it has.
        named = through_pymc.named_parameters(nuts.nutpie.sample) | {
            "low_rank_modified_mass_matrix"
        }
        beside = {key: value for key, value in options.items() if key in named}
        unknown = [key for key, value in options.items() if not nuts.takes(key, value, beside)]
    else:
        unknown = [key for key in options if key not in through_pymc.keywords(sampler)]
    if unknown:
        known = nuts.keywords() if sampler == "nutpie" else through_pymc.keywords(sampler)
        names = [*_OWN, *sorted(known - set(_OWN))]
        close = {"seed": "random_seed"}.get(unknown[0]) or nearest(unknown[0], names, 0.7)
        raise SpecError(
            f"sample() takes no '{unknown[0]}' with nuts_sampler='{sampler}'. "
            + f"Did you mean '{close}'? " * bool(close)
            + f"It takes {listed(names, 100)}."
        )
    for key, value in options.items() if sampler == "nutpie" else ():
        try:
            nuts.try_options({**beside, key: value})
        except (TypeError, ValueError, OverflowError) as error:
            raise SpecError(f"nutpie does not accept {key}={value!r}: {error}") from None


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
        sampler = choose("nuts_sampler", options.pop("nuts_sampler", "nutpie"), SAMPLERS)
        if find_spec(sampler) is None:
            raise SpecError(
                f"The sampler '{sampler}' is not installed. Run `pip install {sampler}`, or choose "
                f"from {listed(name for name in SAMPLERS if find_spec(name))}."
            )
        accept = options.get("target_accept", 0.8)
        if not isinstance(accept, float) or not 0 < accept < 1:
            raise SpecError(f"target_accept must lie between 0 and 1, not {accept!r}.")
        if "max_treedepth" in options and not isinstance(options["max_treedepth"], tuple):
            whole("max_treedepth", options["max_treedepth"])
        if sampler == "nutpie" and "max_treedepth" in options:
            options["maxdepth"] = options.pop("max_treedepth")
        _check_keywords(sampler, options)
        counts = whole("draws", draws, 4), whole("tune", tune), whole("chains", chains)
        if chains > limits.CHAINS:
            raise SpecError(f"chains is {chains:,}, and the limit is {limits.CHAINS:,}.")
        return cls(*counts, sampler, options, None if random_seed is None else seed, seed)
