"""Seeds, and random streams that do not depend on the order of the work."""

import zlib

import numpy as np

from bayes_psem.errors import whole

Seed = int | np.integer | np.random.Generator | None
"""What `random_seed` takes. With None, each call differs."""


def read_seed(random_seed: Seed) -> int:
    """A whole number from a seed, a generator or None."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return whole("random_seed", random_seed, 0)


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """A generator that depends on the seed and on what it is for, and on nothing else."""
    return np.random.default_rng([seed, *(zlib.crc32(str(word).encode()) for word in purpose)])
