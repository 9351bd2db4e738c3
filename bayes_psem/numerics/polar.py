"""A covariance as standard deviations and angles, and back.

    root[i, j] = sd[i] cos(a[i, 0]) ... cos(a[i, j - 1]) sin(a[i, j]),  covariance = root root'

Here a is `angles`, and on the diagonal the sine is left out.

Each angle's sine is the partial correlation of one variable with an earlier one, given those
before that (the spherical form of Pinheiro & Bates 1996). Angles are stored row by row.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.numerics import Array


def polar_root(sd: Array, angles: Array) -> Array:
    """The lower triangular root, over any leading axes."""
    if (size := sd.shape[-1]) == 1:
        return sd[..., None].copy()
    root = np.zeros((*sd.shape, size), dtype=sd.dtype)
    for i in range(size):
        left = sd[..., i]
        for j in range(i):
            angle = angles[..., i * (i - 1) // 2 + j]
            root[..., i, j], left = left * np.sin(angle), left * np.cos(angle)
        root[..., i, i] = left
    return root


def polar(root: Array) -> tuple[Array, Array]:
    """From any square root: standard deviations from 0 up, and angles within a quarter turn."""
    lower = np.swapaxes(np.linalg.qr(np.swapaxes(root, -1, -2), mode="r"), -1, -2)
    lower = lower * np.where(np.einsum("...ii->...i", lower) < 0, -1.0, 1.0)[..., None, :]
    left = np.sqrt(np.cumsum(lower[..., ::-1] ** 2, axis=-1)[..., ::-1])
    rows, columns = np.tril_indices(root.shape[-1], -1)
    return left[..., 0], np.arctan2(lower[..., rows, columns], left[..., rows, columns + 1])
