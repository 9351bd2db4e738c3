"""Ordinary least squares, the closed form for one linear Gaussian equation.

Take the QR decomposition of W^½ [X, y], for frequency weights W that add up to n. Its triangle
`upper` is [[R, r], [0, s]], with p = `count` columns in R. Then

    b = R⁻¹ r,    cov(b) = R⁻¹ R⁻ᵀ s² / (n - p),    sigma² = s² / m,
    log L = -m (log sigma + 1/2 + log(2π) / 2),

where s² is `squares`, and m (`kept`) is n, or n - p for REML, which also subtracts log |det R|.
Rows with a known precision or correlation are first made alike and independent.
"""

from __future__ import annotations

import numpy as np

from bayes_psem.compiler.district import District
from bayes_psem.likelihood.marginal.gaussian import normal_responses
from bayes_psem.likelihood.optimum import Optimum
from bayes_psem.likelihood.search.starts import exact_fit
from bayes_psem.numerics import ops, triangle


def ordinary_least_squares(district: District, restricted: bool) -> Optimum:
    """What `lm` reports, with sigma by ML unless `restricted`."""
    channel, n = district.channels[0], district.rows.count
    (y,), jacobian = normal_responses(district)
    count = len(channel.index)
    both = np.empty((len(y), count + 1), order="F")
    both[:, :count], both[:, count] = channel.design, y - channel.offset
    if district.rows.weighted:
        both *= np.sqrt(district.rows.weights)[:, None]
    if (sigma := district.channels[district.margins[0].channels["sigma"]]).offsets:
        both *= np.exp(-np.reshape(sigma.offset, (-1, 1)))
        jacobian -= district.rows.total(sigma.offset + 0 * y)
    if structure := district.correlation:
        whiten, log_det = structure.whitener([])
        both, jacobian = whiten(both), jacobian + log_det
    upper = triangle(both)
    squares = upper[count, count] ** 2 if len(upper) > count else 0.0
    shrunk = np.sum(upper[:, count] ** 2) / max(
        district.rows.total((y - channel.offset) ** 2), 1e-300
    )
    if squares <= n * shrunk * (1e-14 * y.var() + 1e-28 * np.mean(y**2)):
        raise exact_fit(district, district.margins[0])
    inverse, kept = np.linalg.inv(upper[:count, :count]), n - count * restricted
    log_sigma = 0.5 * np.log(squares / kept)
    root = np.zeros((count + 1, count + 1))
    root[:count, :count] = inverse * np.sqrt(squares / (n - count))
    root[count, count] = 1 / np.sqrt(2 * kept)
    loglik = jacobian - kept * (log_sigma + 0.5 + ops.LOG_ROOT_2PI)
    if restricted:
        loglik -= np.log(np.abs(upper.diagonal()[:count])).sum()
    theta = np.append(inverse @ upper[:count, count], log_sigma)
    method = "reml" if restricted else "ml"
    return Optimum(district, theta, root, float(loglik), method, df_residual=n - count)
