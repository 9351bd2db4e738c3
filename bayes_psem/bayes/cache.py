"""Where compiled log densities are kept between runs, and what makes them stale."""

from __future__ import annotations

import hashlib
import tempfile
from functools import cache
from importlib.metadata import version
from pathlib import Path

_COMPILED_IN = (
    "numerics/kernels.py",
    "numerics/lattice.py",
    "bayes/native.py",
    "bayes/symbolic.py",
)


@cache
def source_digest() -> str:
    """A hash of all that goes into compiled code, apart from the graph itself."""
    digest = hashlib.sha256()
    for name in _COMPILED_IN:
        digest.update((Path(__file__).parents[1] / name).read_bytes())
    for package in ("pymc", "pytensor", "numba", "numpy", "scipy"):
        digest.update(version(package).encode())
    return digest.hexdigest()


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="bayes_psem_")


def cache_folder() -> Path:
    """A folder in PyTensor's own cache, or a temporary one if that cannot be written."""
    import pytensor

    folder = Path(pytensor.config.base_compiledir) / "bayes_psem"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(_scratch().name)
    return folder
